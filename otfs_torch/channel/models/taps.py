"""`kind: taps`: the textbook channel, a few Rayleigh taps that are given in bins."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from otfs_torch.channel.models import common
from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError
from otfs_torch.inputs.settings import setting
from otfs_torch.phy.draws import Draws

_LISTS = ("delays", "dopplers", "powers_db")


def _each_path(low: float, high: float) -> values.Parser[tuple[float, ...]]:
    return values.several(values.number(low, high), common.MAX_SEPARATE_PATHS)


@dataclass(frozen=True)
class TapsChannel(common.ChannelModel):
    """Delays uniform on [0, `max_delay`], Dopplers on ±`max_doppler`, and gains independent at each antenna.

    With the scenario's `whole_bins: true` the paths are distinct pairs of integers. A list fixes its quantity, and
    sets the count and the limit that are not given. Without one there are 4 paths, within 6 and ±3 bins.
    """

    kind: ClassVar[str] = "taps"
    has_angles: ClassVar[bool] = False
    in_bins: ClassVar[bool] = True

    paths: int = setting(None, values.whole(1, common.MAX_SEPARATE_PATHS))
    max_delay: float = setting(None, values.number(0, 4096))
    max_doppler: float = setting(None, values.number(0, 512))
    delays: tuple[float, ...] | None = setting(None, _each_path(0, 4096))
    dopplers: tuple[float, ...] | None = setting(None, _each_path(-512, 512))
    powers_db: tuple[float, ...] | None = setting(None, _each_path(-1000, 300))

    def __post_init__(self) -> None:
        super().__post_init__()
        lengths = {key: len(getattr(self, key)) for key in _LISTS if getattr(self, key)}
        self.derive("paths", next(iter(lengths.values()), 4))
        self.derive("max_delay", max(self.delays or [6.0]))
        self.derive("max_doppler", max(map(abs, self.dopplers or [3.0])))
        if set(lengths.values()) - {self.paths}:
            found = ", ".join(f"{key} has {length}" for key, length in lengths.items())
            raise InputError(f"there are {self.paths} paths, and {found}; set 'paths', and give each list as many")
        for key, limit in (("delays", "max_delay"), ("dopplers", "max_doppler")):
            if (largest := max(map(abs, getattr(self, key) or [0]))) > getattr(self, limit):
                raise InputError(f"{key} reach {largest:g}, past {limit} of {getattr(self, limit):g}; raise that")

    @property
    def size(self) -> int:
        return self.paths

    @property
    def window_bins(self) -> tuple[float, float]:
        return self.max_delay, self.max_doppler

    def in_words(self) -> str:
        powers = f"mean powers of {common.listed(self.powers_db)} dB" if self.powers_db else "equal mean power"
        delays = f"of {common.listed(self.delays)}" if self.delays else f"uniform from 0 to {self.max_delay:g}"
        dopplers = f"of {common.listed(self.dopplers)}" if self.dopplers else f"uniform within ±{self.max_doppler:g}"
        return f"{self.paths} Rayleigh paths of {powers}, with delays {delays} bins and Dopplers {dopplers} bins"

    def extent(self, site: common.Site) -> common.Extent:
        for key, whole in (("delays", site.whole_delays), ("dopplers", site.whole_dopplers)):
            if whole and any(shift % 1 for shift in getattr(self, key) or ()):
                raise InputError(f"whole_bins needs integer {key}; round them, or set whole_bins: false")
        if site.whole_dopplers:
            groups, choices = self._choices()
            if max(Counter(groups).values()) > choices:
                raise InputError(
                    f"{self.paths} paths cannot lie on distinct whole bins here; lower 'paths', raise max_delay or "
                    "max_doppler, or list other taps"
                )
        delays, doppler = self.delays or (0, self.max_delay), max(map(abs, self.dopplers or [self.max_doppler]))
        return common.Extent(min(delays) / site.bins_per_us, max(delays) / site.bins_per_us, doppler / site.bins_per_hz)

    def draw(self, draws: Draws, site: common.Site) -> common.Rays:
        delay, doppler = self._distinct(draws) if site.whole_dopplers else self._uniform(draws, site.whole_delays)
        delay = common.constant(self.delays, draws).expand_as(delay) if self.delays else delay
        doppler = common.constant(self.dopplers, draws).expand_as(delay) if self.dopplers else doppler
        levels = self.powers_db or (0,) * self.paths
        powers = common.constant([10 ** ((db - max(levels)) / 10) for db in levels], draws)
        gain = draws.normal(draws.own("gain"), self.paths, site.antennas) * (powers / powers.sum()).sqrt().unsqueeze(1)
        present = torch.ones_like(delay, dtype=torch.bool)
        return common.Rays(delay / site.bins_per_us, doppler / site.bins_per_hz, gain, None, present, powers)

    @property
    def _counts(self) -> tuple[int, int]:
        """Of the whole delays and the whole Dopplers that are left to draw from."""
        delays, dopplers = math.floor(self.max_delay) + 1, 2 * math.floor(self.max_doppler) + 1
        return 1 if self.delays else delays, 1 if self.dopplers else dopplers

    def _choices(self) -> tuple[list[tuple[float, float]], int]:
        """What is fixed of each path, and how many whole taps those that agree in it have to choose from."""
        free = (0.0,) * self.paths
        return list(zip(self.delays or free, self.dopplers or free, strict=True)), math.prod(self._counts)

    def _uniform(self, draws: Draws, whole_delays: bool) -> tuple[Tensor, Tensor]:
        share = draws.uniform("delay", self.paths)
        delay = (share * self._counts[0]).floor() if whole_delays else share * self.max_delay
        return delay, (2 * draws.uniform("doppler", self.paths) - 1) * self.max_doppler

    def _distinct(self, draws: Draws) -> tuple[Tensor, Tensor]:
        """Paths that agree in what is fixed take the first places of one random order of the taps."""
        groups, choices = self._choices()
        different = list(dict.fromkeys(groups))
        order = draws.uniform("taps", len(different), choices).topk(max(Counter(groups).values())).indices
        taps = [order[:, different.index(group), groups[:path].count(group)] for path, group in enumerate(groups)]
        tap, dopplers = torch.stack(taps, 1), self._counts[1]
        return (tap // dopplers).to(draws.dtype), (tap % dopplers - dopplers // 2).to(draws.dtype)
