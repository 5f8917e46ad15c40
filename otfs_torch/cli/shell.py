"""What both commands share: one-line errors and warnings, the device, and the process's set-up."""

import ctypes
import io
import logging
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch

from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError

_LIGHTNING_NOISE = (
    ".*dataloader is not resumable.*",
    ".*is smaller than the logging interval.*",
    ".*`srun` command is available.*",
    ".*LeafSpec.*",
    ".*GPU available but not used.*",
)


def run(command: Callable[[list[str]], None], arguments: Sequence[str] | None) -> None:
    """Run a command. Bad input ends it with one line and exit status 2."""
    said: set[str] = set()

    def say_once(message: Warning | str, *_: Any, **__: Any) -> None:
        subject = str(message).partition(": ")[0]
        if subject not in said and os.environ.get("RANK", os.environ.get("LOCAL_RANK", "0")) == "0":
            said.add(subject)
            print(f"warning: {message}", file=sys.stderr)

    _keep_freed_memory()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a label must not end a run on a legacy console
    try:
        with warnings.catch_warnings():
            warnings.showwarning = say_once
            for pattern in _LIGHTNING_NOISE:
                warnings.filterwarnings("ignore", pattern)
            command(join_negative_values(sys.argv[1:] if arguments is None else arguments))
    except (InputError, OSError) as error:
        print("error:", *str(error).split(), file=sys.stderr)
        raise SystemExit(2) from None
    except KeyboardInterrupt:
        raise SystemExit(130) from None


def join_negative_values(arguments: Sequence[str]) -> list[str]:
    """`--snr -5:5:5` as `--snr=-5:5:5`, since argparse takes such a value for an option."""
    joined: list[str] = []
    for argument in arguments:
        if joined and re.fullmatch(r"--[\w.-]+", joined[-1]) and re.match(r"-[\d.]", argument):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined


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


def _keep_freed_memory() -> None:
    """Stop glibc from returning each batch's tensors to the system, only to fault them in again."""
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None) if sys.platform == "linux" else None
    if mallopt:
        trim_threshold, top_pad, mmap_threshold = -1, -2, -3
        mallopt(mmap_threshold, 32 << 20)
        mallopt(trim_threshold, 256 << 20)
        mallopt(top_pad, 64 << 20)
