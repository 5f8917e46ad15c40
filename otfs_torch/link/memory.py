"""Batch sizes from a memory budget, and from what one frame is measured to need."""

import math
import weakref
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, TypeVar

import torch
from torch.overrides import TorchFunctionMode

from otfs_torch.inputs.errors import InputError
from otfs_torch.phy.maths import EIGH_AT_ONCE

T = TypeVar("T")
DEFAULT_BUDGET_GB = 2.0
MAX_CPU_BATCH = 256
_MAX_CUDA_BATCH = 4096
_LONG_RUN = 32  # batches. With fewer, a second trial and a larger heap cost more than they save
_TRIED_TOGETHER = 4
_LIBRARIES_GB = 0.8
_EIGH_WORKSPACE = 0.27e6  # bytes that cuSOLVER is reported to take for each matrix
_HEADROOM = 1.5  # for the allocator's gaps, and for what operators hold inside
_CPU_BATCH_BYTES = 150 * 2**20  # in larger batches, tensors pass the size that the allocator reuses


class Batching(NamedTuple):
    """`frames` in a batch, a power of two; and how many such batches fit the budget `at_once`."""

    frames: int
    at_once: int


def plan_batches(one_frame: Callable[[], object], device: torch.device, budget_gb: float) -> Batching:
    """Run `one_frame`, and size batches from its peak. The size never depends on the number of cores."""
    usable = max(budget_gb - _LIBRARIES_GB, budget_gb / 4) * 2**30 / _HEADROOM
    with torch.no_grad(), _PeakMemory(usable, budget_gb) as meter:
        one_frame()
    peak = max(meter.peak, 1)
    if device.type == "cuda":
        usable -= min(meter.decomposes * EIGH_AT_ONCE * _EIGH_WORKSPACE, usable / 2)
        fitting = min(usable / peak, _MAX_CUDA_BATCH)
    else:
        fitting = min(min(usable / 2, _CPU_BATCH_BYTES) / peak, MAX_CPU_BATCH)
    frames = 2 ** int(math.log2(max(fitting, 1)))
    return Batching(frames, max(1, int(usable / (frames * peak))))


def plan_run(work: Callable[[range], object], frames: int, device: torch.device, budget_gb: float) -> Batching:
    """`plan_batches` for `work` on so many `frames`. A long run takes batches of twice the size, if those fit.

    They may, since a frame alone is charged for the tables and the blocks of noise that a batch shares.
    """
    alone = plan_batches(partial(work, range(1)), device, budget_gb)
    doubled = 2 * alone.frames
    if frames < _LONG_RUN * alone.frames or doubled < _TRIED_TOGETHER**2:
        return alone
    groups = plan_batches(partial(work, range(_TRIED_TOGETHER)), device, budget_gb)
    fitting = groups.frames * _TRIED_TOGETHER // doubled
    return Batching(doubled, groups.at_once * fitting) if fitting else alone


class Shrinking:
    """Runs batches of frames, in smaller parts from the moment that the device has run out of memory."""

    def __init__(self) -> None:
        self._most = math.inf

    def __call__(self, work: Callable[[range], T], frames: range) -> Iterator[T]:
        """The results of `work` on parts of `frames`, in order."""
        while frames:
            part = frames[: int(min(self._most, len(frames)))]
            try:
                result = work(part)
            except torch.OutOfMemoryError:
                if len(part) == 1:
                    raise InputError(
                        "one frame does not fit the device's free memory; use a smaller grid or array, or --device cpu"
                    ) from None
                self._most = len(part) // 2
            else:
                frames = frames[len(part) :]
                yield result


class _PeakMemory(TorchFunctionMode):
    """Counts the bytes of the tensors that are alive, and stops at a limit."""

    def __init__(self, limit: float, budget_gb: float) -> None:
        super().__init__()
        self.limit, self.budget_gb, self.peak = limit, budget_gb, 0
        self.decomposes = False
        self._alive: weakref.WeakKeyDictionary[torch.UntypedStorage, int] = weakref.WeakKeyDictionary()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        self.decomposes |= func is torch.linalg.eigh
        if isinstance(result, torch.Tensor) and result.numel() > 256:
            try:
                storage = result.untyped_storage()
            except NotImplementedError:  # sparse tensors, and those inside torch.func's transforms
                return result
            if storage not in self._alive:
                self._alive[storage] = storage.nbytes()
                self.peak = max(self.peak, sum(self._alive.values()))
            if self.peak > self.limit:
                raise InputError(
                    f"one frame does not fit the memory budget of {self.budget_gb:g} GB; "
                    "raise --memory-gb, or use a smaller grid or array"
                )
        return result
