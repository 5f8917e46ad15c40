"""`otfs.evaluate`, which `eval.py` calls too."""

import multiprocessing
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from otfs_torch.evaluation import capture_run, merge, radio_run, sweep, transmit_run
from otfs_torch.evaluation.results import Results
from otfs_torch.experiment.options import LEVELS, Experiment, read_experiment
from otfs_torch.inputs.machine import choose_accelerator, one_thread
from otfs_torch.inputs.settings import tidy_keys
from otfs_torch.methods.naming import Method
from otfs_torch.suite import suite

# A setting that is given directly replaces these of a config's too, or else it would lose to them.
_REPLACES = {
    **dict.fromkeys(("max_frames", "tolerance"), ("frames",)),
    **dict.fromkeys(("snr", "ebn0"), (*LEVELS, "pilot_snr")),
    **{"data_snr": LEVELS, "pdr": ("pilot_snr",), "pilot_snr": ("pdr",)},
    **{"adapt": ("qam", "code_rate"), "code_rate": ("adapt",)},
}


def evaluate(methods: Any = None, scenario: Any = None, *, config: str | Path | None = None, **options: Any) -> Results:
    """Compare methods on the same bits, channels and noise. Nothing is written without `out`.

    Args:
        methods: a name, an `Estimator`, a `Detector` or a `Method`; or a list of them.
        scenario: a name, a file, a mapping of keys, a `Scenario` or a `Channel`; one, or a list.
        config: a YAML file of options, under those given here.
        options: those of `eval.py`, such as `snr="0:5:20"`, `qam=[4, 16]`, `frames=200`, `set={"antennas": [1, 2]}`,
            `ckpt=path` and `out="runs/mine"`. Its `--from` is `from_runs`.

    Returns:
        The `Results`. A row whose assumptions fail has a `warning`, which is raised as an `AssumptionWarning` too.
        Under torchrun or srun, only the first process gets them, and the others `None`.

    >>> [row["bit_errors"] for row in evaluate("no_pilot", snr=[5], frames=4).rows]
    [0]
    """
    experiment = with_config({"methods": methods, "scenario": scenario} | options, config)
    return run_experiment(experiment)  # type: ignore[return-value]


def with_config(options: dict[str, Any], config: str | Path | None) -> Experiment:
    """The experiment of the config, if any, with `options` on top."""
    given = {key: value for key, value in tidy_keys(options).items() if value is not None}
    entries = read_experiment(str(config)) if config else {}
    for key in given.keys() & _REPLACES.keys():
        entries = {name: value for name, value in entries.items() if name not in _REPLACES[key]}
    if entries.get("set") and "set" in given:
        given["set"] = (Experiment(set=entries["set"]).set or {}) | (Experiment(set=given["set"]).set or {})
    return Experiment.from_mapping(entries | given)


def run_experiment(experiment: Experiment, as_command: bool = False) -> Results | None:
    """Merge runs, run the suite, write a transmission, receive a capture, or sweep."""
    experiment = replace(experiment, device=choose_accelerator(experiment.device))
    kinds: list[tuple[Any, Callable[[Experiment, bool], Results | None]]] = [
        (experiment.from_runs, merge.run_merge),
        (experiment.suite, suite.run_suite),
        (experiment.transmit, transmit_run.run_transmit),
        (experiment.sent, radio_run.run_radio),
        (experiment.capture, capture_run.run_capture),
    ]
    run = next((run for asked, run in kinds if asked), sweep.run_sweep)
    # In someone's pool the cores are taken already, and torch's threads may not have survived the fork.
    with _leaving_no_trace(experiment), one_thread() if multiprocessing.parent_process() else nullcontext():
        results = run(experiment, as_command)
    if results is not None:
        results.warn()
    return results


@contextmanager
def _leaving_no_trace(experiment: Experiment) -> Iterator[None]:
    """The caller's global generators stay as they were, and so do their modules' modes and devices."""
    methods = [method for method in experiment.methods or () if isinstance(method, Method)]
    given = [*(experiment.methods or ()), experiment.detector, *(x for method in methods for x in method.users_parts)]
    parts = [part for part in given if isinstance(part, nn.Module)]
    modes = {module: module.training for part in parts for module in part.modules()}
    devices = {part: tensor.device for part in parts for tensor in (*part.parameters(), *part.buffers())}
    try:
        with torch.random.fork_rng(range(torch.cuda.device_count()) if experiment.device == "cuda" else []):
            yield
    finally:
        for module, training in modes.items():
            module.training = training
        for part, device in devices.items():
            part.to(device)
