"""`otfs.evaluate`, which `eval.py` calls too."""

import multiprocessing
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from otfs_torch.benchmark.evaluation import capture_run, merge, radio_run, sensing_run, sweep, transmit_run
from otfs_torch.benchmark.evaluation.kinds import Output
from otfs_torch.benchmark.evaluation.results import Results
from otfs_torch.benchmark.planning.options import LEVELS, Experiment, read_experiment
from otfs_torch.benchmark.suite import suite
from otfs_torch.inputs.settings import tidy_keys
from otfs_torch.link.catalogue.naming import Method
from otfs_torch.phy.block import keeping_modes
from otfs_torch.runtime.machine import choose_accelerator, one_thread

KINDS = (
    merge.MERGE,
    suite.SUITE_RUN,
    sensing_run.SENSE_RECORDING,
    sensing_run.SENSE,
    transmit_run.TRANSMIT,
    radio_run.RADIO,
    capture_run.CAPTURE,
)

# A setting replaces these of an earlier config too, or else one of the two would do nothing.
_REPLACES = {
    **dict.fromkeys(("max_frames", "tolerance"), ("frames",)),
    "frames": ("max_frames", "tolerance"),
    **dict.fromkeys(("snr", "ebn0"), (*LEVELS, "pilot_snr")),
    **{"data_snr": LEVELS, "pdr": ("pilot_snr",), "pilot_snr": ("pdr",)},
    **{"adapt": ("qam", "code_rate"), "code_rate": ("adapt",)},
}

Configs = str | Path | Sequence[str | Path] | None


def evaluate(methods: Any = None, scenario: Any = None, *, config: Configs = None, **options: Any) -> Results:
    """Compare methods on the same bits, channels and noise. Nothing is written without `out`.

    Args:
        methods: a name, an `Estimator`, a `Detector` or a `Method`; or a list of them.
        scenario: a name, a file, a mapping of keys, a `Scenario` or a `Channel`; one, or a list.
        config: a YAML file of options, under those given here; or a list, in which later ones win.
        options: those of `eval.py`, such as `snr="0:5:20"`, `qam=[4, 16]`, `frames=200`, `set={"antennas": [1, 2]}`,
            `ckpt=path`, `against="cross_mf"`, `metrics={"name": function}` and `out="runs/mine"`.
            Its `--from` is `from_runs`.

    Returns:
        The `Results`. A row whose assumptions fail has a `warning`, which is raised as an `AssumptionWarning` too.
        Under torchrun or srun, only the first process gets them, and the others `None`.

    >>> [row["bit_errors"] for row in evaluate("no_pilot", snr=[5], frames=4).rows]
    [0]
    """
    experiment = with_config({"methods": methods, "scenario": scenario} | options, config)
    return run_experiment(experiment)  # type: ignore[return-value]


def with_config(options: dict[str, Any], config: Configs) -> Experiment:
    """The experiment of any configs, in their order, with `options` on top."""
    configs = [config] if isinstance(config, str | Path) else config or []
    entries: dict[str, Any] = {}
    for layer in (*(read_experiment(str(name)) for name in configs), tidy_keys(options)):
        given = {key: value for key, value in layer.items() if value is not None}
        replaced = {name for key in given for name in _REPLACES.get(key, ())}
        for key in ("set", "metrics"):
            if entries.get(key) and key in given:
                earlier, later = (getattr(Experiment.from_mapping({key: x[key]}), key) for x in (entries, given))
                given[key] = earlier | later
        entries = {key: value for key, value in entries.items() if key not in replaced} | given
    return Experiment.from_mapping(entries)


def run_experiment(experiment: Experiment, as_command: bool = False) -> Results | None:
    """Run the first of the `KINDS` that it asks for, or else a sweep."""
    kind = next((kind for kind in KINDS if kind.is_asked(experiment)), sweep.SWEEP)
    kind.check(experiment)
    experiment = replace(experiment, device=choose_accelerator(experiment.device))
    # In someone's pool the cores are taken already, and torch's threads may not have survived the fork.
    threads = one_thread() if multiprocessing.parent_process() else nullcontext()
    with _leaving_no_trace(experiment), threads, Output(kind, experiment.out, as_command) as output:
        output.open()
        results = kind.run(experiment, output)
    if results is not None:
        results.warn()
    return results


@contextmanager
def _leaving_no_trace(experiment: Experiment) -> Iterator[None]:
    """The caller's global generators stay as they were, and so do their modules' modes and devices."""
    methods = [method for method in experiment.methods or () if isinstance(method, Method)]
    given = [*(experiment.methods or ()), experiment.detector, *(x for method in methods for x in method.users_parts)]
    parts = [part for part in given if isinstance(part, nn.Module)]
    devices = {part: tensor.device for part in parts for tensor in (*part.parameters(), *part.buffers())}
    try:
        gpus = range(torch.cuda.device_count()) if experiment.device == "cuda" else []
        with keeping_modes(*parts), torch.random.fork_rng(gpus):
            yield
    finally:
        for part, device in devices.items():
            part.to(device)
