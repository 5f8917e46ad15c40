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
    """A `LinearSystem` that is also its own channel."""

    def __init__(self, observation: Observation, paths: Paths) -> None:
        if not observation.grid.format.slots_apart:
            raise InputError("SlotSystem needs a prefix on each slot; use :frame=cp, or LinearSystem")
        super().__init__(observation, paths)

    def __call__(self, spectrum: Tensor) -> Tensor:
        """H·x."""
        return self.channel(spectrum)

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "channel"), name)
