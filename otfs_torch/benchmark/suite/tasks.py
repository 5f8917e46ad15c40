"""The suite's tasks, and counting a method on one of them."""

import json
import time
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import torch

from otfs_torch.benchmark.evaluation.sweep import count_missing, open_store
from otfs_torch.benchmark.measures.sensor_ranks import TARGET_PD
from otfs_torch.benchmark.planning.compared_methods import Entrant
from otfs_torch.benchmark.planning.options import Experiment
from otfs_torch.benchmark.planning.plan import Plan
from otfs_torch.benchmark.store.counts import Store
from otfs_torch.channel.scenario_file import scenario_entries
from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError
from otfs_torch.inputs.files import SHIPPED
from otfs_torch.inputs.yaml_file import read_yaml
from otfs_torch.link.catalogue.naming import Method
from otfs_torch.link.catalogue.presets import AUTO, stored_name
from otfs_torch.runtime.machine import one_thread

SUITE = SHIPPED / "configs" / "suite"
REFERENCE = "no_pilot"
REFUSALS = "cannot_run.json"
TUNED = f":pdr_db={AUTO}"  # after a label


@cache
def version() -> str:
    """The version of the tasks and of their shipped results."""
    return read_yaml(SUITE / "tasks.yaml")["version"]


class CannotRun(InputError):
    """A method refuses a task, or its first frame."""


def tasks() -> dict[str, Experiment]:
    """Each task by its name, which its scenario has too."""
    found = {}
    for name, entries in _entries().items():
        scenario = scenario_entries(entries["scenario"]) | {"name": name}
        settings = {key: value for key, value in entries.items() if key not in ("waveform", "reference")}
        found[name] = Experiment.from_mapping(settings | {"scenario": [scenario], "suite": True})
    return found


def reference_of(name: str) -> str:
    """The method from which a task's gaps count."""
    return _entries()[name].get("reference", REFERENCE)


def goal_of(task: Experiment) -> tuple[str, float]:
    """The error rate by which a task ranks, and the value that it must reach."""
    return ("miss", 1 - TARGET_PD) if task.sense else ("bler" if task.code_rate else "ber", task.target_ber)


def refusals(name: str) -> dict[str, str]:
    """Why each built-in method that has no results on this task cannot run it."""
    path = SUITE / name / REFUSALS
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}


def tuned(entrant: Entrant) -> Entrant:
    """The same with its best PDR at each point."""
    if entrant.chooses_pdr(None):
        return entrant
    return replace(entrant, label=entrant.label + TUNED, method=Method(entrant.method, pdr_db=AUTO))


def plan_task(task: Experiment, entrant: Entrant) -> Plan:
    """The entrant's points, with the task's waveform if it has one."""
    if waveform := _entries()[task.scenario[0]["name"]].get("waveform"):
        if values.name(own := entrant.method.common.get("waveform", waveform)) != waveform:
            raise InputError(f"the task sends {waveform}, and it has the waveform {stored_name(own)}")
        entrant = replace(entrant, method=Method(entrant.method, waveform=waveform))
    return Plan(task, entrants=[entrant])


def count_task(task: Experiment, team: Any, folder: Path | None, entrant: Entrant, shown: bool) -> Store:
    """Count one method into what any `folder` holds of the task already."""
    try:
        plan = plan_task(task, entrant)
    except InputError as error:
        raise CannotRun(str(error)) from error
    store = team.broadcast(open_store(folder, plan))
    store.folder = folder if team.is_global_zero else None
    begun = False

    def begin() -> None:
        nonlocal begun
        begun = True
        store.save()

    try:
        count_missing(team, store, plan.points, begin, shown)
    except InputError as error:
        raise error if begun else CannotRun(str(error)) from error.__cause__
    for point in plan.points:
        row = store.rows[point.key]
        row.setdefault("noise_draws", row["seconds"] / row["frames"] / noise_draw_seconds(team.device))
    store.save()
    return store


@cache
def noise_draw_seconds(device: torch.device) -> float:
    """The unit of time: drawing 32 × 1024 complex noise samples, on one core or one GPU."""
    generator, times = torch.Generator(device), []
    with one_thread():
        for _ in range(15):
            began = time.perf_counter()
            torch.randn(16, 32, 1024, dtype=torch.cfloat, generator=generator, device=device)[0, 0, 0].item()
            times.append((time.perf_counter() - began) / 16)
    return sorted(times)[len(times) // 2]


@cache
def _entries() -> dict[str, dict[str, Any]]:
    return read_yaml(SUITE / "tasks.yaml")["tasks"]
