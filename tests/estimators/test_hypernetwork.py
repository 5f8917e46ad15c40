"""The one network of `unfolded_ep`: where it is used, and that older weights keep their meaning."""

import shutil

import pytest
import torch

import otfs_torch as otfs
from otfs_torch.training.data import TrainingData
from tests.reference import ROOT

pytestmark = pytest.mark.filterwarnings("ignore:.*(training range|untrained)")
RELEASE_3 = ROOT / "tests" / "formats" / "v3" / "release"
TINY = {"base": "siso", "delay_bins": 16, "doppler_bins": 8}
REGIMES = {"streams": (TINY | {"antennas": 2, "tx_antennas": 2}, 4), "whole_taps": ("small", 4), "densest": (TINY, 256)}


def first_steps(method, regime, checkpoint=None):
    scenario, qam = REGIMES[regime]
    link = otfs.load_method(method, scenario, qam=qam, checkpoint=checkpoint)
    with torch.no_grad():
        return next(link.estimator.each_estimate(link.simulate(2, 25.0).observation))[1]["error"]


@pytest.mark.parametrize("regime", REGIMES)
def test_weights_move_the_constants_only_in_a_regime_that_they_have_met(regime):
    assert (first_steps("unfolded_ep", regime) != 1).all()
    assert (first_steps("unfolded_ep", regime, RELEASE_3 / "unfolded_ep_last.ckpt") == 1).all()


def test_a_training_of_release_3_resumes(workdir):
    (workdir / "run").mkdir()
    shutil.copy(RELEASE_3 / "unfolded_ep_last.ckpt", "run/last.ckpt")
    otfs.train(ckpt_path="run/last.ckpt", max_steps=3, limit_test_batches=0, limit_val_batches=0)
    assert torch.load("run/last.ckpt")["global_step"] == 3


def test_streams_share_the_batch_and_never_outnumber_the_antennas():
    data = TrainingData(batch_size=4, grids=("32x8",), antennas=(2,), streams=(4,))
    link, frames = data.batch("unfolded_ep", "training/0/0", torch.device("cpu"))
    assert (link.scenario.grid.streams, len(frames)) == (2, 2)
