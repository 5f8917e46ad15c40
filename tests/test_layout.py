import ast
import importlib
import re
from collections import Counter

from otfs_torch.detectors import DETECTORS
from otfs_torch.methods.presets import ESTIMATORS, REFERENCES
from otfs_torch.moved import MOVED
from otfs_torch.phy.waveforms import WAVEFORMS
from tests.reference import ROOT

LAYERS = [
    *("inputs", "phy", "channel", "frontend", "detectors", "estimators", "checkpoints", "link", "methods"),
    *("metrics", "report", "captures", "training", "store", "experiment", "counting", "evaluation", "suite"),
    *("api", "cli"),
]
PACKAGE = ROOT / "otfs_torch"


def test_imports_run_one_way():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} | {"api"} == set(LAYERS)
    for rank, layer in enumerate(LAYERS):
        for path in [*(PACKAGE / layer).rglob("*.py"), *PACKAGE.glob(f"{layer}.py")]:
            imports = [
                node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Import | ast.ImportFrom)
            ]
            used = set(re.findall(r"(?:otfs_torch\.?|from \.)(\w*)", " ".join(map(ast.unparse, imports))))
            assert used <= set(LAYERS[: rank + 1]), path


def test_the_architecture_page_lists_the_layers_in_their_order():
    assert re.findall(r"^\| `(\w+)(?:/|\.py)` ", (ROOT / "docs/architecture.md").read_text(), re.M) == LAYERS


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
    for old, new in MOVED.items():
        assert importlib.import_module(f"otfs_torch.{old}") is importlib.import_module(f"otfs_torch.{new}")
