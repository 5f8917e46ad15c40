"""`python -m benchmarks.standing [METHOD ...]`: count the suite's shipped results, for these methods or for all.

Only what is missing is counted. To count a method again, name it.
"""

import json
import warnings
from dataclasses import replace
from pathlib import Path

from otfs_torch.cli import shell
from otfs_torch.counting.processes import Alone
from otfs_torch.counting.runner import count_batch
from otfs_torch.detectors import DETECTORS
from otfs_torch.experiment.options import Experiment
from otfs_torch.experiment.plan import Plan
from otfs_torch.methods.presets import METHODS
from otfs_torch.store.counts import STATE, read_store
from otfs_torch.store.keys import parse_key
from otfs_torch.suite.tasks import SUITE, count_task, tasks

SHIPPED_METHODS = (*METHODS, *(f"no_pilot:detector={name}" for name in DETECTORS))
FIRST_FRAMES = SUITE / "first_frames.json"


def first_frame(task: Experiment, method: str) -> list[float]:
    """A quick fingerprint: the task's lowest SNR, and the bit errors and the channel's error in its first frame."""
    point = Plan(replace(task, methods=(method,), snr=task.snr[:1])).points[0]
    with warnings.catch_warnings(action="ignore"):
        tally = count_batch(point, task.seed, range(1))
    return [task.snr[0], tally.bit_errors, float(f"{tally.error:.4g}")]


def main(again: list[str]) -> None:
    firsts = json.loads(FIRST_FRAMES.read_text()) if FIRST_FRAMES.exists() else {}
    for name, task in tasks().items():
        if again and (SUITE / name / STATE).exists():
            _forget(SUITE / name, again)
        for method in again or SHIPPED_METHODS:
            count_task(replace(task, methods=(method,), device="cpu"), Alone("cpu"), SUITE / name, None, shown=True)
            known = firsts.setdefault(name, {}).get(method)
            if method in again or not known or known[0] != task.snr[0]:
                firsts[name][method] = first_frame(task, method)
        FIRST_FRAMES.write_text(json.dumps(firsts) + "\n")


def _forget(folder: Path, methods: list[str]) -> None:
    store = read_store(folder)
    for table in (store.tallies, store.stamps, store.rows):
        for key in [key for key in table if parse_key(key).label in methods]:
            del table[key]
    store.identity["methods"] = {label: x for label, x in store.identity["methods"].items() if label not in methods}
    store.folder = folder
    store.save()


if __name__ == "__main__":
    shell.run(main, None)
