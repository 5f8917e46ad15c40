"""`kind: paths`: listed delays, powers and angles, with new phases and Dopplers in each frame."""

import itertools
import math
from dataclasses import dataclass
from typing import Any, ClassVar

import torch

from otfs_torch.channel.models import common
from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError
from otfs_torch.inputs.settings import setting
from otfs_torch.phy.draws import Draws


def _angles(value: Any) -> tuple[float, ...] | str:
    return "random" if values.name(value) == "random" else common.for_each_path(-90, 90)(value)


@dataclass(frozen=True)
class ListedChannel(common.ChannelModel):
    """The defaults are the paper's. `angles_deg: random` draws each from ±60°.

    With `fading: jakes` a path has a Jakes spectrum in place of one Doppler, and keeps its one angle.
    """

    kind: ClassVar[str] = "paths"
    delays_us: tuple[float, ...] = setting((0.0, 0.9, 2.4, 3.0), common.for_each_path(0, 1e6))
    powers_db: tuple[float, ...] = setting((0.0, -1.0, -5.0, -7.0), common.for_each_path(-1000, 300))
    angles_deg: tuple[float, ...] | str = setting((10.0, 42.0, -25.0, 24.0), _angles)
    fading: str = setting("fixed", values.choice("fixed", "rayleigh", "jakes"))

    def __post_init__(self) -> None:
        super().__post_init__()
        lists = {key: value for key, value in self.to_mapping().items() if isinstance(value, list)}
        if len({len(entries) for entries in lists.values()}) > 1:
            lengths = ", ".join(f"{key} has {len(entries)}" for key, entries in lists.items())
            raise InputError(f"the lists differ in length ({lengths}); give each one entry per path")

    @property
    def size(self) -> int:
        return len(self.delays_us) * self.run

    @property
    def run(self) -> int:
        return common.SINUSOIDS if self.dense else 1

    @property
    def dense(self) -> bool:
        return self.fading == "jakes"

    @property
    def default_doa(self) -> str:
        return "known"

    def in_words(self) -> str:
        gains = {"fixed": "uniform phases", "rayleigh": "Rayleigh gains", "jakes": "Rayleigh gains"}[self.fading]
        dopplers = "a Jakes spectrum on each" if self.dense else "one Doppler each, from Jakes' distribution"
        return (
            f"{len(self.delays_us)} paths at {common.listed(self.delays_us)} µs and {common.listed(self.powers_db)} "
            f"dB, with {gains} and {dopplers}"
        )

    def closest_beams(self, site: common.Site) -> float:
        if isinstance(self.angles_deg, str):
            return 0.0 if self.size > 1 else math.inf
        sines = [math.sin(math.radians(angle)) for angle in self.angles_deg]
        # The array cannot tell sines apart that differ by 2.
        gaps = [min(abs(a - b), 2 - abs(a - b)) for a, b in itertools.combinations(sines, 2)]
        return min(gaps, default=math.inf) * site.antennas / 2

    def extent(self, site: common.Site) -> common.Extent:
        return common.Extent(min(self.delays_us), max(self.delays_us), site.max_doppler_hz)

    def draw(self, draws: Draws, site: common.Site) -> common.Rays:
        powers = common.constant([10 ** ((db - max(self.powers_db)) / 10) for db in self.powers_db], draws)
        gain = common.draw_gains(draws, powers.repeat_interleave(self.run), "rayleigh" if self.dense else self.fading)
        if isinstance(self.angles_deg, str):
            sines = torch.sin((2 * draws.uniform("angle", len(powers)) - 1) * math.radians(common.SECTOR_DEG))
        else:
            sines = common.constant([math.sin(math.radians(angle)) for angle in self.angles_deg], draws)
        if self.dense:
            doppler = common.draw_jakes(draws, len(powers)).flatten(1) * site.max_doppler_hz
        else:
            doppler = common.draw_dopplers(draws, self.size, site)
        return common.Rays(
            delay_us=common.constant(self.delays_us, draws).repeat_interleave(self.run).expand(gain.shape),
            doppler_hz=doppler,
            gain=gain,
            sines=sines.repeat_interleave(self.run, -1).expand(gain.shape),
            present=torch.ones_like(gain, dtype=torch.bool),
            mean_power=powers.repeat_interleave(self.run),
        )
