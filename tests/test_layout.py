import ast
import importlib
import re
from collections import Counter

from otfs_torch.moved import MOVED
from tests.reference import ROOT

LAYERS = [
    *("inputs", "phy", "channel", "frontend", "detectors", "estimators", "link"),
    *("metrics", "report", "captures", "training", "evaluation", "cli"),
]


def test_imports_run_one_way():
    assert {path.parent.name for path in (ROOT / "otfs_torch").glob("*/__init__.py")} == set(LAYERS)
    for rank, layer in enumerate(LAYERS):
        for path in (ROOT / "otfs_torch" / layer).rglob("*.py"):
            imports = [
                node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Import | ast.ImportFrom)
            ]
            used = set(re.findall(r"(?:otfs_torch\.?|from \.)(\w*)", " ".join(map(ast.unparse, imports))))
            assert used <= set(LAYERS[: rank + 1]), path


def test_no_two_files_or_folders_share_a_name():
    paths = [path for folder in ("otfs_torch", "benchmarks") for path in (ROOT / folder).rglob("*.py")]
    paths = [path for path in paths if path.stem != path.parent.name]  # a package may hold its namesake
    names = Counter(path.parent.name if path.stem == "__init__" else path.stem for path in paths)
    assert [name for name, count in names.items() if count > 1] == []


def test_released_module_names_still_import():
    for old, new in MOVED.items():
        assert importlib.import_module(f"otfs_torch.{old}") is importlib.import_module(f"otfs_torch.{new}")
