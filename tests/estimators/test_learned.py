"""The shipped weights keep their promises, on fewer frames than the docs' figures."""

import math
import random

import pytest
import torch

import otfs_torch as otfs
from tests.helpers import scores


@pytest.mark.parametrize(
    ("learned", "classical"),
    [
        ("profile_net:trained=false", "cross_mf"),
        ("profile_net:heads=false", "cross_mf"),
        ("unfolded:trained=false", "iterative:passes=4"),
    ],
)
def test_untrained_is_the_classical_algorithm(learned, classical):
    assert scores(learned, 0, 8, qam=16) == scores(classical, 0, 8, qam=16)


def test_profile_net_beats_the_matched_filter():
    (ber, nmse), (plain_ber, plain_nmse) = (scores(m, 5, 500, qam=16) for m in ("profile_net", "cross_mf"))
    assert nmse < plain_nmse - 1
    assert ber < 0.75 * plain_ber


@pytest.mark.parametrize(("qam", "snr_db"), [(4, -7.5), (16, 0)])
def test_unfolded_reaches_both_bounds(qam, snr_db):
    ber, nmse = scores("unfolded", snr_db, 200, qam=qam)
    assert ber < 1.1 * scores("perfect_csi", snr_db, 200, qam=qam)[0]
    assert nmse < 10 * math.log10(2 * 4 / (32 * 1024)) - snr_db + 1.5


def test_training_buys_3_db():
    gains = [
        scores("iterative:passes=4", snr, 200, qam=16)[1] - scores("unfolded", snr, 200, qam=16)[1]
        for snr in (-5, -2.5, 0, 2.5)
    ]
    assert sum(gains) / 4 > 3


def test_the_chirp_costs_almost_nothing_and_has_no_floor():
    assert scores("unfolded_chirp", 0, 200, qam=16)[0] < 1.3 * scores("no_pilot", 0, 200, qam=16)[0]
    assert scores("unfolded_chirp", 10, 400, qam=16)[0] < 1e-4


@pytest.mark.parametrize(
    "change",
    [
        {"delay_bins": 128, "doppler_bins": 32},
        {"delay_bins": 47, "doppler_bins": 13, "subcarriers": "centred"},
        {"antennas": 16},
        {"speed_kmh": 0},
        {"channel": {"kind": "random"}},
        {"channel": {"fading": "rayleigh"}},
        {"channel": {"angles_deg": [10, 13, -25, 24]}},
        {"doa": "estimated"},
    ],
    ids=str,
)
def test_one_checkpoint_serves_other_scenarios(change):
    ours, ideal = (scores(m, -1, 48, otfs.load_scenario(**change), qam=16)[0] for m in ("unfolded", "perfect_csi"))
    assert ours < 1.25 * ideal


def test_the_profile_heads_can_be_the_first_stage():
    assert scores("unfolded:heads=true:trained=false", -5, 32)[1] < -28


@pytest.mark.parametrize("channel", ["cdl_c", "cdl_d", "crowded"])
def test_joint_stays_within_twice_the_true_channels_errors(channel, tmp_path):
    if channel == "crowded":
        pick = random.Random(0).uniform
        rows = [
            f"{c},{pick(0, 500):.1f},{pick(-10, 0):.1f},{10 * c + pick(-2, 2):.2f}" for c in range(5) for _ in range(9)
        ]
        (tmp_path / "rays.csv").write_text("\n".join(["channel,delay_ns,power_db,angle_deg", *rows]))
        channel = {"channel": {"kind": "file", "path": str(tmp_path / "rays.csv")}}
    ours, ideal = (scores(method, -5, 24, channel)[0] for method in ("joint", "perfect_csi@joint"))
    assert ours < 2 * ideal


def test_a_checkpoint_far_from_its_range_says_so_once():
    link = otfs.load_method("unfolded")
    with pytest.warns(UserWarning, match="far outside its training range: an SNR of 60") as caught:
        for snr_db in (0.0, 60.0, -60.0):
            link.simulate(1, snr_db)
    assert len(caught) == 1


@pytest.mark.parametrize("method", ["cross_mf", "unfolded"])
def test_llrs_predict_their_own_errors(method):
    link = otfs.load_method(method, qam=16)
    frames = link.simulate(100, 2.5)
    with torch.no_grad():
        result = link.receive(frames.observation)
    confident = result.llr.abs() > 0.5
    assert torch.equal(result.llr[confident] > 0, result.bits[confident].bool())
    predicted = torch.sigmoid(-result.llr.abs()).mean().item()
    assert predicted == pytest.approx(otfs.ber(result.bits, frames.bits).item(), 0.3)
