"""`kind: random`: a new geometry in each frame. Training uses no other kind."""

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
from otfs_torch.phy.maths import steps


@dataclass(frozen=True)
class RandomChannel(common.ChannelModel):
    """Uniform counts, delays, sines and powers in dB. With `rays`, each path is a cluster."""

    kind: ClassVar[str] = "random"
    paths: tuple[int, int] = setting((1, 6), values.span(values.whole(1, common.MAX_SEPARATE_PATHS)))
    max_delay_us: float | None = setting(None, values.number(0, 1e6))
    power_range_db: float = setting(10.0, values.number(0, 100))
    max_angle_deg: float = setting(common.SECTOR_DEG, values.number(0, 90))
    separation_beams: float = setting(1.0, values.number(0, 100))
    fading: str = setting("fixed", common.parse_fading)
    rays: int = setting(1, values.whole(1, 30))
    angle_spread_deg: float = setting(5.0, values.number(0, 90))

    @property
    def size(self) -> int:
        return self.paths[1] * self.rays

    @property
    def run(self) -> int:
        return self.rays

    @property
    def dense(self) -> bool:
        return self.rays > 1

    def in_words(self) -> str:
        count, gains = (
            " to ".join(map(str, dict.fromkeys(self.paths))),
            "Rayleigh" if self.fading == "rayleigh" else "fixed",
        )
        what = f"clusters of {self.rays} rays" if self.dense else "paths"
        return f"{count} {what} with uniform delays and angles, and {gains} gains within {self.power_range_db:g} dB"

    def closest_beams(self, site: common.Site) -> float:
        around = (1 - math.sin(math.radians(self.max_angle_deg))) * site.antennas  # sines of ±1 look alike
        return min(self.separation_beams, around) if self.size > 1 else math.inf

    def extent(self, site: common.Site) -> common.Extent:
        if self._slack(site) < 0:
            raise InputError(
                f"{self.paths[1]} paths do not fit {self.separation_beams:g} beams apart on {site.antennas} "
                "antennas; lower 'paths' or 'separation_beams'"
            )
        longest = site.prefix_us if self.max_delay_us is None else self.max_delay_us
        return common.Extent(0.0, longest, site.max_doppler_hz)

    def draw(self, draws: Draws, site: common.Site) -> common.Rays:
        fewest, most = self.paths
        count = fewest + (draws.uniform("count", 1) * (most - fewest + 1)).floor()
        present = steps(most, count) < count
        powers = 10 ** (draws.uniform("power", most) * (-self.power_range_db / 10)) * present
        delay = draws.uniform("delay", most) * self.extent(site).max_delay_us
        sines = self._separated_sines(draws, site, present)
        if self.dense:
            delay, powers, sines, present = (
                part.repeat_interleave(self.rays, 1) for part in (delay, powers, sines, present)
            )
            scatter = draws.normal("scatter", self.size).real * math.radians(self.angle_spread_deg) * 2**0.5
            sines = torch.sin(sines.asin() + scatter)
        gain = common.draw_gains(draws, powers, self.fading)
        return common.Rays(delay, common.draw_dopplers(draws, self.size, site), gain, sines, present, powers)

    def _gap(self, site: common.Site) -> float:
        return self.separation_beams * 2 / site.antennas if site.antennas > 1 else 0.0  # one antenna has no beams

    def _slack(self, site: common.Site) -> float:
        return 2 * math.sin(math.radians(self.max_angle_deg)) - (self.paths[1] - 1) * self._gap(site)

    def _separated_sines(self, draws: Draws, site: common.Site, present: Tensor) -> Tensor:
        """Uniform over all placements that keep the gap: draw without the gaps, then insert them."""
        place = draws.uniform("angle", self.paths[1])
        rank = ((place.unsqueeze(1) < place.unsqueeze(2)) & present.unsqueeze(1)).sum(-1).to(place.dtype)
        slack = self._slack(site) + (~present).sum(1, keepdim=True).to(place.dtype) * self._gap(site)
        sines = place * slack + rank * self._gap(site) - math.sin(math.radians(self.max_angle_deg))
        return (sines * present).clamp(-1, 1)
