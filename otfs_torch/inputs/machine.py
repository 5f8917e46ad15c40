"""What the machine and its launcher offer: the device, and the processes."""

import logging
import os

import torch

from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError


def choose_accelerator(device: str) -> str:
    """`cpu` or `cuda`, for a choice of those or `auto`."""
    chosen = values.parse_device(device)
    if chosen == "cuda" and not torch.cuda.is_available():
        raise InputError("CUDA was asked for, but torch finds no GPU; use --device cpu, or install a CUDA build")
    return "cuda" if chosen != "cpu" and torch.cuda.is_available() else "cpu"


def launcher_shape() -> tuple[int, int] | None:
    """The processes on each machine and the machines, if torchrun or SLURM's srun started this process."""
    for total, local in (("WORLD_SIZE", "LOCAL_WORLD_SIZE"), ("SLURM_NTASKS", "SLURM_NTASKS_PER_NODE")):
        if os.environ.get(total, "").isdigit() and os.environ.get(local, "").isdigit():
            return int(os.environ[local]), max(1, int(os.environ[total]) // int(os.environ[local]))
    return None


def quieten_lightning() -> None:
    """Keep Lightning's warnings, and drop its banners and tips."""
    for name in ("lightning", "lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
