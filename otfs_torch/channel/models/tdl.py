"""`kind: tdl`: the tapped delay lines of 3GPP TR 38.901 §7.7.2."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from otfs_torch.channel.models import common
from otfs_torch.channel.models.cdl import profile_letter
from otfs_torch.channel.models.cdl_tables import PROFILES
from otfs_torch.inputs import values
from otfs_torch.inputs.settings import setting
from otfs_torch.phy.draws import Draws
from otfs_torch.phy.maths import phasor, steps

_LINE_OF_SIGHT_DOPPLER = 0.7
# α at the base station, which receives here, and β at the terminal: TS 38.101-4, Table B.2.3.1.2-1.
_CORRELATIONS = {"low": (0.0, 0.0), "medium": (0.3, 0.9), "high": (0.9, 0.9)}
_LAST_DELAY_OF_E = 20.6519  # the one number in which Tables 7.7.2-1 to 5 differ from the CDL tables


@dataclass(frozen=True)
class TdlChannel(common.ChannelModel):
    """Rayleigh taps with a Jakes spectrum, independent at each antenna unless `correlation` says otherwise.

    D and E add a line of sight. It is one plane wave, so between two arrays its matrix has rank one.
    """

    kind: ClassVar[str] = "tdl"
    has_angles: ClassVar[bool] = False
    profile: str = setting("C", profile_letter("tdl"))
    delay_spread_ns: float = setting(300.0, values.number(0, 1e6))
    correlation: str | None = setting(None, values.choice(*_CORRELATIONS))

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
        words = f"TDL-{self.profile} of 3GPP TR 38.901, with a delay spread of {self.delay_spread_ns:g} ns"
        return f"{words} and the {self.correlation} antenna correlation of TS 38.101-4" if self.correlation else words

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
        steady = phasor(2 * math.pi * draws.uniform("line of sight", 1, 1, site.antennas))
        if draws.tx_antenna:
            steady = steady * phasor(2 * math.pi * draws.uniform(draws.own("line of sight"), 1, 1, 1))
        fading = torch.where(direct.unsqueeze(-1), steady, self._scattered(draws, site, powers.shape))
        return common.Rays(
            delay_us=delay.repeat_interleave(self.run).expand_as(doppler),
            doppler_hz=doppler,
            gain=(fading * (powers / powers.sum()).sqrt().unsqueeze(-1)).flatten(1, 2),
            sines=None,
            present=present.flatten().expand_as(doppler),
            mean_power=powers.flatten(),
        )

    def _scattered(self, draws: Draws, site: common.Site, shape: Sequence[int]) -> Tensor:
        """`[frames, *shape, antennas]`: Gaussian gains from the draws' transmit antenna, by the Kronecker model."""
        alpha, beta = _CORRELATIONS[self.correlation or "low"]
        if not alpha:
            return draws.normal(draws.own("gain"), *shape, site.antennas)
        each = (replace(draws, tx_antenna=antenna) for antenna in range(site.tx_antennas))
        white = torch.stack([own.normal(own.own("gain"), *shape, site.antennas) for own in each], -1)
        at_sender, at_receiver = _root(beta, site.tx_antennas)[draws.tx_antenna], _root(alpha, site.antennas)
        return white @ at_sender.to(white) @ at_receiver.to(white)

    @property
    def _taps(self) -> list[tuple[float, float]]:
        """Each tap's delay in µs and power in dB."""
        taps = [(cluster[0], cluster[1]) for cluster in PROFILES[self.profile].clusters]
        if self.profile == "E":
            taps[-1] = _LAST_DELAY_OF_E, taps[-1][1]
        return [(delay * self.delay_spread_ns / 1000, power_db) for delay, power_db in taps]


def _root(between_ends: float, antennas: int) -> Tensor:
    """Of the correlation matrix, whose entry for antennas i and j is `between_ends`^(((i − j)/(antennas − 1))²)."""
    places = torch.linspace(0, 1, antennas, dtype=torch.float64)
    powers, vectors = torch.linalg.eigh(between_ends ** (places.unsqueeze(1) - places).square())
    return (vectors * powers.clamp_min(0).sqrt()) @ vectors.T
