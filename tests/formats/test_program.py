"""What each released commit computed and stored, in v*/release. Never edit or remake those files."""

import csv
import json
import runpy
import shutil
from pathlib import Path

import pytest
import torch
from otfs_torch.receivers.detectors.core.slots import SlotSystem

import otfs_torch as otfs
from tests.helpers import scores
from tests.reference import EXAMPLE

FIRST, SECOND, THIRD = (Path(__file__).parent / version / "release" for version in ("v1", "v2", "v3"))
each_release = pytest.mark.parametrize("release", [FIRST, SECOND, THIRD], ids=lambda path: path.parent.name)
pytestmark = pytest.mark.filterwarnings("ignore")


def read(path):
    with path.open() as file:
        return list(csv.DictReader(file))


@each_release
def test_a_released_program_gives_the_same_results(release):
    measured = runpy.run_path(str(release / "program.py"))["measure"]()
    released = json.loads((release / "program.json").read_text())
    assert measured.keys() == released.keys()
    for name, then in released.items():
        now = measured[name]
        # A receiver may get better. What is sent, and the frames that a seed names, may not change.
        slack = 1 / then["bits"] if "unfolded_ep" in name and "bits" in then else 1e-4  # its fit was corrected
        for score in {"ber", "nmse"} & then.keys():
            assert now.pop(score) <= then.pop(score) * 1.02 + slack, (name, score)
        assert now.keys() == then.keys()
        for key, value in then.items():
            assert now[key] == (pytest.approx(value, rel=1e-3, abs=0.02) if isinstance(value, float) else value), name


@each_release
def test_a_finished_run_opens_unchanged(release, evaluate):
    shutil.copytree(release / "run", "run")
    assert evaluate("--config run/config.yaml", out="run") == read(release / "run" / "results.csv")
    for path in (release / "run").iterdir():
        assert Path("run", path.name).read_bytes() == path.read_bytes()


def test_a_run_of_the_second_release_grows_and_keeps_its_counts(evaluate, counted):
    shutil.copytree(SECOND / "run", "run")
    rows = evaluate("--config run/config.yaml --methods sbl,ofdm,no_pilot,matched_bound", out="run")
    kept = [row for row in rows if row["method"] != "matched_bound"]
    for row, then in zip(kept, read(SECOND / "run" / "results.csv"), strict=True):
        assert then.items() <= row.items()
    assert len(rows) == 16 and {method for method, *_ in counted} == {"matched_bound"}


@pytest.mark.parametrize(
    ("release", "flags"),
    [
        (FIRST, []),
        (SECOND, ["--methods", "unfolded_ep:waveform=dft_s_ofdm", "--ckpt", SECOND / "unfolded_ep.ckpt"]),
        (THIRD, []),
    ],
)
def test_a_matlab_export_gives_its_counts_back(release, flags, evaluate):
    rows = evaluate("--capture", release / "export.mat", *flags)
    for row, then in zip(rows, read(release / "export_results.csv"), strict=True):
        if release != FIRST:  # unfolded_ep, which may get better
            assert int(row["bit_errors"]) <= int(then["bit_errors"]) * 1.02
            continue
        assert int(row["bit_errors"]) == pytest.approx(int(then["bit_errors"]), abs=1)
        assert float(row["nmse_db"]) == pytest.approx(float(then["nmse_db"]), abs=0.05)


def test_a_checkpoint_of_a_users_class_loads():
    link = otfs.load_method(EXAMPLE, checkpoint=FIRST / "example.ckpt")
    assert 0 < abs(link.estimator.log_sharpness.item() - 3) < 0.02
    link = otfs.load_method("custom_detector.py:Example", "siso", checkpoint=SECOND / "detector.ckpt")
    assert link.detection.constants[0].tolist() == pytest.approx([0.5045, 0, 0.0961], abs=1e-4)


def test_the_slot_wise_system_of_the_second_release_is_right_or_refused():
    frames = otfs.load_method("no_pilot", "siso").simulate(2, 60.0)
    system = SlotSystem(frames.observation, frames.paths)
    assert (system(torch.fft.fft(frames.sent, norm="ortho")) - system.received).abs().max() < 0.03
    frames = otfs.load_method("no_pilot:frame=rcp", "siso").simulate(2, 60.0)
    with pytest.raises(otfs.InputError, match="frame=cp"):
        SlotSystem(frames.observation, frames.paths)


def test_an_adapted_run_of_the_third_release_opens_and_grows(evaluate, counted):
    shutil.copytree(THIRD / "adapted", "run")
    rows = evaluate("--config run/config.yaml --methods ofdm,no_pilot,matched_bound", out="run")
    for row, then in zip(rows, read(THIRD / "adapted" / "results.csv"), strict=False):
        assert then.items() <= row.items()
    assert len(rows) == 3 and {method for method, *_ in counted} == {"matched_bound"}


@pytest.mark.parametrize("name", ["profile_net.ckpt", "unfolded_ep.ckpt", "waveform.ckpt"])
def test_a_checkpoint_of_the_third_release_means_the_same(name):
    then = json.loads((THIRD / "checkpoints.json").read_text())[name]
    link = otfs.load_method(then["method"], then["scenario"], checkpoint=THIRD / name)
    assert sum(x.double().abs().sum().item() for x in link.parameters()) == pytest.approx(then["weights"])
    ber, nmse_db = scores(then["method"], then["snr_db"], 16, then["scenario"], 4, checkpoint=THIRD / name)
    assert ber <= then["ber"] * 1.02 + 1e-4
    assert 10 ** (nmse_db / 10) <= then["nmse"] * 1.02 + 1e-6


def test_a_transmission_of_the_third_release_is_still_received(evaluate):
    flags = "--capture", THIRD / "heard.cf32", "--sent", THIRD / "sent.sigmf-meta"
    (row,), (then,) = evaluate("--sample-rate 720000", *flags), read(THIRD / "heard_results.csv")
    assert row["frames"] == then["frames"]
    assert 0 < int(row["bit_errors"]) <= int(then["bit_errors"]) * 1.1
