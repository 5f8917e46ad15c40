"""The slot-wise system of release 0.2, for detectors that were written on it. New ones use `LinearSystem`."""

from typing import Any

from torch import Tensor

from otfs_torch.channel.basis import slot_responses, slot_shapes
from otfs_torch.channel.paths import Paths
from otfs_torch.inputs.errors import InputError
from otfs_torch.receivers.detectors.core.system import LinearSystem
from otfs_torch.receivers.observation import Observation

__all__ = ["SlotSystem", "slot_responses", "slot_shapes"]


class SlotSystem(LinearSystem):
    """A `LinearSystem` that is also its own channel, with no axis for the streams."""

    def __init__(self, observation: Observation, paths: Paths) -> None:
        if not observation.grid.format.slots_apart:
            raise InputError("SlotSystem needs a prefix on each slot; use :frame=cp, or LinearSystem")
        super().__init__(observation, paths)

    def __call__(self, spectrum: Tensor) -> Tensor:
        """H·x."""
        return self.channel(spectrum.unsqueeze(-3))

    def adjoint(self, samples: Tensor) -> Tensor:
        """Hᴴ·y."""
        return self.channel.adjoint(samples).squeeze(-3)

    def gram(self, spectra: Tensor) -> Tensor:
        """HᴴH·x."""
        return self.channel.gram(spectra.unsqueeze(-3)).squeeze(-3)

    @property
    def strength(self) -> Tensor:
        """The diagonal of HᴴH."""
        return self.channel.strength.squeeze(-3)

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "channel"), name)
