"""Files of each released format. Never edit or remake them: add a folder for a new format."""

import csv
import json
import shutil
from pathlib import Path

import pytest
import torch

from otfs_torch.cli.train import main as train
from otfs_torch.cli.train_options import parse

VERSIONS = sorted(Path(__file__).parent.glob("v*"))
pytestmark = [pytest.mark.parametrize("stored", VERSIONS, ids=lambda path: path.name)]


def read(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def test_an_export_and_a_checkpoint_still_mean_the_same(stored, evaluate):
    rows = evaluate("--methods cross_mf --capture", stored / "export.npz", "--ckpt", stored / "training" / "last.ckpt")
    for row, then in zip(rows, read(stored / "export_results.csv"), strict=True):
        assert int(row["bit_errors"]) == pytest.approx(int(then["bit_errors"]), abs=2)
        assert float(row["nmse_db"]) == pytest.approx(float(then["nmse_db"]), abs=0.05)


def test_a_training_run_resumes(stored, workdir):
    shutil.copytree(stored / "training", "run")
    assert parse(["--config", "run/config.yaml"])[0].data.grids == ("16x8",)
    train(["--ckpt_path", "run/last.ckpt", "--trainer.max_steps", "32", "--device", "cpu"])
    assert torch.load("run/last.ckpt")["global_step"] == 32


def test_an_evaluation_resumes_from_its_counts(stored, evaluate):
    shutil.copytree(stored / "evaluation", "run")
    state = json.loads(Path("run/state.json").read_text())
    state["tallies"].popitem()
    Path("run/state.json").write_text(json.dumps(state | {"finished": False}))
    *kept, recounted = zip(
        evaluate("--config run/config.yaml", out="run"), read(stored / "evaluation" / "results.csv"), strict=True
    )
    assert all(row[key] == then[key] for row, then in kept for key in ("method", "frames", "bit_errors", "nmse_db"))
    assert float(recounted[1]["ber_low"]) <= float(recounted[0]["ber"]) < float(recounted[1]["ber_high"])
