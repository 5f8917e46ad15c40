"""Each notebook runs from top to bottom in a real kernel, at a small size."""

import nbformat
import pytest
from nbclient import NotebookClient

from tests.reference import ROOT

SMALL = """
FRAMES, STEPS, TASKS = 2, 2, ["paper"]
from otfs_torch import Results
from otfs_torch.training import baselines as training
training.baselines_for = lambda *_: []
Results.charts = lambda self, charts=Results.charts: charts(self)[:1]
"""


@pytest.mark.parametrize("path", sorted((ROOT / "tutorials").glob("*.ipynb")), ids=lambda path: path.stem)
def test_it_runs_and_shows_its_curves(path, workdir, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    notebook = nbformat.read(path, 4)
    (parameters,) = (cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", ()))
    parameters.source = SMALL
    NotebookClient(notebook, timeout=300).execute()
    shown = notebook.cells[-1].outputs[-1].data["text/html"]
    assert "<table>" in shown and "data:image/png" in shown
