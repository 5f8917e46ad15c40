"""`python -m benchmarks.standing [METHOD ...]`: count the suite's shipped results, for these methods or for all.

Only what is missing is counted. To count a method again, name it. A task's name stands for what that task lacks.
"""

import json
import warnings
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from otfs_torch.benchmark.counting.processes import Alone
from otfs_torch.benchmark.counting.runner import count_batch
from otfs_torch.benchmark.planning.compared_methods import Entrant
from otfs_torch.benchmark.planning.options import Experiment
from otfs_torch.benchmark.store.counts import STATE, read_store
from otfs_torch.benchmark.store.keys import parse_key
from otfs_torch.benchmark.suite.tasks import REFUSALS, SUITE, TUNED, CannotRun, count_task, plan_task, tasks
from otfs_torch.cli import shell
from otfs_torch.link.catalogue.naming import Method
from otfs_torch.link.catalogue.presets import ESTIMATORS, RECEIVERS, REFERENCES, SENSORS
from otfs_torch.receivers.detectors import DETECTORS

FIRST_FRAMES = "first_frames.json"
_LINKS = (*ESTIMATORS, *RECEIVERS, *REFERENCES, *(f"no_pilot:detector={name}" for name in DETECTORS))
_STRONGEST = ("sbl", "unfolded_ep", "ofdm_ici")
_COMPENSATED = (
    *(f"{name}:compensate={how}" for name in (*_STRONGEST, "no_pilot") for how in ("textbook", "known", "blind")),
    "deeprx:compensate=textbook",
)
_TUNED_TOO = (*ESTIMATORS, *RECEIVERS, "oracle", *(f"{name}:compensate=known" for name in _STRONGEST))
_WITH_FEEDBACK = ("sbl:turbo=3", "unfolded_ep:turbo=6", "ofdm_ici:turbo=6")


def shipped_methods(task: Experiment) -> list[str]:
    """All that are built in; and the strongest with each remedy on real hardware, and with feedback on a code."""
    if task.sense:
        return [name + waveform for name in SENSORS for waveform in ("", ":waveform=ofdm", ":waveform=afdm")]
    impaired = "hardware" in task.scenario[0]
    return [*_LINKS, *_COMPENSATED * impaired, *_WITH_FEEDBACK * bool(task.code_rate)]


def tuned_methods(methods: Iterable[str]) -> list[str]:
    """Those that send a pilot stand once more with their best PDR, since hardware may clip a strong one."""
    return [name + TUNED for name in methods if name in _TUNED_TOO]


def first_frame(task: Experiment, method: str) -> list[float]:
    """A quick fingerprint: the task's lowest SNR, and the bit errors and the channel's error in its first frame.

    A sensor has its misses and its error in range, at the highest SNR.
    """
    snr_db = task.snr[-1 if task.sense else 0]
    point = plan_task(replace(task, snr=(snr_db,)), Entrant(method, Method(method))).points[0]
    with warnings.catch_warnings(action="ignore"):
        tally = count_batch(point, task.seed, range(1))
    errors, error = (tally.mean("missed"), tally.mean("range error")) if task.sense else (tally.bit_errors, tally.error)
    return [snr_db, errors or 0.0, float(f"{error:.4g}")]


def main(names: list[str]) -> None:
    again = [name for name in names if name not in tasks()]
    for name in [name for name in names if name in tasks()] or tasks():
        _count(replace(tasks()[name], device="cpu"), SUITE / name, again)


def _count(task: Experiment, folder: Path, again: list[str]) -> None:
    folder.mkdir(exist_ok=True)
    if again and (folder / STATE).exists():
        _forget(folder, again)
    firsts, refused = (json.loads((folder / FIRST_FRAMES).read_text()) if (folder / FIRST_FRAMES).exists() else {}), {}
    methods = shipped_methods(task)
    for method in (*methods, *tuned_methods(methods)):
        if method.removesuffix(TUNED) in refused:
            continue
        try:
            count_task(task, Alone("cpu"), folder, Entrant(method, Method(method)), shown=True)
        except CannotRun as error:
            refused[method] = " ".join(str(error).split())
        else:
            if method in methods and (method in again or method not in firsts):
                firsts[method] = first_frame(task, method)
    (folder / FIRST_FRAMES).write_text(json.dumps(firsts) + "\n")
    if refused:
        (folder / REFUSALS).write_text(json.dumps(refused, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")


def _forget(folder: Path, methods: list[str]) -> None:
    store, methods = read_store(folder), [*methods, *(method + TUNED for method in methods)]
    for table in (store.tallies, store.stamps, store.rows):
        for key in [key for key in table if parse_key(key).label in methods]:
            del table[key]
    store.identity["methods"] = {label: x for label, x in store.identity["methods"].items() if label not in methods}
    store.folder = folder
    store.save()


if __name__ == "__main__":
    shell.run(main, None)
