"""The process that `release.py` starts in each version. It uses only what both versions have."""

import json
import math
import sys
from contextlib import ExitStack
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

import otfs_torch as otfs
from benchmarks import speed
from otfs_torch.cli import shell

_FRAMES = 16
# On a GPU these hand a number to the host: a value, a shape, or an error code.
_WAITING = ("_local_scalar_dense", "nonzero", "masked_select", "equal", "_linalg_eigh", "_linalg_check_errors")


class _Counter(TorchDispatchMode):
    calls = kernels = waits = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = func.__name__.partition(".")[0]
        masks = name in ("index", "index_put_") and any(x is not None and x.dtype == torch.bool for x in args[1])
        self.calls, self.kernels = self.calls + 1, self.kernels + (not func.is_view)
        self.waits += masks or name in _WAITING
        return func(*args, **(kwargs or {}))


@torch.no_grad()
def count_calls(method: str, scenario: str) -> list[int]:
    """The calls to simulate and receive one batch, those of them that are not views, and those that wait."""
    link = otfs.load_method(method, scenario)
    for _ in range(2):  # the first fills the caches
        with _Counter() as counter:
            frames = link.simulate(_FRAMES, 15 - 10 * math.log10(link.scenario.antennas))
            link.respond(frames)
    return [counter.calls, counter.kernels, counter.waits]


def serve(_: list[str]) -> None:
    """Answer each line of the input with one."""
    with ExitStack() as stack:
        for request, *arguments in map(json.loads, sys.stdin):
            if request == "open":
                run = stack.enter_context(speed.evaluation(*arguments))[0]
            elif request == "run":
                run()
            elif request == "close":
                stack.close()
            print(json.dumps(count_calls(*arguments) if request == "calls" else None), flush=True)
            if request == "end":
                return


if __name__ == "__main__":
    shell.run(serve, None)
