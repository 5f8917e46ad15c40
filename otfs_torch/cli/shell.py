"""What both commands share: one-line errors and warnings, the device, and the process's set-up."""

import argparse
import ctypes
import gc
import io
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from otfs_torch.inputs.errors import InputError
from otfs_torch.link.assumptions import AssumptionWarning
from otfs_torch.runtime import machine


class Parser(argparse.ArgumentParser):
    """Reports a mistake as bad input, in one line."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see --help")


def run(command: Callable[[list[str]], None], arguments: Sequence[str] | None) -> None:
    """Run a command. Bad input ends it with one line and exit status 2."""
    said: set[str] = set()

    def say_once(message: Warning | str, *_: Any, **__: Any) -> None:
        subject = str(message) if isinstance(message, AssumptionWarning) else str(message).partition(": ")[0]
        if subject not in said and machine.is_first_process():
            said.add(subject)
            print("warning:", *str(message).split(), file=sys.stderr)

    _keep_freed_memory()
    if arguments is None:  # else each collection walks all of torch again, and copies its pages in every worker
        gc.freeze()
        gc.enable()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a label must not end a run on a legacy console
    try:
        with warnings.catch_warnings():
            warnings.showwarning = say_once
            warnings.simplefilter("always", AssumptionWarning)
            for pattern in machine.LIGHTNING_NOISE:
                warnings.filterwarnings("ignore", pattern)
            command(join_negative_values(sys.argv[1:] if arguments is None else arguments))
    except (InputError, OSError) as error:
        print("error:", *str(error).split(), file=sys.stderr)
        raise SystemExit(2) from None
    except KeyboardInterrupt:
        raise SystemExit(130) from None


def last_of(flag: str, typed: Sequence[str]) -> str:
    """The value of a flag that takes one."""
    if len(set(typed)) > 1:
        warnings.warn(f"{flag} is given {len(typed)} times, and only the last counts, '{typed[-1]}'", stacklevel=1)
    return typed[-1]


def join_negative_values(arguments: Sequence[str]) -> list[str]:
    """`--snr -5:5:5` as `--snr=-5:5:5`, since argparse takes such a value for an option."""
    joined: list[str] = []
    for argument in arguments:
        if joined and re.fullmatch(r"--[\w.-]+", joined[-1]) and re.match(r"-[\d.]", argument):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined


def _keep_freed_memory() -> None:
    """Stop glibc from returning each batch's tensors to the system, only to fault them in again."""
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None) if sys.platform == "linux" else None
    if mallopt:
        trim_threshold, top_pad, mmap_threshold = -1, -2, -3
        mallopt(mmap_threshold, 32 << 20)
        mallopt(trim_threshold, 256 << 20)
        mallopt(top_pad, 64 << 20)
