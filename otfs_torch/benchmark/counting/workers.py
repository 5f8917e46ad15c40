"""One worker for each core.

A batch a core is faster than cores sharing each operation, and it rounds alike on any number of cores.
Workers are forked processes, since threads lose a third of their time to Python's lock.
"""

import multiprocessing
import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any

import torch

from otfs_torch.inputs.errors import InputError
from otfs_torch.runtime.machine import can_fork

Mapper = Callable[[Sequence[Any]], list[Any]]

# A fork inherits this, so neither links nor a user's classes need to be pickled.
_inherited: list[Callable[[Any], Any]] = []


def usable_cores() -> int:
    """As many as torch would use; only one where forking is not safe."""
    return torch.get_num_threads() if can_fork() else 1


@contextmanager
def workers(work: Callable[[Any], Any], count: int) -> Iterator[Mapper]:
    """Yield a function that maps `work` over jobs, in order. Enter it inside `one_thread`."""
    if count == 1:
        yield lambda jobs: [work(job) for job in jobs]
        return
    _inherited.append(work)
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("fork"), _follow_parent)
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            pool.submit(int).result()  # fork now, before a progress bar starts its thread
        yield lambda jobs: list(pool.map(_work, jobs))
    except BrokenExecutor:
        raise InputError(
            "a worker was killed, perhaps for memory; lower --memory-gb, or set OMP_NUM_THREADS=1"
        ) from None
    finally:
        pool.shutdown(cancel_futures=True)
        _inherited.pop()


def _work(job: Any) -> Any:
    return _inherited[-1](job)


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and end when it ends, however it does."""

    def wait() -> None:
        parent = multiprocessing.parent_process()
        assert parent
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=wait, daemon=True).start()
