import ast
import re

from tests.reference import ROOT

LAYERS = ["inputs", "phy", "channel", "detectors", "estimators", "link", "training", "benchmark", "report", "cli"]


def test_imports_run_one_way():
    assert {path.parent.name for path in (ROOT / "otfs_torch").glob("*/__init__.py")} == set(LAYERS)
    for rank, layer in enumerate(LAYERS):
        for path in (ROOT / "otfs_torch" / layer).rglob("*.py"):
            imports = [
                node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Import | ast.ImportFrom)
            ]
            used = set(re.findall(r"(?:otfs_torch\.?|from \.)(\w*)", " ".join(map(ast.unparse, imports))))
            assert used <= set(LAYERS[: rank + 1]), path
