"""Counts do not depend on what surrounds a run: the caller's settings, processes, memory and open files."""

import multiprocessing
import sys
from pathlib import Path

import pytest
import torch

import otfs_torch as otfs
from otfs_torch.benchmark.counting import runner
from otfs_torch.inputs.files import waiting_files
from otfs_torch.phy.maths import whitening
from otfs_torch.runtime import machine
from tests.helpers import SMALL, gaussian

SCENARIO = otfs.load_scenario(**SMALL)


def errors(snr, **options):
    return otfs.evaluate("no_pilot", SCENARIO, snr=snr, frames=600, seed=1, **options).rows[0]["bit_errors"]


@pytest.mark.parametrize("method", ["sbl", "unfolded_ep", "cnn", "denoiser:detector=lmmse"])
def test_autocast_changes_nothing(method):
    link = otfs.load_method(method, otfs.load_scenario("siso", delay_bins=32), qam=16)
    plain = link.receive(link.simulate(1, 30.0, seed=1).observation).llr
    with torch.autocast("cpu"):
        assert torch.equal(link.receive(link.simulate(1, 30.0, seed=1).observation).llr, plain)


def test_tf32_is_off_inside_a_link_and_back_on_after_it():
    seen = []

    class Watching(otfs.Detector):
        def forward(self, observation, paths):
            seen.append(torch.backends.cuda.matmul.allow_tf32)
            return observation.samples[:, 0].flatten(1), observation.noise_var

    link = otfs.load_method("cross_mf", SCENARIO, detector=Watching())
    torch.set_float32_matmul_precision("high")
    try:
        link.receive(link.simulate(1, 0.0).observation)
        assert seen == [False] and torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")


def test_a_factorisation_that_rounding_has_broken_gets_a_ridge():
    tall = gaussian(2, 6, 3)
    matrix = tall @ tall.mH + torch.tensor([1e-4, -1e-4])[:, None, None] * torch.eye(6)
    inverse_root, extra = whitening(matrix)
    assert extra[0] == 0 and 1e-4 < extra[1] < 2e-3
    whitened = inverse_root @ (matrix + extra[..., None] * torch.eye(6)) @ inverse_root.mH
    assert torch.allclose(whitened, torch.eye(6).to(whitened), atol=1e-6)


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_worker_of_a_pool_can_evaluate():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.map(errors, [-5]) == [errors(-5)]


def test_two_devices_become_one_where_none_can_be_forked(monkeypatch):
    alone = errors(-5)
    monkeypatch.setattr(machine, "can_fork", lambda: False)
    with pytest.warns(UserWarning, match="one process runs in place of 2"):
        assert errors(-5, devices=2) == alone


def test_a_batch_that_runs_out_of_memory_shrinks(monkeypatch):
    plenty, count_batch = errors(-5), runner.count_batch

    def tight(point, seed, frames):
        if len(frames) > 40:
            raise torch.OutOfMemoryError
        return count_batch(point, seed, frames)

    monkeypatch.setattr(runner, "count_batch", tight)
    assert errors(-5) == plenty


def test_a_table_that_is_open_elsewhere_loses_nothing(evaluate, monkeypatch):
    flags, replace = "--methods no_pilot --frames 4 --snr", Path.replace
    evaluate(flags, "-10", out="run")

    def locked(path, target):
        if Path(target).name == "results.csv":
            raise PermissionError
        return replace(path, target)

    with monkeypatch.context() as windows:
        windows.setattr(Path, "replace", locked)
        assert len(evaluate(flags, "-10,-8", out="run")) == 1
    waiting = Path("run/results.new.csv").read_text()
    Path("run/my.newest.csv").touch()
    assert [path.name for path in waiting_files(Path("run"))] == ["results.new.csv"]
    assert len(evaluate(flags, "-10,-8", out="run")) == 2
    assert Path("run/results.csv").read_text() == waiting and not Path("run/results.new.csv").exists()


@pytest.mark.parametrize("way", ["from tuning import SCALE", "def late():\n    import middle"])
def test_an_edited_helper_outdates_the_counts(workdir, monkeypatch, way):
    monkeypatch.syspath_prepend(workdir)
    for name in ("tuning", "middle"):
        monkeypatch.delitem(sys.modules, name, raising=False)
    Path("middle.py").write_text("import tuning")
    Path("tuning.py").write_text("SCALE = 1")
    Path("mine.py").write_text(f"from otfs_torch.estimators.cross_mf import CrossMF\n{way}\nclass Mine(CrossMF): ...")
    monkeypatch.setattr("otfs_torch.benchmark.evaluation.sweep.write_outputs", lambda *_: None)
    options = {"snr": -20, "frames": 2, "out": "run"}
    assert otfs.evaluate("mine.py:Mine", **options).rows == otfs.evaluate("mine.py:Mine", **options).rows
    Path("tuning.py").write_text("SCALE = 0.5")
    with pytest.raises(otfs.InputError, match="Mine"):
        otfs.evaluate("mine.py:Mine", **options)
