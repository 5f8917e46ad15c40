"""What commit 3cff942 computed and stored, in v1/release. Never edit or remake those files."""

import csv
import json
import runpy
import shutil
from pathlib import Path

import pytest

import otfs_torch as otfs
from tests.reference import EXAMPLE

RELEASE = Path(__file__).parent / "v1" / "release"
pytestmark = pytest.mark.filterwarnings("ignore")


def test_a_released_program_gives_the_same_results():
    measured = runpy.run_path(str(RELEASE / "program.py"))["measure"]()
    released = json.loads((RELEASE / "program.json").read_text())
    assert measured.keys() == released.keys()
    for name, then in released.items():
        now = measured[name]
        # A receiver may get better. What is sent, and the frames that a seed names, may not change.
        for score in {"ber", "nmse"} & then.keys():
            assert now.pop(score) <= then.pop(score) * 1.02 + 1e-4, (name, score)
        assert now.keys() == then.keys()
        for key, value in then.items():
            assert now[key] == (pytest.approx(value, rel=1e-3, abs=0.02) if isinstance(value, float) else value), name


def test_a_finished_run_opens_unchanged(evaluate):
    shutil.copytree(RELEASE / "run", "run")
    assert len(evaluate("--config run/config.yaml", out="run")) == 16
    for path in (RELEASE / "run").iterdir():
        assert Path("run", path.name).read_bytes() == path.read_bytes()


def test_a_matlab_export_gives_its_counts_back(evaluate):
    (row,) = evaluate("--capture", RELEASE / "export.mat")
    with (RELEASE / "export_results.csv").open() as file:
        (then,) = csv.DictReader(file)
    assert int(row["bit_errors"]) == pytest.approx(int(then["bit_errors"]), abs=1)
    assert float(row["nmse_db"]) == pytest.approx(float(then["nmse_db"]), abs=0.05)


def test_a_checkpoint_of_a_users_class_loads():
    link = otfs.load_method(EXAMPLE, checkpoint=RELEASE / "example.ckpt")
    assert 0 < abs(link.estimator.log_sharpness.item() - 3) < 0.02
