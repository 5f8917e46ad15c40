"""What a batch asks of a device, and what the compiler saves of that."""

import math
import statistics
import time
from collections.abc import Callable
from functools import partial
from timeit import repeat
from typing import Any

import torch

import otfs_torch as otfs
from otfs_torch.benchmark.report.text import TextTable
from otfs_torch.estimators.bayesian.channel_update import from_pilot
from otfs_torch.estimators.bayesian.constants import constants
from otfs_torch.estimators.bayesian.loop import layer
from otfs_torch.estimators.bayesian.state import Problem, State
from otfs_torch.receivers.beams import form_beams
from otfs_torch.runtime.machine import one_thread

_FRAMES = 16
_COUNTED = [("unfolded_ep", "siso"), ("unfolded_ep", "cdl_c"), ("no_pilot", "siso")]
_COUNTED += [("cross_mf", "paper"), ("unfolded", "paper")]
# On a GPU these hand a number to the host: a value, a shape, or an error code.
_WAITING = ("aten::item", "aten::nonzero", "aten::equal", "aten::linalg_eigh")


def calls_of(work: Callable[[], object]) -> list[str]:
    """The operators that it calls, without those that they call in turn."""
    work()  # it fills the caches
    with torch.profiler.profile() as profile:
        work()

    def is_inner(event: Any) -> bool:
        return (caller := event.cpu_parent) is not None and (caller.name.startswith("aten::") or is_inner(caller))

    return [event.name for event in profile.events() if event.name.startswith("aten::") and not is_inner(event)]


@torch.no_grad()
def calls_table() -> TextTable:
    """Simulating and receiving one batch."""
    rows = []
    for method, scenario in _COUNTED:
        link = otfs.load_method(method, scenario)
        snr_db = 15 - 10 * math.log10(link.scenario.antennas)
        calls = calls_of(lambda own=link, level=snr_db: own.respond(own.simulate(_FRAMES, level)))
        rows.append([f"`{method}` on `{scenario}`", f"{len(calls):,}", str(sum(x in _WAITING for x in calls))])
    return TextTable(["A batch of", "Operator calls", "Waits for the device"], rows, "")


def one_round(link: otfs.Link, frames: int, snr_db: float) -> tuple[Callable[[State], State], State]:
    """A layer of `unfolded_ep` as a function of its state, and the state after the first."""
    beams = form_beams(link.simulate(frames, snr_db).observation)[0]
    problem = Problem(link.transmitter, beams, layers=8, gaussian_layers=0, quick=link.scenario.grid.streams == 1)
    learned = constants(problem, None, 0)

    def step(state: State) -> State:
        return layer(problem, state, learned, with_constellation=True)[0]

    return step, step(from_pilot(problem))


@torch.no_grad()
def compiled_table() -> TextTable:
    """One layer on 64 frames of `siso`, on one core."""
    step, state = one_round(otfs.load_method("unfolded_ep", "siso"), 64, 15)
    rows = []
    with one_thread():
        for name, own in {"eager": step, "`fullgraph=True`": torch.compile(step, fullgraph=True)}.items():
            began, work = time.perf_counter(), partial(own, state)
            work()
            first, later = time.perf_counter() - began, statistics.median(repeat(work, number=1, repeat=50))
            rows.append([name, f"{len(calls_of(work)):,}", f"{1e3 * later:.1f}", f"{first:.2f}"])
    return TextTable(["One layer", "Operator calls", "ms", "Seconds for the first call"], rows, "")
