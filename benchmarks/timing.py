"""Timing whole evaluations: in turn, round after round, with the medians kept."""

import math
import statistics
import warnings
from collections.abc import Callable
from timeit import timeit
from typing import Any

import otfs_torch as otfs

ROUNDS = 3
Job = Callable[[], float]  # it gives the seconds of a frame


def evaluation(method: str, frames: int, scenario: Any = "paper", qam: int = 4, **options: Any) -> float:
    """All that `eval.py` does for these `frames`, the check for warnings included, less what it does for one.

    The SNR after the array's gain is 15 dB with 4-QAM, and 10 dB more for each higher order.
    """
    snr_db = 15 + 5 * math.log2(qam / 4) - 10 * math.log10(otfs.load_scenario(scenario).antennas)

    def seconds(count: int) -> float:
        settings = {"snr": snr_db, "frames": count, "qam": qam, "device": "cpu"} | options
        with warnings.catch_warnings(action="ignore"):
            return timeit(lambda: otfs.evaluate(method, scenario, **settings), number=1)

    return (seconds(frames + 1) - seconds(1)) / frames


def calling(work: Callable[[], object], times: int, frames: int = 1) -> Job:
    """The job of a function that makes so many `frames`."""
    return lambda: timeit(work, number=times) / (times * frames)


def medians(jobs: dict[Any, Job], rounds: int = ROUNDS) -> dict[Any, float]:
    """Seconds a frame."""
    times = [[job() for job in jobs.values()] for _ in range(rounds)]
    return dict(zip(jobs, map(statistics.median, zip(*times, strict=True)), strict=True))
