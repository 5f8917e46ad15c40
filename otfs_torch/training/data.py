"""Training frames: a new random scenario for every batch, never an evaluation's geometry or seeds."""

import math
import random
from dataclasses import dataclass
from typing import Any

import torch

from otfs_torch.channel.scenario import Scenario
from otfs_torch.estimators.base import Estimator
from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.inputs.settings import Settings, setting
from otfs_torch.link.checkpoint import TrainingRange
from otfs_torch.link.link import Frames, Link
from otfs_torch.link.methods import load_method
from otfs_torch.phy.draws import Draws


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

    batch_size: int = setting(32, values.whole(1, 65536), "frames a step on each device")
    array_snr_db: tuple[float, float] = setting((2.0, 28.0), _range(-100, 100), "range of SNR + 10·log10(antennas)")
    pdr_offset_db: tuple[float, float] = setting((0.0, 0.0), _range(-60, 60), "range around the method's own PDR")
    qam: tuple[int, ...] = setting((4, 16), values.several(values.qam_order), "QAM orders")
    grids: tuple[str, ...] = setting(("64x16",), values.several(_grid), "grids, as delay bins x Doppler bins")
    antennas: tuple[int, ...] = setting((32,), values.several(values.whole(1, 1024)), "antenna counts")
    speed_kmh: tuple[float, float] = setting((0.0, 600.0), _range(0, 1e5), "range of speeds")
    paths: tuple[int, int] = setting((1, 6), values.span(values.whole(1, 64)), "range of path or cluster counts")
    rays: int = setting(1, values.whole(1, 30), "rays a path; above 1, paths are clusters at unknown angles")
    subcarriers: tuple[str, ...] = setting(
        ("one_sided", "centred"), values.several(values.choice("one_sided", "centred")), "conventions"
    )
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
                    }
                )

    def batch(
        self, method: Estimator | str, key: str, device: torch.device, dtype: torch.dtype = torch.float32
    ) -> tuple[Link, Frames]:
        """The batch that `key` names, sent with the method's pilot. Equal keys give equal channels."""
        pick = random.Random(key)
        scenario, qam = self._scenario(pick), pick.choice(self.qam)
        offset = pick.uniform(*self.pdr_offset_db)
        pdr_db = method.pdr_db + offset if isinstance(method, Estimator) else None
        link = load_method(method, scenario, qam=qam, pdr_db=pdr_db).to(device, dtype)
        low, high = (end - 10 * math.log10(scenario.antennas) for end in self.array_snr_db)
        snr_db = low + (high - low) * Draws(key, self.batch_size, device=device).uniform("snr", 1)[:, 0]
        with torch.no_grad():
            return link, link.simulate(self.batch_size, snr_db, seed=key)

    def covered(self, estimator: Estimator) -> TrainingRange:
        """The range that a checkpoint records."""
        bins = [math.prod(map(int, grid.split("x"))) for grid in self.grids]
        return TrainingRange(
            array_snr_db=self.array_snr_db,
            pdr_db=(estimator.pdr_db + self.pdr_offset_db[0], estimator.pdr_db + self.pdr_offset_db[1]),
            qam=(min(self.qam), max(self.qam)),
            frame_bins=(min(bins), max(bins)),
            antennas=(min(self.antennas), max(self.antennas)),
        )

    def _scenario(self, pick: random.Random) -> Scenario:
        antennas = pick.choice(self.antennas)
        delay_bins, doppler_bins = pick.choice(self.grids).split("x")
        most = pick.randint(*self.paths)
        channel = {
            "kind": "random",
            "paths": most,
            # Half a beam or more apart, as far as the sector has room.
            "separation_beams": min(pick.uniform(0.5, 1.5), 0.8 * antennas / most) if self.rays == 1 else 0,
            "power_range_db": pick.uniform(3, 12 if self.rays == 1 else 25),
            "fading": pick.choice(["fixed", "fixed", "rayleigh"]),
            "max_delay_us": 5.0 if self.rays == 1 else pick.uniform(0.3, 5),
            "rays": self.rays,
            "angle_spread_deg": pick.uniform(1, 12),
        }
        if self.rays > 1 and pick.random() < 0.4:  # all in one beam or two, so that every antenna fades at once
            channel |= {"max_angle_deg": pick.uniform(0, 6), "angle_spread_deg": pick.uniform(0, 2)}
            channel |= {"max_delay_us": pick.uniform(0.05, 2)}
        entries = {"delay_bins": delay_bins, "doppler_bins": doppler_bins, "antennas": antennas, "channel": channel}
        entries |= {"speed_kmh": pick.uniform(*self.speed_kmh), "subcarriers": pick.choice(self.subcarriers)}
        return Scenario.from_mapping(entries)
