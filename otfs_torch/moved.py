"""Modules keep importing under the names that a release gave them."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_PREFIX = "otfs_torch."
_GONE = "benchmark", "estimators.parts"  # packages whose modules went to several others
MOVED = {
    "benchmark.bounds": "metrics.cramer_rao",
    "benchmark.capture": "evaluation.capture_run",
    "benchmark.capture_file": "captures.reader",
    "benchmark.entrants": "experiment.compared_methods",
    "benchmark.experiment": "experiment.options",
    "benchmark.export": "captures.export",
    "benchmark.folder": "store.counts",
    "benchmark.intervals": "metrics.intervals",
    "benchmark.leaderboard": "metrics.leaderboard",
    "benchmark.metrics": "metrics.scores",
    "benchmark.plan": "experiment.plan",
    "benchmark.published": "metrics.published",
    "benchmark.references": "metrics.sent_frames",
    "benchmark.results": "metrics.rows",
    "benchmark.runner": "counting.runner",
    "benchmark.tally": "metrics.tally",
    "benchmark.workers": "counting.workers",
    "channel.doa": "frontend.doa",
    "channel.models.base": "channel.models.common",
    "channel.models.file": "channel.models.path_table",
    "channel.observation": "frontend.observation",
    "channel.propagation": "link.propagation",
    "cli.evaluation": "evaluation.sweep",
    "detectors.matched": "detectors.core.matched",
    "estimators.ambiguity": "estimators.per_beam.ambiguity",
    "estimators.atoms": "estimators.sparse.atoms",
    "estimators.cancelling": "estimators.per_beam.cancelling",
    "estimators.parts.ambiguity": "estimators.per_beam.ambiguity",
    "estimators.parts.atoms": "estimators.sparse.atoms",
    "estimators.parts.beams": "frontend.beams",
    "estimators.parts.blind": "estimators.bayesian.layers",
    "estimators.parts.cancelling": "estimators.per_beam.cancelling",
    "estimators.parts.dictionary": "estimators.sparse.dictionary",
    "estimators.parts.networks": "estimators.networks",
    "estimators.parts.prior": "estimators.bayesian.prior",
    "estimators.parts.safe_start": "estimators.bayesian.safe_start",
    "estimators.parts.scoring": "estimators.bayesian.scoring",
    "estimators.parts.sparse": "estimators.sparse.passes",
    "estimators.parts.tuning": "estimators.bayesian.constants",
    "estimators.parts.window": "channel.window",
    "evaluation.api": "api",
    "evaluation.config": "experiment.config",
    "evaluation.corrections": "store.corrections",
    "evaluation.earlier": "evaluation.recounting",
    "evaluation.entrants": "experiment.compared_methods",
    "evaluation.experiment": "experiment.options",
    "evaluation.folder": "store.counts",
    "evaluation.outcome": "evaluation.results",
    "evaluation.outputs": "evaluation.report_files",
    "evaluation.plan": "experiment.plan",
    "evaluation.recorded": "evaluation.capture_run",
    "evaluation.runner": "counting.runner",
    "evaluation.standings": "suite.rankings",
    "evaluation.suite": "suite.suite",
    "evaluation.tasks": "suite.tasks",
    "evaluation.team": "counting.processes",
    "evaluation.workers": "counting.workers",
    "evaluation.yardstick": "counting.row_warnings",
    "inputs.arrays": "inputs.array_file",
    "inputs.table": "inputs.csv_file",
    "link.checkpoint": "checkpoints.reading",
    "link.decoding": "captures.decoding",
    "link.methods": "methods.loading",
    "link.plugins": "inputs.plugins",
    "link.presets": "methods.presets",
    "link.samples": "frontend.samples",
    "link.sources": "methods.sources",
    "link.spec": "methods.naming",
    "link.weights": "methods.weights",
    "metrics.results": "metrics.rows",
    "report.outputs": "evaluation.report_files",
    "report.tables": "report.text",
}


class MovedModules(MetaPathFinder, Loader):
    """Answers an old name with the very module that has the new one."""

    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        if name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in (*MOVED, *_GONE):
            return ModuleSpec(name, self, is_package=name.removeprefix(_PREFIX) in _GONE)
        return None

    def exec_module(self, module: ModuleType) -> None:
        if new := MOVED.get(module.__name__.removeprefix(_PREFIX)):
            sys.modules[module.__name__] = importlib.import_module(_PREFIX + new)
