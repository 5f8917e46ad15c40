"""`make bench`: whole frames through `eval.py`'s runner, against drawing one frame's noise.

Everything is timed in turn, round after round, and the medians are kept. Run it on an idle machine.
"""

import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import torch
from lightning.fabric import Fabric

from benchmarks.yardsticks import SionnaOfdm, numpy_frame
from otfs_torch.cli import shell
from otfs_torch.evaluation.experiment import Experiment
from otfs_torch.evaluation.plan import Plan
from otfs_torch.evaluation.runner import running
from otfs_torch.inputs import machine
from otfs_torch.metrics.tally import Tally
from otfs_torch.report.text import TextTable, plain_text

ROUNDS = 9
Job = tuple[Callable[[], object], int]

_TEN_TIMES: dict[str, dict[str, Any]] = {
    "the paper's": {},
    "10 × the grid": {"delay_bins": 320, "doppler_bins": 32},
    "10 × the antennas": {"antennas": 320},
    "10 × the paths": {"channel": {"kind": "random", "paths": 40, "separation_beams": 0.5}},
}


@contextmanager
def evaluation(method: str, frames: int, scenario: Any = "paper", qam: int = 4) -> Iterator[Job]:
    """Simulate, estimate, detect and count, exactly as `eval.py` does. `frames` must fill several batches a core."""
    plan = Plan(Experiment(scenario=(scenario,), methods=(method,), qam=(qam,), snr=(0,), frames=frames))
    with running(Fabric(accelerator="cpu"), plan) as runner:
        yield lambda: runner.count(0, Tally(), lambda tally: None), frames


def medians(jobs: dict[Any, Callable[[], AbstractContextManager[Job]]]) -> dict[Any, float]:
    """Seconds a frame. Each job is set up anew in each round, and warmed up by a run that is not timed."""
    times: dict[Any, list[float]] = {name: [] for name in jobs}
    for _ in range(ROUNDS):
        for name, prepare in jobs.items():
            with prepare() as (run, frames):
                run()
                began = time.perf_counter()
                run()
                times[name].append((time.perf_counter() - began) / frames)
    return {name: statistics.median(seconds) for name, seconds in times.items()}


def speed_table() -> TextTable:
    """Each method's frame, and the two references."""
    generator, rng, ofdm = torch.Generator().manual_seed(0), np.random.default_rng(0), SionnaOfdm()
    noise = "`torch.randn`, 32 × 1024 complex"

    def draw() -> None:
        for _ in range(256):
            torch.randn(8, 32, 1024, dtype=torch.cfloat, generator=generator)

    seconds = medians(
        {
            noise: lambda: nullcontext((draw, 8 * 256)),
            "`cross_mf`": partial(evaluation, "cross_mf", 8192),
            "`unfolded`": partial(evaluation, "unfolded", 4096),
            "`unfolded`, 16-QAM": partial(evaluation, "unfolded", 4096, qam=16),
            "`unfolded_chirp`": partial(evaluation, "unfolded_chirp", 2048),
            "`joint` on CDL-C": partial(evaluation, "joint", 192, "cdl_c"),
            "the paper in plain NumPy": lambda: nullcontext((lambda: [numpy_frame(rng) for _ in range(50)], 50)),
            "Sionna's OFDM link": lambda: nullcontext((lambda: ofdm(4), 4)),
        }
    )
    rows = [[name, f"{1e3 * each:.3g}", f"{each / seconds[noise]:.3g}"] for name, each in seconds.items()]
    return TextTable(["One frame of", "ms", "times the noise draw"], rows, "")


def scaling_table() -> TextTable:
    """The path-wise methods at ten times each size."""
    methods = {"cross_mf": 8192, "unfolded": 4096}
    seconds = medians(
        {
            (method, name): partial(
                evaluation, method, frames // (8 if "grid" in name or "paths" in name else 1), scenario
            )
            for method, frames in methods.items()
            for name, scenario in _TEN_TIMES.items()
        }
    )
    first = next(iter(_TEN_TIMES))
    rows = [[name, *(f"{seconds[m, name] / seconds[m, first]:.1f}" for m in methods)] for name in _TEN_TIMES]
    return TextTable(["Cost of a frame at", *(f"`{method}`" for method in methods)], rows, "")


def peak_gb(command: list[str]) -> float:
    """The most that a command and its workers hold at once, sampled. What they share counts once."""
    peak = 0
    with psutil.Popen(command, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(psutil.Error):  # a process may end between two readings
                workers = sum(child.memory_full_info().uss for child in process.children())
                peak = max(peak, process.memory_info().rss + workers)
            time.sleep(0.05)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return peak / 2**30


def memory_table() -> TextTable:
    """Whole commands: their wall time, start-up and figures included, and their peak memory."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        large = Path(folder, "large.yaml")
        large.write_text("{delay_bins: 512, doppler_bins: 32, antennas: 64, doa: estimated}")
        runs = {
            "`cross_mf`, 20,000 frames": "--methods cross_mf --frames 20000",
            "`cross_mf`, 200,000 frames": "--methods cross_mf --frames 200000",
            "`unfolded`, 512 × 32, 64 antennas, estimated angles, 256 frames": (
                f"--methods unfolded --frames 256 --scenario {large}"
            ),
            "`joint` on CDL-C, 512 frames": "--methods joint --frames 512 --scenario cdl_c",
        }
        for index, (name, flags) in enumerate(runs.items()):
            began = time.perf_counter()
            peak = peak_gb([sys.executable, "eval.py", "--snr", "0", "--out", f"{folder}/{index}", *flags.split()])
            rows.append([name, f"{time.perf_counter() - began:.0f}", f"{peak:.2f}"])
    return TextTable(["`eval.py` on", "seconds", "peak GB"], rows, "")


TABLES = {"speed": speed_table, "scaling": scaling_table, "memory": memory_table}


def main(names: list[str]) -> None:
    """Print the named tables, or all."""
    machine.quieten_lightning()
    for name in names or TABLES:
        print(plain_text(TABLES[name]()).replace("`", ""), flush=True)


if __name__ == "__main__":
    shell.run(main, None)
