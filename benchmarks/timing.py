"""Timing whole frames through `eval.py`'s runner: in turn, round after round, with the medians kept."""

import math
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import otfs_torch as otfs
from otfs_torch.benchmark.counting.processes import Alone
from otfs_torch.benchmark.counting.runner import running
from otfs_torch.benchmark.measures.tally import Tally
from otfs_torch.benchmark.planning.options import Experiment
from otfs_torch.benchmark.planning.plan import Plan

ROUNDS = 5
Job = tuple[Callable[[], object], int]


@contextmanager
def evaluation(
    method: str, frames: int, scenario: Any = "paper", code_rate: float | None = None, qam: int = 4
) -> Iterator[Job]:
    """Simulate, estimate, detect and count, exactly as `eval.py` does. `frames` must fill several batches a core.

    The SNR after the array's gain is 15 dB with 4-QAM, and 10 dB more for each higher order.
    """
    snr_db = 15 + 5 * math.log2(qam / 4) - 10 * math.log10(otfs.load_scenario(scenario).antennas)
    plan = Plan(
        Experiment(
            scenario=(scenario,),
            methods=(method,),
            snr=(snr_db,),
            frames=frames,
            qam=(qam,),
            code_rate=code_rate and (code_rate,),
        )
    )
    with running(Alone("cpu"), plan.points) as runner:
        yield lambda: runner.count(0, Tally(), lambda tally: None), frames


def medians(jobs: dict[Any, Callable[[], AbstractContextManager[Job]]], rounds: int = ROUNDS) -> dict[Any, float]:
    """Seconds a frame. Each job is set up anew in each round, and warmed up by a run that is not timed."""
    times: dict[Any, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, prepare in jobs.items():
            with prepare() as (run, frames):
                run()
                began = time.perf_counter()
                run()
                times[name].append((time.perf_counter() - began) / frames)
    return {name: statistics.median(seconds) for name, seconds in times.items()}
