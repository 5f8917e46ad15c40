"""What every channel kind provides."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.inputs import values
from otfs_torch.inputs.settings import Settings
from otfs_torch.phy.draws import Draws
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import phasor, steps

SPEED_OF_LIGHT = 299_792_458.0
MAX_SEPARATE_PATHS = 64
MAX_RAYS = 2000
SECTOR_DEG = 60.0
SINUSOIDS = 16

parse_fading = values.choice("fixed", "rayleigh")


class Site(NamedTuple):
    """What a model needs to know of its scenario."""

    antennas: int
    prefix_us: float
    max_doppler_hz: float
    bins_per_us: float = 1.0
    bins_per_hz: float = 1.0
    whole_delays: bool = False
    whole_dopplers: bool = False
    tx_antennas: int = 1
    users: int = 1
    carrier_hz: float = 1.0

    @property
    def metres_per_bin(self) -> float:
        """A radar's range resolution: its echo goes there and back."""
        return SPEED_OF_LIGHT / (2e6 * self.bins_per_us)

    @property
    def mps_per_bin(self) -> float:
        """A radar's resolution in radial speed."""
        return SPEED_OF_LIGHT / (2 * self.carrier_hz * self.bins_per_hz)

    @property
    def frame_s(self) -> float:
        """A frame's length in seconds."""
        return self.bins_per_hz


class Extent(NamedTuple):
    """The delays and the largest Doppler that a model can draw."""

    min_delay_us: float
    max_delay_us: float
    max_doppler_hz: float


class Rays(NamedTuple):
    """Plane waves, each entry `[frames, rays]`. `present` is false for padding.

    A model without angles has no `sines`, and its `gain` is `[frames, rays, antennas]`.
    Where gains fade, `mean_power` broadcasts to `[frames, rays]`, at any scale.
    """

    delay_us: Tensor
    doppler_hz: Tensor
    gain: Tensor
    sines: Tensor | None
    present: Tensor
    mean_power: Tensor | None = None


@dataclass(frozen=True)
class ChannelModel(Settings):
    """A distribution of rays with a mean total power of 1 at each antenna, unless they are a radar's targets."""

    kind: ClassVar[str]
    has_angles: ClassVar[bool] = True
    in_bins: ClassVar[bool] = False
    can_be_drawn: ClassVar[bool] = True
    moves_by_itself: ClassVar[bool] = False  # it reads no speed_kmh

    @property
    def size(self) -> int:
        """The most rays in a frame."""
        raise NotImplementedError

    @property
    def run(self) -> int:
        """How many consecutive rays share a delay."""
        return 1

    @property
    def dense(self) -> bool:
        """Whether the rays are too many or too close for a beam each."""
        return False

    @property
    def antennas(self) -> int | None:
        """The size of the array, if the model sets it."""
        return None

    @property
    def default_doa(self) -> str:
        """Whether a receiver is told the angles and the noise level, where the scenario does not say."""
        return "estimated" if self.dense and self.has_angles else "known"

    @property
    def window_bins(self) -> tuple[float, float] | None:
        """The largest delay and Doppler of a model that is given in bins. The window and the prefix follow them."""
        return None

    def in_words(self) -> str:
        """For a report's set-up."""
        return f"the kind '{self.kind}'"

    def at(self, site: Site) -> Self:
        """The model as it is drawn at this site."""
        return self

    def closest_beams(self, site: Site) -> float:
        """How close two rays can lie on the array, in beams of 2/antennas in sin θ."""
        return 0.0

    def searched_doppler_hz(self, site: Site, doppler_bins: int) -> float:
        """How far a receiver searches, unless the scenario says."""
        return site.max_doppler_hz

    def refuse_outside(self, grid: Grid, site: Site) -> None:
        """A model that is given in other units than delays and Dopplers says in those what does not fit the grid."""

    def extent(self, site: Site) -> Extent:
        """Where the rays can lie. Raises an `InputError` if the model does not fit the site."""
        raise NotImplementedError

    def draw(self, draws: Draws, site: Site) -> Rays:
        """A channel for each frame, from the user and the transmit antenna that the `draws` are of."""
        raise NotImplementedError

    def own_paths(self, scenario: Any, draws: Draws) -> Paths | None:
        """In place of `draw`, for a model that gives its paths on the scenario's grid."""
        return None

    def to_mapping(self) -> dict[str, Any]:
        return {"kind": self.kind} | super().to_mapping()

    def by_content(self) -> dict[str, Any]:
        """`to_mapping` with a digest in place of any file, so that equal channels agree wherever their files lie."""
        mapping = self.to_mapping()
        if "path" in mapping:
            with Path(mapping["path"]).open("rb") as file:
                mapping["path"] = hashlib.file_digest(file, "sha256").hexdigest()[:16]
        return mapping


def for_each_path(low: float, high: float) -> values.Parser[tuple[float, ...]]:
    """A key that lists a number for each path."""
    return values.several(values.number(low, high), MAX_SEPARATE_PATHS)


def constant(numbers: Any, draws: Draws) -> Tensor:
    """Numbers as a tensor on the draws' device and in their precision."""
    return torch.as_tensor(numbers, dtype=draws.dtype).to(draws.device)


def draw_gains(draws: Draws, powers: Tensor, fading: str = "fixed") -> Tensor:
    """`[frames, rays]`: uniform phases, and mean `powers` `[..., rays]` scaled to a total of 1."""
    amplitude = (powers / powers.sum(-1, keepdim=True)).sqrt()
    if fading == "rayleigh":
        return amplitude * draws.normal(draws.own("gain"), powers.shape[-1])
    return amplitude * phasor(2 * math.pi * draws.uniform(draws.own("gain"), powers.shape[-1]))


def draw_dopplers(draws: Draws, rays: int, site: Site) -> Tensor:
    """`[frames, rays]` in Hz: ν_max·cos(uniform)."""
    return site.max_doppler_hz * torch.cos(2 * math.pi * draws.uniform("doppler", rays))


def draw_jakes(draws: Draws, taps: int) -> Tensor:
    """`[frames, taps, SINUSOIDS]`: Dopplers over ν_max, as cos(φ) with one uniform φ in each of equal sectors.

    With Gaussian weights on them a tap's gain is exactly Gaussian, and its autocorrelation exactly J₀(2π·ν_max·t).
    """
    within = draws.uniform("doppler", taps, SINUSOIDS)
    return ((steps(SINUSOIDS, within) + within) * (math.pi / SINUSOIDS)).cos()


def listed(numbers: Sequence[float]) -> str:
    """Numbers with commas between them."""
    return ", ".join(f"{number:g}" for number in numbers)
