"""The processes that count together. A single one on a CPU needs no Lightning, and so starts seconds sooner."""

from typing import Any, TypeVar

import torch

from otfs_torch.inputs.errors import InputError
from otfs_torch.runtime import machine

T = TypeVar("T")


class Alone:
    """What a runner uses of `lightning.Fabric`, for one process. `forks` is how many workers it is to have."""

    global_rank, world_size, is_global_zero = 0, 1, True

    def __init__(self, device: str, forks: int | None = None) -> None:
        self.device, self.forks = torch.device(device), forks

    def broadcast(self, value: T) -> T:
        """The first process's `value`."""
        return value


def launch(device: str, devices: int | None, may_fork: bool) -> Any:
    """A launched `Fabric` of `devices` processes on each machine, or of the launcher's. One on a CPU is `Alone`.

    Lightning starts the script again for each, which a notebook does not survive. With `may_fork`, CPUs are forks.
    """
    devices = machine.startable(devices, device) if may_fork else devices
    shape = machine.process_shape(devices)
    if device == "cpu" and (shape == (1, 1) or (may_fork and machine.launcher_shape() is None)):
        return Alone(device, devices if may_fork else None)
    from lightning.fabric import Fabric

    machine.quieten_lightning()
    try:
        fabric = Fabric(accelerator=device, devices=shape[0], num_nodes=shape[1], plugins=machine.environment())
        fabric.launch()
    except (ValueError, RuntimeError) as error:
        raise InputError(f"devices: {error}") from error
    return fabric
