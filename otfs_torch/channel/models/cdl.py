"""`kind: cdl`: the clustered delay lines of 3GPP TR 38.901 §7.7.1, on the uplink."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import torch

from otfs_torch.channel.models import common
from otfs_torch.channel.models.cdl_tables import PROFILES, RAY_OFFSETS
from otfs_torch.inputs import values
from otfs_torch.inputs.settings import setting
from otfs_torch.phy.draws import Draws
from otfs_torch.phy.maths import phasor


def profile_letter(family: str) -> values.Parser[str]:
    """`C` from `c` or `CDL-C`, for the family "cdl"."""
    letter = values.choice(*(name.lower() for name in PROFILES))
    return lambda value: letter(values.name(value).removeprefix(family).strip("_")).upper()


@dataclass(frozen=True)
class CdlChannel(common.ChannelModel):
    """A horizontal array of isotropic elements that faces azimuth 0, and a sender on a random heading.

    The tables describe the downlink. So the array sees their departure angles, and their arrival
    angles set the Dopplers. They also steer the sender's antennas, which form a like array that faces azimuth 0.
    """

    kind: ClassVar[str] = "cdl"
    profile: str = setting("C", profile_letter("cdl"))
    delay_spread_ns: float = setting(300.0, values.number(0, 1e6))

    @property
    def size(self) -> int:
        return len(PROFILES[self.profile].clusters) * self.run

    @property
    def run(self) -> int:
        return len(RAY_OFFSETS)

    @property
    def dense(self) -> bool:
        return True

    def in_words(self) -> str:
        return f"CDL-{self.profile} of 3GPP TR 38.901, with a delay spread of {self.delay_spread_ns:g} ns"

    def extent(self, site: common.Site) -> common.Extent:
        longest = max(cluster[0] for cluster in PROFILES[self.profile].clusters)
        return common.Extent(0.0, longest * self.delay_spread_ns / 1000, site.max_doppler_hz)

    def draw(self, draws: Draws, site: common.Site) -> common.Rays:
        profile = PROFILES[self.profile]
        table = common.constant(profile.clusters, draws)
        # A line of sight is the table's first row: one ray with no spread, and 19 of padding.
        direct = (torch.arange(len(table), device=draws.device) < profile.line_of_sight).unsqueeze(1)
        present = ~direct | (torch.arange(self.run, device=draws.device) == 0)
        powers = 10 ** (table[:, 1:2] / 10) * present / present.sum(1, keepdim=True)

        # Each of the four angles takes the offsets in an order of its own, which couples the rays at random.
        order = draws.uniform("coupling", 4, len(table), self.run).argsort(-1)
        offsets = common.constant(RAY_OFFSETS, draws)[order] * ~direct
        angles = table[:, 2:].mT.unsqueeze(-1) + common.constant(profile.spreads, draws)[:, None, None] * offsets
        azimuth, sender_azimuth, zenith, sender_zenith = angles.deg2rad().flatten(2).unbind(1)
        heading = 2 * math.pi * draws.uniform("heading", 1)

        delay = table[:, 0].repeat_interleave(self.run) * (self.delay_spread_ns / 1000)
        gain = common.draw_gains(replace(draws, tx_antenna=0), powers.flatten())
        if draws.tx_antenna:
            gain = gain * phasor(math.pi * draws.tx_antenna * sender_zenith.sin() * sender_azimuth.sin())
        return common.Rays(
            delay_us=delay.expand_as(azimuth),
            doppler_hz=site.max_doppler_hz * sender_zenith.sin() * torch.cos(sender_azimuth - heading),
            gain=gain,
            sines=zenith.sin() * azimuth.sin(),
            present=present.flatten().expand_as(azimuth),
        )
