"""Modules keep importing under the names that a release gave them."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_PREFIX = "otfs_torch."
_GONE = "benchmark"  # a package whose modules went to several others
MOVED = {
    "benchmark.bounds": "metrics.cramer_rao",
    "benchmark.capture": "evaluation.recorded",
    "benchmark.capture_file": "captures.reader",
    "benchmark.export": "captures.export",
    "benchmark.metrics": "metrics.scores",
    "benchmark.references": "metrics.sent_frames",
    **{f"benchmark.{x}": f"metrics.{x}" for x in ("intervals", "leaderboard", "published", "results", "tally")},
    **{f"benchmark.{x}": f"evaluation.{x}" for x in ("entrants", "experiment", "folder", "plan", "runner", "workers")},
    "channel.doa": "frontend.doa",
    "channel.models.base": "channel.models.common",
    "channel.models.file": "channel.models.path_table",
    "channel.observation": "frontend.observation",
    "channel.propagation": "link.propagation",
    "cli.evaluation": "evaluation.sweep",
    "detectors.matched": "detectors.core.matched",
    **{f"estimators.{x}": f"estimators.parts.{x}" for x in ("ambiguity", "atoms", "cancelling", "networks")},
    "inputs.arrays": "inputs.array_file",
    "inputs.table": "inputs.csv_file",
    "link.decoding": "captures.decoding",
    "link.plugins": "inputs.plugins",
    "link.samples": "frontend.samples",
    "report.outputs": "evaluation.outputs",
    "report.tables": "report.text",
}


class MovedModules(MetaPathFinder, Loader):
    """Answers an old name with the very module that has the new one."""

    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        if name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in (*MOVED, _GONE):
            return ModuleSpec(name, self, is_package=name == _PREFIX + _GONE)
        return None

    def exec_module(self, module: ModuleType) -> None:
        if new := MOVED.get(module.__name__.removeprefix(_PREFIX)):
            sys.modules[module.__name__] = importlib.import_module(_PREFIX + new)
