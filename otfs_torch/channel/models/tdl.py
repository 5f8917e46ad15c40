"""`kind: tdl`: the tapped delay lines of 3GPP TR 38.901 §7.7.2."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch

from otfs_torch.channel.models import common
from otfs_torch.channel.models.cdl import profile_letter
from otfs_torch.channel.models.cdl_tables import PROFILES
from otfs_torch.inputs import values
from otfs_torch.inputs.settings import setting
from otfs_torch.phy.draws import Draws
from otfs_torch.phy.maths import phasor, steps

_LINE_OF_SIGHT_DOPPLER = 0.7
_LAST_DELAY_OF_E = 20.6519  # the one number in which Tables 7.7.2-1 to 5 differ from the CDL tables


@dataclass(frozen=True)
class TdlChannel(common.ChannelModel):
    """Rayleigh taps with a Jakes spectrum, independent at each antenna. D and E add a line of sight."""

    kind: ClassVar[str] = "tdl"
    has_angles: ClassVar[bool] = False
    profile: str = setting("C", profile_letter("tdl"))
    delay_spread_ns: float = setting(300.0, values.number(0, 1e6))

    @property
    def size(self) -> int:
        return len(self._taps) * self.run

    @property
    def run(self) -> int:
        return common.SINUSOIDS

    @property
    def dense(self) -> bool:
        return True

    def in_words(self) -> str:
        return f"TDL-{self.profile} of 3GPP TR 38.901, with a delay spread of {self.delay_spread_ns:g} ns"

    def extent(self, site: common.Site) -> common.Extent:
        return common.Extent(0.0, max(delay for delay, _ in self._taps), site.max_doppler_hz)

    def draw(self, draws: Draws, site: common.Site) -> common.Rays:
        delay, power_db = common.constant(self._taps, draws).unbind(1)
        # A line of sight is the table's first row: one ray of constant magnitude, and padding.
        direct = (steps(len(delay), delay) < PROFILES[self.profile].line_of_sight).unsqueeze(1)
        present = ~direct | (steps(self.run, delay) == 0)
        powers = 10 ** (power_db.unsqueeze(1) / 10) * present / present.sum(1, keepdim=True)

        doppler = torch.where(direct, _LINE_OF_SIGHT_DOPPLER, common.draw_jakes(draws, len(delay)))
        doppler = doppler.flatten(1) * site.max_doppler_hz
        steady = phasor(2 * math.pi * draws.uniform(draws.own("line of sight"), 1, 1, site.antennas))
        fading = torch.where(
            direct.unsqueeze(-1), steady, draws.normal(draws.own("gain"), *powers.shape, site.antennas)
        )
        return common.Rays(
            delay_us=delay.repeat_interleave(self.run).expand_as(doppler),
            doppler_hz=doppler,
            gain=(fading * (powers / powers.sum()).sqrt().unsqueeze(-1)).flatten(1, 2),
            sines=None,
            present=present.flatten().expand_as(doppler),
            mean_power=powers.flatten(),
        )

    @property
    def _taps(self) -> list[tuple[float, float]]:
        """Each tap's delay in µs and power in dB."""
        taps = [(cluster[0], cluster[1]) for cluster in PROFILES[self.profile].clusters]
        if self.profile == "E":
            taps[-1] = _LAST_DELAY_OF_E, taps[-1][1]
        return [(delay * self.delay_spread_ns / 1000, power_db) for delay, power_db in taps]
