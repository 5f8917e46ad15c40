"""`kind: FILE.py:Class`: a user's stage."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from otfs_torch.impairments.stage import Place, Stage
from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.phy.block import Block
from otfs_torch.runtime import fingerprints, plugins


class Impairment(Block):
    """A stage of your own. Subclass this, and write `forward`. The constructor's arguments are its other keys."""

    def forward(self, samples: Tensor, scenario: Any, generator: torch.Generator) -> Tensor:
        """`[frames, antennas or streams, N, M]` on the CPU, without prefixes, to the same shape.

        The mean signal power is 1. Draw from `generator` alone. It is called for one frame at a time, with a generator
        that is seeded for that frame, so that a frame depends on the seed and on nothing else.
        """
        raise NotImplementedError(f"{type(self).__name__} must define forward(samples, scenario, generator)")


@dataclass(frozen=True)
class UserStage(Stage):
    """An `Impairment`, with the `source` and `options` that it was built from. A stored run knows only its name."""

    source: Any
    options: dict[str, Any] = field(hash=False)
    impairment: Impairment | None = field(compare=False, repr=False)

    def __post_init__(self) -> None:
        """`plugins.built_from_keys` has checked the fields."""

    @property
    def kind(self) -> str:  # type: ignore[override]
        return self.source if self.impairment is None else type(self.impairment).__name__

    def apply(self, samples: Tensor, place: Place) -> Tensor:
        draws = place.draws[0]
        first_seed = draws.block_seed("stage", draws.start)
        with inside(self.kind), torch.random.fork_rng([]), plugins.blaming(type(self.impairment)):
            frames = [self._one(x, place, seed) for seed, x in enumerate(samples.cpu().split(1), first_seed)]
        return torch.cat(frames).to(samples)

    def to_mapping(self) -> dict[str, Any]:
        return {"kind": self.source} | self.options

    def by_content(self) -> dict[str, Any]:
        if self.impairment is None:
            return self.to_mapping()
        return fingerprints.content_of(self.impairment, named=isinstance(self.source, str)) | self.options

    def _one(self, frame: Tensor, place: Place, seed: int) -> Tensor:
        if self.impairment is None:
            raise InputError("a stored scenario holds no code; name the class again, as FILE.py:Class")
        torch.default_generator.manual_seed(~seed)  # in case it forgets to pass the generator
        output = self.impairment.forward(frame.clone(), place.scenario, torch.Generator().manual_seed(seed))
        if not isinstance(output, Tensor) or output.shape != frame.shape or not output.is_complex():
            found = f"{output.dtype} of {list(output.shape)}" if isinstance(output, Tensor) else type(output).__name__
            raise InputError(f"forward must return complex samples of the shape {list(frame.shape)}, found {found}")
        if not output.isfinite().all():
            raise InputError("forward gave NaN or infinite samples; check its divisions and roots")
        return output
