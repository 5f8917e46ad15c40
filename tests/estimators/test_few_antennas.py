"""The estimators for any array: `embedded`, `omp`, `sbl`, `joint` and `unfolded_ep`."""

import math

import pytest
import torch

import otfs_torch as otfs
from otfs_torch.channel.window import Window
from otfs_torch.phy.papr import papr
from otfs_torch.phy.zak import to_samples, to_spectrum
from tests.helpers import gaussian, scores

pytestmark = pytest.mark.filterwarnings("ignore:.*far outside its training range")


@pytest.mark.parametrize("method", ["embedded", "omp", "sbl", "sbl:pilot=spread", "joint", "unfolded_ep"])
def test_one_antenna_is_decoded_and_does_not_get_worse_with_the_snr(method):
    (ber, nmse), (later, _) = (scores(method, snr_db, 8, "siso") for snr_db in (25, 40))
    assert ber < 5e-3 and nmse < -15
    assert later <= 1.3 * ber + 1e-3


@pytest.mark.parametrize("method", ["embedded", "omp", "sbl", "joint"])
@pytest.mark.parametrize("antennas", [1, 8])
def test_a_tiny_odd_grid_still_gives_a_channel(method, antennas):
    scenario = otfs.load_scenario("siso", delay_bins=15, doppler_bins=9, antennas=antennas)
    assert scores(method, 25, 12, scenario, qam=16)[1] < -5


@pytest.mark.parametrize("method", ["sbl", "unfolded_ep"])
@pytest.mark.parametrize("antennas", [1, 2])
def test_small_arrays_find_their_noise_level(method, antennas):
    link = otfs.load_method(method, otfs.load_scenario("siso", antennas=antennas, doa="estimated"), qam=16)
    assert 10 * math.log10(link.simulate(7, 25.0).observation.noise_var.median()) == pytest.approx(-25, abs=1.5)


@pytest.mark.parametrize("name", ["siso", "paper"])
def test_the_window_spans_any_channel_in_it(name):
    scenario = otfs.load_scenario(name, antennas=1, channel={"kind": "random", "paths": 6})
    paths, grid = otfs.load_method("no_pilot", scenario).double().simulate(2, 0.0).paths, scenario.grid
    window = Window(grid, paths.weights)
    pulses = torch.eye(64, dtype=torch.cdouble)[:, None, None].expand(-1, 2, 16, -1)
    coefficients = window.project(torch.stack([paths(pulse) for pulse in pulses]), to_spectrum(pulses)) / grid.size
    assert otfs.nmse(window.paths(coefficients), paths) < 1e-5
    frame = gaussian(2, 16, 64)
    assert torch.allclose(window.channel(coefficients)(frame[:, None]), paths(to_samples(frame)), atol=0.02)


@pytest.mark.parametrize(
    ("scenario", "snr_db", "frames"),
    [("siso", 17.5, 24), (otfs.load_scenario("tdl_c", antennas=4), 8, 6), ("cdl_d", -1, 3)],
)
def test_unfolded_ep_is_within_1_db_of_no_pilot(scenario, snr_db, frames):
    ours = scores("unfolded_ep", snr_db, frames, scenario, qam=16)[0]
    assert ours < scores("no_pilot:detector=ep", snr_db - 1, frames, scenario, qam=16)[0]


def test_training_and_retries_each_rescue_frames():
    plain, trained, retried = (
        scores(f"unfolded_ep:pdr_db=-15:{options}", 30, 24, "siso", qam=16)[0]
        for options in ("trained=false:retries=0:layers=4", "retries=0:layers=4", "layers=4")
    )
    assert retried < trained / 2 and trained < plain


def test_its_pilot_adds_no_peak():
    links = [otfs.load_method(method, "siso", qam=16) for method in ("unfolded_ep", "no_pilot")]
    ours, alone = (papr(link.simulate(200, 0.0).sent, link.scenario.grid, 4).mean() for link in links)
    assert 10 * math.log10(ours / alone) < 0.5


def test_its_llrs_predict_their_own_errors():
    link = otfs.load_method("unfolded_ep", "siso", qam=16)
    frames = link.simulate(24, 15.0)
    with torch.no_grad():
        result = link.receive(frames.observation)
    assert torch.sigmoid(-result.llr.abs()).mean().item() == pytest.approx(
        otfs.ber(result.bits, frames.bits).item(), 0.2
    )


def test_the_cnn_has_learned():
    assert scores("cnn", 15, 8, "siso")[1] < scores("cnn:trained=false", 15, 8, "siso")[1] - 4


def test_deep_fades_of_whole_taps_cost_no_more_errors_than_with_the_true_channel():
    scenario = otfs.load_scenario("siso", whole_bins=True)
    errors = []
    for method in ("unfolded_ep", "perfect_csi@unfolded_ep"):
        link = otfs.load_method(method, scenario, qam=16)
        batches = [link.simulate(1, 35.0, 443, start) for start in (190, 542, 673)]
        errors.append(sum(int((link.respond(frames).bits != frames.bits).sum()) for frames in batches))
    assert errors[0] <= errors[1]
