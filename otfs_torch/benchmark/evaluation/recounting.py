"""The points of a folder's earlier rows, built again from its config, so that outdated ones can be recounted."""

import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from otfs_torch.benchmark.planning.config import CONFIG
from otfs_torch.benchmark.planning.options import Experiment, read_experiment
from otfs_torch.benchmark.planning.plan import Plan, Point
from otfs_torch.benchmark.store.counts import Store
from otfs_torch.benchmark.store.keys import SETTINGS
from otfs_torch.inputs.errors import InputError
from otfs_torch.link.catalogue.naming import is_built_in


def earlier_entries(folder: Path) -> dict[str, Any] | None:
    """The folder's config with our own methods only: a stored run never imports code by itself."""
    with suppress(InputError, AttributeError, KeyError):
        entries: dict[str, Any] = dict.fromkeys(("methods", "detector", "ckpt")) | read_experiment(str(folder / CONFIG))
        entries |= {"metrics": None, "against": None}
        entries["methods"] = list(filter(is_built_in, entries["methods"] or ()))
        changes = Experiment(set=entries.get("set")).set or {}
        names = [entries["detector"], *(scenario.get("channel", {}).get("kind") for scenario in entries["scenario"])]
        names += [scenario.get("base") and ":" for scenario in entries["scenario"]]
        names += [*changes.get("channel.kind", ()), *changes.get("channel", ())]
        return entries if entries["methods"] and not any(":" in str(name) for name in names) else None
    return None


def with_earlier(plan: Plan, store: Store, entries: dict[str, Any] | None) -> list[Point]:
    """The plan's points, and those of the folder's other rows that can be built again, at the frames they had."""
    points = {point.key: point for point in plan.points}
    if entries is None or store.rows.keys() <= points.keys():
        return plan.points
    for checkpoints in (entries["ckpt"], None):  # a checkpoint may be gone, or of a user's class
        with suppress(InputError), warnings.catch_warnings(action="ignore"):
            settings = {"ckpt": checkpoints, "device": plan.experiment.device, "memory_gb": plan.experiment.memory_gb}
            earlier = Plan(Experiment.from_mapping(entries | settings))
            earlier.retitle(store.identity["scenario"])
            if not store.differences(earlier.identity(), (), SETTINGS):
                for point in earlier.points:
                    if point.key in store.rows and point.key not in points:
                        frames = store.rows[point.key]["frames"] if point.experiment.frames else None
                        points[point.key] = replace(point, experiment=replace(point.experiment, frames=frames))
                break
    return list(points.values())
