"""The fit that `unfolded_ep` and `ofdm_ici` share, and when `unfolded_ep` tries again."""

import pytest
import torch

import otfs_torch as otfs
from otfs_torch.estimators import unfolded_ep

pytestmark = pytest.mark.filterwarnings("ignore:.*training range")


@pytest.fixture
def tries(monkeypatch):
    """The number of frames in each fit."""
    sizes, fit = [], unfolded_ep.BlindFit
    monkeypatch.setattr(unfolded_ep, "BlindFit", lambda *given: sizes.append(len(given[1].samples)) or fit(*given))
    return sizes


@torch.no_grad()
def nmse_db(method, scenario, qam, snr_db, frames, **where):
    link = otfs.load_method(method, scenario, qam=qam)
    batch = link.simulate(frames, snr_db, **where)
    return float(10 * otfs.nmse(link.estimate(batch.observation), batch.paths).log10())


@pytest.mark.parametrize("method", ["unfolded_ep:retries=0", "ofdm_ici"])
def test_the_steps_do_not_overshoot_when_the_channel_changes_within_a_slot(method):
    assert nmse_db(method, {"base": "siso", "speed_kmh": 1500}, 4, 20, 12, seed=5) < -20


def test_16_qam_converges_on_coupled_slots():
    assert nmse_db("unfolded_ep:frame=rcp", "tdl_c", 16, 19, 1, seed=5, start=103) < -25


def test_distortion_costs_one_retry(tries):
    nmse_db("unfolded_ep", {"base": "siso", "amplifier_backoff_db": 3}, 16, 25, 6, seed=7)
    assert tries == [6, 6]


def test_two_tries_that_are_stuck_alike_do_not_end_the_retries(tries):
    assert nmse_db("unfolded_ep", "siso", 16, 40, 1, start=1471) < -40
    assert len(tries) > 2
