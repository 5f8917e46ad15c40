"""`kind: targets`: point targets of a radar beside the sender, listed or drawn."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from otfs_torch.channel.models import common
from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError
from otfs_torch.inputs.settings import setting
from otfs_torch.phy.draws import Draws
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import phasor, pick, steps

_USUAL_COUNT, _USUAL_SPEED_MPS = (1, 3), 100.0
_CANDIDATES, _MOST_CROWDED = 64, 0.75  # places drawn for each target, and the share of them that may be taken
_SLACK = 1e-9  # bins


@dataclass(frozen=True)
class PointTargets(common.ChannelModel):
    """A target is a path with the delay 2·range/c and the Doppler 2·speed·carrier/c, so a closing speed is positive.

    One of 0 dB has a power of 1 at each antenna, whatever the others have. Without `ranges_m` they are drawn evenly,
    at least `separation_bins` apart in delay or in Doppler. A list has one entry for each target, or one for all.
    """

    kind: ClassVar[str] = "targets"
    moves_by_itself: ClassVar[bool] = True
    ranges_m: tuple[float, ...] | None = setting(None, common.for_each_path(0, 1e9))
    speeds_mps: tuple[float, ...] | None = setting(None, common.for_each_path(-1e5, 1e5))
    powers_db: tuple[float, ...] = setting((0.0,), common.for_each_path(-200, 200))
    angles_deg: tuple[float, ...] | None = setting(None, common.for_each_path(-90, 90))
    count: tuple[int, int] | None = setting(None, values.span(values.whole(0, common.MAX_SEPARATE_PATHS)))
    max_range_m: float | None = setting(None, values.number(0, 1e9))
    max_speed_mps: float | None = setting(None, values.number(0, 1e5))
    separation_bins: float = setting(1.0, values.number(0, 100))
    fading: str = setting("fixed", common.parse_fading)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.ranges_m and (self.count or self.max_range_m is not None):
            raise InputError("ranges_m lists the targets, and count and max_range_m draw them; give one or the other")
        if self.speeds_mps and not self.ranges_m:
            raise InputError("speeds_mps needs ranges_m; for targets that are drawn, give max_speed_mps")
        for key in ("speeds_mps", "powers_db", "angles_deg"):
            if (entries := getattr(self, key)) and len(entries) not in (1, self.size):
                raise InputError(f"{key} has {len(entries)} entries; give one for all, or one for each of {self.size}")

    @property
    def size(self) -> int:
        return max(self._counts[1], 1)

    def in_words(self) -> str:
        gains = "Swerling 1 fading" if self.fading == "rayleigh" else "uniform phases"
        count = " to ".join(map(str, dict.fromkeys(self._counts)))
        where = f"at uniform ranges, and speeds within ±{self._fastest_mps:g} m/s"
        if self.ranges_m:
            where = f"at {common.listed(self.ranges_m)} m and {common.listed(self.speeds_mps or [0])} m/s"
        return f"{count} point target(s) {where}, with {gains} and powers of {common.listed(self.powers_db)} dB"

    def closest_beams(self, site: common.Site) -> float:
        return 0.0 if self.size > 1 else math.inf

    def searched_doppler_hz(self, site: common.Site, doppler_bins: int) -> float:
        fastest = self._fastest_mps / site.mps_per_bin
        if self.max_speed_mps is not None:
            fastest = max(fastest, self.max_speed_mps / site.mps_per_bin)
        elif self.ranges_m:
            fastest = max(fastest, min(fastest + 1, (doppler_bins - 1) / 2))
        return fastest / site.bins_per_hz

    def refuse_outside(self, grid: Grid, site: common.Site) -> None:
        metres, mps, (nearest, furthest) = site.metres_per_bin, site.mps_per_bin, self._ranges(site)
        if grid.max_delay > grid.delay_bins - 1:
            raise InputError(
                f"ranges alias beyond {(grid.delay_bins - 1) * metres:.5g} m, and the window reaches "
                f"{grid.max_delay * metres:.5g} m; shorten cp_us, or lower subcarrier_khz"
            )
        if furthest / metres > (prefix := max(grid.prefix, site.prefix_us * site.bins_per_us)) + _SLACK:
            raise InputError(
                f"a target at {furthest:.5g} m lies beyond the prefix, which reaches {prefix * metres:.5g} m; "
                f"set cp_us to {math.ceil(furthest / metres / site.bins_per_us * 1e4) / 1e4:.10g} or more"
            )
        if nearest / metres < grid.min_delay - _SLACK or furthest / metres > grid.max_delay + 1e-3:
            raise InputError(
                f"targets from {nearest:.5g} to {furthest:.5g} m lie outside the search window of "
                f"{grid.min_delay * metres:.5g} to {grid.max_delay * metres:.5g} m; widen search, or leave it out"
            )
        if (reach := max(self._fastest_mps / mps, grid.max_doppler)) >= grid.doppler_bins / 2:
            raise InputError(
                f"speeds alias beyond ±{grid.doppler_bins / 2 * mps:.5g} m/s, and the targets or the window reach "
                f"{reach * mps:.5g} m/s; raise subcarrier_khz, or lower carrier_ghz"
            )
        if self._fastest_mps / mps > grid.max_doppler + _SLACK:
            raise InputError(
                f"a target at {self._fastest_mps:.5g} m/s lies outside the search window of "
                f"±{grid.max_doppler * mps:.5g} m/s; widen search, or leave it out"
            )
        sides = (furthest - nearest) / metres, 2 * self._fastest_mps / mps
        taken = math.prod(min(2 * self.separation_bins / max(side, _SLACK), 1) for side in sides)
        if not self.ranges_m and taken * (self.size - 1) > _MOST_CROWDED:
            raise InputError(
                f"{self.size} targets do not fit {self.separation_bins:g} bins apart within {furthest:.5g} m and "
                f"±{self._fastest_mps:.5g} m/s; lower count or separation_bins"
            )

    def extent(self, site: common.Site) -> common.Extent:
        nearest, furthest = (x / site.metres_per_bin / site.bins_per_us for x in self._ranges(site))
        return common.Extent(nearest, furthest, self._fastest_mps / site.mps_per_bin / site.bins_per_hz)

    def draw(self, draws: Draws, site: common.Site) -> common.Rays:
        fewest, most = self._counts
        count = fewest + (draws.uniform("count", 1) * (most - fewest + 1)).floor()
        present = steps(self.size, count) < count
        if self.ranges_m:
            delay = common.constant(self.ranges_m, draws) / site.metres_per_bin
            doppler = common.constant(self.speeds_mps or [0], draws) / site.mps_per_bin
        else:
            delay, doppler = self._separated(draws, site)
        gain = phasor(2 * math.pi * draws.uniform(draws.own("gain"), self.size))
        if self.fading == "rayleigh":
            gain = draws.normal(draws.own("gain"), self.size)
        gain = gain * 10 ** (common.constant(self.powers_db, draws) / 20) * present
        degrees = (2 * draws.uniform("angle", self.size) - 1) * common.SECTOR_DEG
        if self.angles_deg:
            degrees = common.constant(self.angles_deg, draws).expand_as(degrees)
        delay_us, doppler_hz = (x.expand_as(present) for x in (delay / site.bins_per_us, doppler / site.bins_per_hz))
        return common.Rays(delay_us, doppler_hz, gain, degrees.deg2rad().sin(), present)

    @property
    def _counts(self) -> tuple[int, int]:
        return (len(self.ranges_m),) * 2 if self.ranges_m else self.count or _USUAL_COUNT

    @property
    def _fastest_mps(self) -> float:
        if self.ranges_m:
            return max(map(abs, self.speeds_mps or [0.0]))
        return _USUAL_SPEED_MPS if self.max_speed_mps is None else self.max_speed_mps

    def _ranges(self, site: common.Site) -> tuple[float, float]:
        if self.ranges_m:
            return min(self.ranges_m), max(self.ranges_m)
        prefix_m = site.prefix_us * site.bins_per_us * site.metres_per_bin
        return 0.0, prefix_m if self.max_range_m is None else self.max_range_m

    def _separated(self, draws: Draws, site: common.Site) -> tuple[Tensor, Tensor]:
        """In bins. Each target takes the first of its candidate places that is far enough from those before it."""
        delays = draws.uniform("delay", self.size, _CANDIDATES) * (self._ranges(site)[1] / site.metres_per_bin)
        dopplers = (2 * draws.uniform("doppler", self.size, _CANDIDATES) - 1) * (self._fastest_mps / site.mps_per_bin)
        candidates, placed = torch.stack([delays, dopplers], 2), list[Tensor]()
        for own in candidates.unbind(1):
            free = torch.ones_like(own[:, 0], dtype=torch.bool)
            for earlier in placed:
                free &= (own - earlier.unsqueeze(2)).abs().amax(1) >= self.separation_bins
            placed.append(pick(own, free.byte().argmax(1, keepdim=True).expand(-1, 2)))
        delay, doppler = torch.stack(placed, 2).unbind(1)
        return delay, doppler
