"""The suite's tasks, and counting a method on one of them."""

import time
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import torch

from otfs_torch.channel.scenario_file import scenario_entries
from otfs_torch.evaluation.sweep import count_missing, open_store
from otfs_torch.experiment.options import Experiment
from otfs_torch.experiment.plan import Plan
from otfs_torch.inputs.files import SHIPPED
from otfs_torch.inputs.machine import one_thread
from otfs_torch.inputs.yaml_file import read_yaml
from otfs_torch.store.counts import Store

SUITE = SHIPPED / "configs" / "suite"
REFERENCE = "no_pilot"


@cache
def version() -> str:
    """The version of the tasks and of their shipped results."""
    return read_yaml(SUITE / "tasks.yaml")["version"]


def tasks() -> dict[str, Experiment]:
    """Each task by its name, which its scenario has too."""
    found = {}
    for name, entries in read_yaml(SUITE / "tasks.yaml")["tasks"].items():
        scenario = scenario_entries(entries["scenario"]) | {"name": name}
        found[name] = Experiment.from_mapping(entries | {"scenario": [scenario], "suite": True})
    return found


def count_task(task: Experiment, team: Any, folder: Path | None, label: str | None, shown: bool) -> Store:
    """Count the task's one method of this `label`, or all, into what any `folder` holds of the task already."""
    plan = Plan(task, only=label)
    store = team.broadcast(open_store(folder, plan))
    store.folder = folder if team.is_global_zero else None
    count_missing(team, store, plan.points, store.save, shown)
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


def with_methods(task: Experiment, asked: Experiment) -> Experiment:
    """The task for the methods, checkpoints and machine of `asked`."""
    return replace(task, **{key: getattr(asked, key) for key in ("methods", "ckpt", "device", "memory_gb")})
