"""What a stage of the hardware is."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from otfs_torch.impairments.remedy import Evidence, Remedy, cancelling_model
from otfs_torch.inputs.errors import InputError
from otfs_torch.inputs.settings import Settings
from otfs_torch.phy.draws import Draws
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import steps


class Clock(NamedTuple):
    """When a frame's samples are taken: on this `grid`, at `rate_hz`, and on through the prefixes."""

    grid: Grid
    rate_hz: float

    def ticks(self, like: Tensor) -> Tensor:
        """`[slots, samples]`: the time of each since the first, in samples and in double precision."""
        slots, samples = (steps(count, like).double() for count in self.grid.shape)
        return slots.unsqueeze(1) / self.grid.sample_time + samples

    def turn(self, hz: float | Tensor, like: Tensor) -> Tensor:
        """exp(j2π·hz·t) at each sample, in the type of `like`."""
        return torch.polar(torch.ones_like(cycles := self.ticks(like) * (hz / self.rate_hz)), 2 * torch.pi * cycles).to(
            like
        )


class Place(NamedTuple):
    """Where a stage stands, for its simulation.

    Attributes:
        scenario: what a user's stage is handed.
        draws: the stage's own, for each radio: one at the receiver, and one for each user at the sender.
    """

    scenario: Any
    clock: Clock
    draws: list[Draws]

    def each_radio(self, draw: Callable[[Draws], Tensor], chains: int) -> Tensor:
        """`[frames, chains, ...]`, from values `[frames, ...]` that a radio's antennas share."""
        return torch.stack([draw(own) for own in self.draws], 1).repeat_interleave(chains // len(self.draws), 1)


@dataclass(frozen=True)
class Stage(Settings):
    """Its fields are its keys. Those that are left out are `None`: a `blind` receiver does without them.

    Attributes:
        needs: the keys that its model cannot do without.
        hides_the_window: whether a blind receiver no longer knows where the Doppler window lies.
    """

    kind: ClassVar[str]
    needs: ClassVar[tuple[str, ...]] = ()
    hides_the_window: ClassVar[bool] = False

    def apply(self, samples: Tensor, place: Place) -> Tensor:
        """`[frames, antennas or streams, N, M]` through the stage. One that draws nothing writes `model`."""
        return self.model(samples, place.clock)

    def model(self, samples: Tensor, clock: Clock) -> Tensor:
        """The same, as a receiver that is told the keys can work it out."""
        raise NotImplementedError

    def on_air(self, samples: Tensor, clock: Clock) -> tuple[Tensor, Tensor] | None:
        """Of an amplifier: its oversampled input and output, `[..., blocks, samples]`, as `oversample` has it."""
        return None

    def remedy(self, evidence: Evidence, clock: Clock) -> Remedy:
        """What a receiver does about it."""
        return cancelling_model(evidence, lambda samples: self.model(samples, clock))

    def require_keys(self) -> None:
        """Raise an `InputError` if its model lacks one."""
        if missing := [key for key in self.needs if getattr(self, key) is None]:
            self._refuse_missing(missing)

    def _refuse_missing(self, keys: list[str]) -> None:
        raise InputError(
            f"the stage {self.kind} needs {' and '.join(keys)}; only :compensate=blind on a capture does without"
        )

    def in_words(self) -> str:
        """For the report."""
        keys = ", ".join(
            f"{key} {value:g}" for key, value in self.to_mapping().items() if isinstance(value, int | float)
        )
        return f"{self.kind} ({keys})" if keys else self.kind

    def to_mapping(self) -> dict[str, Any]:
        return {"kind": self.kind} | super().to_mapping()

    def by_content(self) -> dict[str, Any]:
        """`to_mapping` with a digest in place of any file or code."""
        return self.to_mapping()

    @classmethod
    def from_content(cls, keys: dict[str, Any]) -> Self:
        """The inverse of `by_content`, without what a digest stands for."""
        return cls.from_mapping({key: x for key, x in keys.items() if key in {field.name for field in fields(cls)}})
