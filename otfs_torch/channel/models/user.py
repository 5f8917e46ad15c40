"""`kind: FILE.py:Class`: a user's channel model."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch

from otfs_torch.channel.models.common import MAX_RAYS, ChannelModel, Extent, Site
from otfs_torch.channel.paths import Paths, join_frames
from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.phy.draws import Draws
from otfs_torch.runtime import fingerprints, plugins

_BLOCK_FRAMES = 32
_USUAL_PATHS = 100


class Channel(plugins.Remembering):
    """Subclass this, and write `draw`. The constructor's arguments are the other keys under `channel:`."""

    def draw(self, scenario: Any, frames: int, generator: torch.Generator) -> Paths:
        """A channel for each of `frames`, on the CPU, with a mean power of 1 at each antenna.

        Return `Paths(scenario.grid, delay, doppler, weights)`, with delays and Dopplers in bins and inside the
        search window. Draw from `generator` alone. It is seeded for a fixed block of frames, so that a frame depends
        on the seed and on nothing else. With several streams it is called for each, with a scenario of one stream.
        """
        raise NotImplementedError(f"{type(self).__name__} must define draw(scenario, frames, generator)")


@dataclass(frozen=True)
class UserChannel(ChannelModel):
    """A `Channel`, with the `source` and `options` that it was built from. It counts as dense, and has no angles."""

    has_angles: ClassVar[bool] = False
    source: Any
    options: dict[str, Any] = field(hash=False)
    model: Channel = field(compare=False)

    def __post_init__(self) -> None:
        """`build` has checked the fields."""

    @classmethod
    def build(cls, source: Any, options: Mapping[str, Any]) -> "UserChannel":
        """From an instance, a class, or a class's name with its file or module."""
        return cls(*plugins.built_from_keys(source, options, Channel))

    @property
    def size(self) -> int:
        return _USUAL_PATHS

    @property
    def dense(self) -> bool:
        return True

    def extent(self, site: Site) -> Extent:
        return Extent(torch.inf, -torch.inf, 0)  # each draw is checked instead

    def to_mapping(self) -> dict[str, Any]:
        return {"kind": self.source} | self.options

    def by_content(self) -> dict[str, Any]:
        return fingerprints.content_of(self.model, named=isinstance(self.source, str)) | self.options

    def own_paths(self, scenario: Any, draws: Draws) -> Paths:
        """The channels of these frames, checked."""
        first, last = draws.start // _BLOCK_FRAMES, (draws.start + draws.frames - 1) // _BLOCK_FRAMES
        blocks = [
            self._block(scenario, draws.block_seed(draws.own("channel"), index)) for index in range(first, last + 1)
        ]
        start = draws.start - first * _BLOCK_FRAMES
        return join_frames(blocks).of(slice(start, start + draws.frames)).to(draws.device, draws.dtype.to_complex())

    def _block(self, scenario: Any, seed: int) -> Paths:
        name = type(self.model).__name__
        with inside(name):
            with torch.random.fork_rng([]), plugins.blaming(type(self.model)):
                torch.default_generator.manual_seed(seed + 1)  # in case it forgets to pass the generator
                paths = self.model.draw(scenario, _BLOCK_FRAMES, torch.Generator().manual_seed(seed))
            if not isinstance(paths, Paths):
                raise InputError(f"draw must return Paths, found {type(paths).__name__}")
            frames, count, antennas = paths.weights.shape
            if (frames, antennas) != (_BLOCK_FRAMES, scenario.antennas) or not 0 < count <= MAX_RAYS:
                raise InputError(
                    f"expected weights of shape [frames, paths, antennas] = [{_BLOCK_FRAMES}, 1 to {MAX_RAYS}, "
                    f"{scenario.antennas}], found {[frames, count, antennas]}"
                )
            if not (paths.power + paths.delay + paths.doppler).isfinite().all():
                raise InputError("draw gave NaN or infinite paths; check its divisions")
            paths = Paths(scenario.grid, paths.delay, paths.doppler, paths.weights, paths.rays)
            if complaint := paths.outside_window():
                raise InputError(complaint)
        if not 0.3 < (level := float(paths.power.detach().sum(1).mean())) < 3:
            warnings.warn(
                f"{name}: its paths' mean power is near {level:.1g} and not 1, so the SNR is off", stacklevel=1
            )
        return paths
