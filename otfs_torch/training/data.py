"""Training frames. Each batch has a random scenario unless one is given, and never an evaluation's seeds."""

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch

from otfs_torch.channel.scenario import Scenario, parse_doa
from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.inputs.settings import Settings, setting
from otfs_torch.link.catalogue.loading import load_method
from otfs_torch.link.catalogue.naming import Method, MethodSource
from otfs_torch.link.checkpoints.training_range import TrainingRange
from otfs_torch.link.link import Frames, Link
from otfs_torch.phy.draws import Draws
from otfs_torch.phy.frames import parse_frame
from otfs_torch.receivers.receiver import FirstStage

_COVERED = 16  # scenarios whose default PDR is looked up
_Span = tuple[float, float]


def _grid(value: Any) -> str:
    sides = values.name(value).replace("×", "x").split("x")
    if len(sides) != 2:
        raise InputError(f"expected delay bins x Doppler bins, such as 64x16, found '{value}'")
    return "x".join(str(values.whole(2, 4096)(side.strip("_"))) for side in sides)


def _range(low: float, high: float) -> values.Parser[tuple[float, float]]:
    return values.span(values.number(low, high))


@dataclass(frozen=True)
class TrainingData(Settings):
    """Each batch draws one entry of every list, and a value from every range; the SNR frame by frame."""

    OF_RANDOM_CHANNELS: ClassVar = (
        "grids",
        "antennas",
        "streams",
        "speed_kmh",
        "paths",
        "rays",
        "cp_us",
        "doa",
        "subcarriers",
        "frames",
        "whole_taps",
    )

    batch_size: int = setting(32, values.whole(1, 65536), "frames a step on each device")
    array_snr_db: tuple[float, float] = setting((2.0, 28.0), _range(-100, 100), "range of SNR + 10·log10(antennas)")
    snr_db_per_bit: float = setting(0.0, values.number(0, 20), "added to that for each bit a symbol beyond two")
    pdr_offset_db: tuple[float, float] = setting((0.0, 0.0), _range(-60, 60), "range around the method's own PDR")
    qam: tuple[int | str, ...] = setting(
        (4, 16), values.several(values.modulation), "QAM orders, or names such as 8psk"
    )
    grids: tuple[str, ...] = setting(("64x16",), values.several(_grid), "grids, as delay bins x Doppler bins")
    antennas: tuple[int, ...] = setting((32,), values.several(values.whole(1, 1024)), "antenna counts")
    streams: tuple[int, ...] = setting(
        (1,), values.several(values.whole(1, 8)), "stream counts, cut to the antennas; they share the batch size"
    )
    speed_kmh: tuple[float, float] = setting((0.0, 600.0), _range(0, 1e5), "range of speeds")
    paths: tuple[int, int] = setting((1, 6), values.span(values.whole(1, 64)), "range of path or cluster counts")
    rays: tuple[int, ...] = setting(
        (1,), values.several(values.whole(1, 30)), "rays a path; with any above 1, paths may share a beam"
    )
    cp_us: tuple[float, float] = setting((5.0, 5.0), _range(0, 1e6), "range of prefixes, and so of delay windows")
    doa: str | None = setting(None, parse_doa, "known or estimated (default: estimated for clusters)")
    subcarriers: tuple[str, ...] = setting(
        ("one_sided", "centred"), values.several(values.choice("one_sided", "centred")), "conventions"
    )
    frames: tuple[str, ...] = setting(("cp",), values.several(parse_frame), "frames: cp, rcp or zp")
    whole_taps: float = setting(0.0, values.number(0, 1), "share of batches on whole taps, in a random window")
    validation_batches: int = setting(16, values.whole(1, 10_000), "fixed batches that validation scores")

    def __post_init__(self) -> None:
        super().__post_init__()
        for grid in self.grids:  # now, and not at the step that happens to draw it
            delay_bins, doppler_bins = grid.split("x")
            with inside(grid):
                Scenario.from_mapping(
                    {
                        "delay_bins": delay_bins,
                        "doppler_bins": doppler_bins,
                        "antennas": max(self.antennas),
                        "speed_kmh": self.speed_kmh[1],
                        "cp_us": self.cp_us[1],
                        "channel": {"kind": "random", "separation_beams": 0},
                    }
                )

    def batch(
        self,
        method: MethodSource,
        key: str,
        device: torch.device,
        dtype: torch.dtype = torch.float32,
        scenarios: Sequence[Scenario] = (),
    ) -> tuple[Link, Frames]:
        """The batch that `key` names, sent with the method's pilot. Equal keys give equal channels.

        It is drawn from one of the `scenarios`, or without any from a random one.
        """
        pick, more = random.Random(key), random.Random(f"{key}/more")
        scenario = more.choice(scenarios) if scenarios else self._scenario(pick, more)
        qam, offset, method = pick.choice(self.qam), pick.uniform(*self.pdr_offset_db), Method(method)
        link = load_method(method, scenario, qam=qam)
        if offset and isinstance(method.source, FirstStage) and link.transmitter.pdr_db is not None:
            link = link.at_pdr(link.transmitter.pdr_db + offset)
        link = link.to(device, dtype)
        streams = 1 if scenarios else scenario.grid.streams
        gain_db, count = 10 * math.log10(scenario.antennas / streams**2), max(self.batch_size // streams, 1)
        low, high = (end + self._raise_db(qam) - gain_db for end in self.array_snr_db)
        snr_db = low + (high - low) * Draws(key, count, device=device).uniform("snr", 1)[:, 0]
        with torch.set_grad_enabled(torch.is_grad_enabled() and link.transmitter.learns):
            return link, link.simulate(count, snr_db, seed=key)

    def covered(self, method: FirstStage | Method, scenarios: Sequence[Scenario] = ()) -> TrainingRange:
        """The range that a checkpoint records."""
        (low, high), method = self.array_snr_db, Method(method)
        orders = list(map(values.points_in, self.qam))
        snr_db = low + self._raise_db(min(orders)), high + self._raise_db(max(orders))
        if scenarios:
            return covered_range(method, scenarios, self.qam, snr_db, self.pdr_offset_db)
        bins = [math.prod(map(int, grid.split("x"))) for grid in self.grids]
        pdrs = [_pdr_db(method, antennas, qam) for antennas in self.antennas for qam in orders]
        return _range_of(method, snr_db, pdrs, self.pdr_offset_db, orders, bins, self.antennas)

    def middle_snr_db(self, qam: int | str, antennas: int) -> float:
        """Per antenna."""
        return sum(self.array_snr_db) / 2 + self._raise_db(qam) - 10 * math.log10(antennas)

    def _raise_db(self, qam: int | str) -> float:
        return self.snr_db_per_bit * (math.log2(values.points_in(qam)) - 2)

    def _scenario(self, pick: random.Random, more: random.Random) -> Scenario:
        """`more` draws what a recipe need not vary, so that `pick` gives the same channels with and without."""
        rays, prefix, apart = more.choice(self.rays), more.uniform(*self.cp_us), max(self.rays) == 1
        antennas = pick.choice(self.antennas)
        delay_bins, doppler_bins = pick.choice(self.grids).split("x")
        most = pick.randint(*self.paths)
        channel = {
            "kind": "random",
            "paths": most,
            # Half a beam or more apart, as far as the sector has room.
            "separation_beams": min(pick.uniform(0.5, 1.5), 0.8 * antennas / most) if apart else 0,
            "power_range_db": pick.uniform(3, 12 if apart else 25),
            "fading": pick.choice(["fixed", "fixed", "rayleigh"]),
            "max_delay_us": prefix if apart else pick.uniform(0.06, 1) * prefix,
            "rays": rays,
            "angle_spread_deg": pick.uniform(1, 12),
        }
        if not apart and pick.random() < 0.4:  # all in one beam or two, so that every antenna fades at once
            channel |= {"max_angle_deg": pick.uniform(0, 6), "angle_spread_deg": pick.uniform(0, 2)}
            channel |= {"max_delay_us": pick.uniform(0.01, 0.4) * prefix}
        entries = {"delay_bins": delay_bins, "doppler_bins": doppler_bins, "antennas": antennas, "channel": channel}
        entries |= {"speed_kmh": pick.uniform(*self.speed_kmh), "subcarriers": pick.choice(self.subcarriers)}
        entries |= {"frame": more.choice(self.frames), "doa": self.doa}
        on_taps = more.random() < self.whole_taps
        entries |= {"tx_antennas": min(more.choice(self.streams), antennas)}
        if on_taps:
            return Scenario.from_mapping(entries | {"whole_bins": True, "channel": _taps(more, most, entries)})
        return Scenario.from_mapping(entries | {"cp_us": prefix})


def covered_range(
    method: Method,
    scenarios: Sequence[Scenario],
    qam: Sequence[int | str],
    array_snr_db: _Span,
    pdr_offset_db: _Span = (0, 0),
) -> TrainingRange:
    """The range that a checkpoint records of a training on these scenarios."""
    arrays, bins = [scenario.antennas for scenario in scenarios], [scenario.grid.size for scenario in scenarios]
    links = (load_method(method, scenario, qam=order) for scenario in scenarios[:_COVERED] for order in set(qam))
    orders = list(map(values.points_in, qam))
    pdrs = [_pdr_db(method, antennas, order) for antennas in arrays for order in orders]
    pdrs += [link.transmitter.pdr_db for link in links if link.transmitter.pdr_db is not None]
    return _range_of(method, array_snr_db, pdrs, pdr_offset_db, orders, bins, arrays)


def _range_of(
    method: Method, array_snr_db: _Span, pdrs: list[float], offset_db: _Span, *counts: Sequence[int]
) -> TrainingRange:
    """The `counts` are of the QAM points, the bins and the antennas."""
    pdr_db = (min(pdrs) + offset_db[0], max(pdrs) + offset_db[1]) if isinstance(method.source, FirstStage) else None
    return TrainingRange(array_snr_db, pdr_db, *((min(own), max(own)) for own in counts))


def _taps(pick: random.Random, paths: int, grid: dict[str, Any]) -> dict[str, Any]:
    """A window that leaves room beside its guard, and paths of equal or of falling powers."""
    delay, doppler = (
        pick.randint(1, max(1, int(grid["delay_bins"]) // 4)),
        pick.randint(0, int(grid["doppler_bins"]) // 5),
    )
    paths, decay = min(paths, (delay + 1) * (2 * doppler + 1)), pick.choice([0, 0, 1, 3])
    powers = [-decay * path for path in range(paths)]
    return {"kind": "taps", "max_delay": delay, "max_doppler": doppler, "powers_db": powers}


def _pdr_db(method: Method, antennas: int, qam: int) -> float:
    default = method.source.default_pdr_db(antennas, qam) if isinstance(method.source, FirstStage) else 0.0
    with inside("pdr_db"):
        return values.number(-200, 200)(method.common.get("pdr_db", default))
