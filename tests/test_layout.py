import ast
import importlib
import re
from collections import Counter

from otfs_torch.compat.moved import MOVED
from otfs_torch.link.catalogue.presets import ESTIMATORS, REFERENCES
from otfs_torch.phy.waveforms import WAVEFORMS
from otfs_torch.receivers.detectors import DETECTORS
from tests.reference import ROOT

LAYERS = [
    *("inputs", "runtime", "phy", "impairments", "channel", "receivers", "estimators", "sensing", "link", "captures"),
    *("benchmark", "training", "cli", "compat"),
]
PARTS_OF_THE_BENCHMARK = ["measures", "report", "store", "planning", "counting", "evaluation", "suite"]
PACKAGE = ROOT / "otfs_torch"


def imported(path, under):
    nodes = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Import | ast.ImportFrom)]
    return set(re.findall(rf"(?:{under}\.?|from \.)(\w*)", " ".join(map(ast.unparse, nodes))))


def test_imports_run_one_way():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)
    for rank, layer in enumerate(LAYERS):
        for path in (PACKAGE / layer).rglob("*.py"):
            stores_runs = {"compat"} if layer == "benchmark" else set()
            assert imported(path, "otfs_torch") <= {*LAYERS[: rank + 1], *stores_runs}, path
    for rank, part in enumerate(PARTS_OF_THE_BENCHMARK):
        for path in (PACKAGE / "benchmark" / part).rglob("*.py"):
            assert imported(path, "otfs_torch.benchmark") <= set(PARTS_OF_THE_BENCHMARK[: rank + 1]), path


def test_the_architecture_page_lists_the_layers_in_their_order():
    listed = re.findall(r"^\| `([\w/]+)/` ", (ROOT / "docs/architecture.md").read_text(), re.M)
    assert listed == [*LAYERS, *(f"benchmark/{part}" for part in PARTS_OF_THE_BENCHMARK)]


def test_no_code_tests_for_a_built_in_part_by_its_class():
    parts = {kind.__name__ for kind in (ESTIMATORS | REFERENCES | DETECTORS | WAVEFORMS).values()}
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass"):
                assert not parts & set(re.findall(r"\w+", ast.unparse(node.args[1]))), path


def test_no_two_files_or_folders_share_a_name():
    paths = [path for folder in ("otfs_torch", "benchmarks") for path in (ROOT / folder).rglob("*.py")]
    paths = [path for path in paths if path.stem != path.parent.name]  # a package may hold its namesake
    names = Counter(path.parent.name if path.stem == "__init__" else path.stem for path in paths)
    assert [name for name, count in names.items() if count > 1] == []


def test_released_module_names_still_import():
    for old in (*MOVED, *(ROOT / "tests/formats/v3/release/modules.txt").read_text().split()):
        assert importlib.import_module(old if old.startswith("otfs_torch") else f"otfs_torch.{old}")
    assert importlib.import_module("otfs_torch.metrics.tally").bit_terms
