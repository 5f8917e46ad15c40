"""`--suite`: the user's methods on the standing benchmark, ranked among the shipped results."""

import importlib.util
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from otfs_torch.counting.processes import launch
from otfs_torch.experiment.compared_methods import Entrant, gather_entrants
from otfs_torch.experiment.config import CONFIG, repeating_config
from otfs_torch.experiment.options import Experiment, refuse_others
from otfs_torch.inputs.errors import InputError, unknown
from otfs_torch.inputs.files import new_folder, refuse_earlier_run, write_text
from otfs_torch.inputs.yaml_file import to_yaml
from otfs_torch.methods.presets import AUTO
from otfs_torch.report.suite_page import CANNOT_RUN, FAILS
from otfs_torch.store.counts import Store, read_store
from otfs_torch.suite.rankings import Standings
from otfs_torch.suite.tasks import REFERENCE, CannotRun, count_task, tasks, tuned, version

_APPLY = ("suite", "tasks", "methods", "ckpt", "pdr", "devices")


def run_suite(experiment: Experiment, as_command: bool) -> Standings | None:
    """Each task's counts are kept under `tasks/`, so that a suite resumes, and takes more methods later."""
    refuse_others(experiment, _APPLY, "--suite")
    if strange := [name for name in experiment.tasks or () if name not in tasks()]:
        raise unknown("task", strange[0], tasks())
    if experiment.pdr not in (None, (AUTO,)):
        raise InputError("--suite takes only --pdr auto; give a method a PDR of its own as METHOD:pdr_db=DB")
    asked = experiment.methods or experiment.ckpt
    entrants = gather_entrants(experiment.methods or (), experiment.ckpt) if asked else []
    with_pilots = [entrant for entrant in entrants if experiment.pdr and entrant.method.source != REFERENCE]
    ranked = list({entrant.label: entrant for entrant in (*entrants, *map(tuned, with_pilots))}.values())
    folder = Path(experiment.out).expanduser() if experiment.out else None
    if folder and not (folder / "tasks").is_dir():
        refuse_earlier_run(folder)
    standings = Standings(experiment)
    team = launch(experiment.device, experiment.devices, may_fork=not as_command)
    if as_command and not folder:
        folder = team.broadcast(new_folder("suite") if team.is_global_zero else None)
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
        own, outcomes = _count(here, ranked, team, home, as_command)
        standings.add(name, task, own, outcomes)
    if not team.is_global_zero:
        return None
    if folder:
        config = repeating_config(experiment, entrants)
        config["recorded"]["suite"] = version()
        write_text(folder / CONFIG, to_yaml({key: config[key] for key in (*_APPLY, "recorded") if key in config}))
        standings.write(folder)
    return standings


def _count(
    task: Experiment, entrants: list[Entrant], team: Any, folder: Path | None, shown: bool
) -> tuple[list[Store], dict[Entrant, str]]:
    """The stores that hold the user's rows, and the outcome of each method that has none."""
    stores, outcomes = [], {}
    for entrant in entrants:
        try:
            stores.append(count_task(task, team, folder, entrant, shown))
        except InputError as error:
            if "holds a different experiment" in str(error):
                raise
            verdict = CANNOT_RUN if isinstance(error, CannotRun) else FAILS
            outcomes[entrant] = f"{verdict}: {' '.join(str(error).split())}"
            warnings.warn(f"{entrant.label} {verdict} the task '{task.scenario[0]['name']}': {error}", stacklevel=1)
    if folder and not stores and (folder / "state.json").exists():
        stores = [read_store(folder)]
    return stores, outcomes
