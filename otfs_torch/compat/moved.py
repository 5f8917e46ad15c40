"""Modules keep importing under the names that a release gave them."""

import importlib
import sys
from functools import partial
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

_PREFIX = "otfs_torch."
PACKAGES = {
    "checkpoints": "link.checkpoints",
    "counting": "benchmark.counting",
    "detectors": "receivers.detectors",
    "detectors.core": "receivers.detectors.core",
    "estimators.parts": "estimators",
    "evaluation": "benchmark.evaluation",
    "experiment": "benchmark.planning",
    "frontend": "receivers",
    "methods": "link.catalogue",
    "metrics": "benchmark.measures",
    "report": "benchmark.report",
    "store": "benchmark.store",
    "suite": "benchmark.suite",
}
# A module may have moved again since: `current_name` follows it.
MOVED = {
    "api": "benchmark.api",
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
    "captures.radio.segments": "inputs.segments",
    "captures.radio.sigmf_file": "inputs.sigmf_file",
    "channel.doa": "frontend.doa",
    "channel.models.base": "channel.models.common",
    "channel.models.file": "channel.models.path_table",
    "channel.observation": "frontend.observation",
    "channel.propagation": "link.propagation",
    "cli.evaluation": "evaluation.sweep",
    "detectors.matched": "detectors.core.matched",
    "estimators.ambiguity": "estimators.per_beam.ambiguity",
    "estimators.atoms": "estimators.sparse.atoms",
    "estimators.bayesian.labels": "estimators.bayesian.estimate",
    "estimators.bayesian.layers": "estimators.bayesian.loop",
    "estimators.bayesian.retries": "estimators.bayesian.restarts",
    "estimators.bayesian.scoring": "estimators.bayesian.fisher",
    "estimators.bayesian.weak_streams": "estimators.bayesian.restarts",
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
    "inputs.imports": "runtime.imports",
    "inputs.machine": "runtime.machine",
    "inputs.plugins": "runtime.plugins",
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
    "moved": "compat.moved",
    "receivers.detectors.core.slots": "compat.slots",
    "report.outputs": "evaluation.report_files",
    "report.tables": "report.text",
    "store.corrections": "compat.corrections",
    "store.migrations": "compat.migrations",
}
# Helpers that have left their module, by where that module is now. They answer once its old name is imported.
HELPERS = {
    "benchmark.measures.leaderboard": ("benchmark.measures.crossings", "Crossing"),
    "benchmark.measures.rows": ("benchmark.measures.columns", "COLUMNS"),
    "benchmark.measures.tally": (
        "benchmark.measures.terms",
        "GMI_FRAMES bit_terms channel_terms gmi_terms payload_terms",
    ),
    "estimators.bayesian.loop": ("estimators.bayesian.constants", "FEATURES"),
    "runtime.plugins": ("runtime.fingerprints", "code_of helpers_of state_of"),
}


def current_name(name: str) -> str:
    """Where a module is now. Both names are within the package."""
    package, _, module = name.rpartition(".")
    if name in MOVED:
        return current_name(MOVED[name])
    return current_name(f"{PACKAGES[package]}.{module}") if package in PACKAGES else PACKAGES.get(name, name)


def attribute_of(package: str, name: str) -> Any:
    """What `package.name` stood for: a module that has moved, or something in a package that has."""
    old = f"{package}.{name}"
    if not name.startswith("_") and MovedModules().find_spec(old):
        return importlib.import_module(old)
    if new := PACKAGES.get(package.removeprefix(_PREFIX)):
        return getattr(importlib.import_module(_PREFIX + new), name)
    raise AttributeError(f"module '{package}' has no attribute '{name}'")


class MovedModules(MetaPathFinder, Loader):
    """Answers an old module's name with the very module that has the new one, and a package's with a stand-in."""

    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        old = name.removeprefix(_PREFIX)
        if old == name or current_name(old) == old or not find_spec(_PREFIX + current_name(old)):
            return None
        return ModuleSpec(name, self, is_package=old in PACKAGES)

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.removeprefix(_PREFIX)
        if old in PACKAGES:
            vars(module)["__getattr__"] = partial(attribute_of, module.__name__)
        else:
            current = sys.modules[module.__name__] = importlib.import_module(_PREFIX + current_name(old))
            home, names = HELPERS.get(current_name(old), ("", ""))
            for name in names.split():
                vars(current).setdefault(name, getattr(importlib.import_module(_PREFIX + home), name))
