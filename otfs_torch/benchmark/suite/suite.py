"""`--suite`: the user's methods on the standing benchmark, ranked among the shipped results."""

import importlib.util
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from otfs_torch.benchmark.counting.processes import launch
from otfs_torch.benchmark.evaluation.kinds import Kind, Output
from otfs_torch.benchmark.planning.compared_methods import Entrant, gather_entrants
from otfs_torch.benchmark.planning.config import CONFIG, repeating_config
from otfs_torch.benchmark.planning.options import Experiment
from otfs_torch.benchmark.report.suite_page import CANNOT_RUN, FAILS
from otfs_torch.benchmark.store.counts import OtherExperiment, Store, read_store
from otfs_torch.benchmark.suite.rankings import Standings
from otfs_torch.benchmark.suite.tasks import REFERENCE, CannotRun, count_task, tasks, tuned, version
from otfs_torch.inputs.errors import InputError, unknown
from otfs_torch.inputs.files import write_text
from otfs_torch.inputs.yaml_file import to_yaml
from otfs_torch.link.catalogue.presets import AUTO

_OPTIONS = ("tasks", "methods", "ckpt", "pdr", "devices")


def run_suite(experiment: Experiment, output: Output) -> Standings | None:
    """Each task's counts are kept under `tasks/`, so that a suite resumes, and takes more methods later."""
    if strange := [name for name in experiment.tasks or () if name not in tasks()]:
        raise unknown("task", strange[0], tasks())
    if experiment.pdr not in (None, (AUTO,)):
        raise InputError("--suite takes only --pdr auto; give a method a PDR of its own as METHOD:pdr_db=DB")
    asked = experiment.methods or experiment.ckpt
    entrants = gather_entrants(experiment.methods or (), experiment.ckpt) if asked else []
    with_pilots = [x for x in entrants if experiment.pdr and x.method.source != REFERENCE and not x.method.senses]
    ranked = list({entrant.label: entrant for entrant in (*entrants, *map(tuned, with_pilots))}.values())
    standings = Standings(experiment)
    team = launch(experiment.device, experiment.devices, may_fork=not output.as_command)
    folder = team.broadcast(output.claim() if team.is_global_zero else None)
    if folder and team.is_global_zero:
        (folder / "tasks").mkdir(parents=True, exist_ok=True)

    for name, task in tasks().items():
        if experiment.tasks and name not in experiment.tasks:
            continue
        if task.code_rate and importlib.util.find_spec("sionna") is None:
            standings.notes.append(f"The task '{name}' is skipped: it needs the extra 'coded'.")
            warnings.warn(standings.notes[-1], stacklevel=1)
            continue
        home = folder / "tasks" / name if folder else None
        here = replace(task, device=experiment.device, memory_gb=experiment.memory_gb)
        # Sensors stay out of the links' tasks, and links out of theirs, unless the task was asked for by name.
        fitting = [entrant for entrant in ranked if experiment.tasks or entrant.method.senses == task.sense]
        own, outcomes = _count(here, fitting, team, home, output.as_command)
        standings.add(name, task, own, outcomes)
    if not team.is_global_zero:
        return None
    if folder:
        config = repeating_config(experiment, entrants)
        config["recorded"]["suite"] = version()
        write_text(
            folder / CONFIG, to_yaml({key: config[key] for key in ("suite", *_OPTIONS, "recorded") if key in config})
        )
        standings.write(folder)
    return standings


SUITE_RUN = Kind("suite", run_suite, (*_OPTIONS, "style", "memory_gb"), folder_stem="suite", goes_on_from="tasks")


def _count(
    task: Experiment, entrants: list[Entrant], team: Any, folder: Path | None, shown: bool
) -> tuple[list[Store], dict[Entrant, tuple[str, str]]]:
    """The stores that hold the user's rows, and the outcome of each method that has none."""
    stores, outcomes = [], {}
    for entrant in entrants:
        try:
            stores.append(count_task(task, team, folder, entrant, shown))
        except OtherExperiment:
            raise
        except InputError as error:
            verdict = CANNOT_RUN if isinstance(error, CannotRun) else FAILS
            outcomes[entrant] = verdict, " ".join(str(error).split())
            warnings.warn(f"{entrant.label} {verdict} the task '{task.scenario[0]['name']}': {error}", stacklevel=1)
    if folder and not stores and (folder / "state.json").exists():
        stores = [read_store(folder)]
    return stores, outcomes
