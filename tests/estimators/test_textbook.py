"""The textbook channel's baselines, against their closed forms and each other."""

import math

import numpy as np
import pytest
import torch

import otfs_torch as otfs
from otfs_torch.estimators.unfolded_ep import UnfoldedEp
from tests import reference
from tests.helpers import gaussian, received, scores

pytestmark = pytest.mark.filterwarnings("ignore:.*training range")


@torch.no_grad()
def nmse_db(method, pilot_snr_db, scenario="taps", frames=256):
    """With the data's SNR at 10 dB."""
    link = otfs.load_method(method, scenario, detector="mrc")
    link = link.at_pdr(pilot_snr_db - 10 - 10 * math.log10(link.transmitter.data_bins))
    batch = link.simulate(frames, 10 - 10 * math.log10(link.transmitter.symbol_energy), seed=1)
    return 10 * math.log10(otfs.nmse(received(link, batch).paths, batch.paths))


@pytest.mark.parametrize("options", ["", ":frame=cp", ":frame=zp", ":waveform=afdm"])
def test_ls_and_the_oracle_meet_their_closed_forms(options):
    assert nmse_db(f"ls{options}", 30) == pytest.approx(10 * math.log10(49 / 1000), abs=0.4)
    assert nmse_db(f"oracle{options}", 30) == pytest.approx(10 * math.log10(4 / 1004), abs=0.4)


def test_the_oracle_and_lmmse_use_the_mean_powers():
    scenario = otfs.load_scenario("taps", channel={"kind": "taps", "delays": [0, 2], "powers_db": [0, -20]})
    powers = np.array([100, 1]) / 101
    assert nmse_db("oracle", 15, scenario) == pytest.approx(10 * np.log10(np.sum(1 / (31.6 + 1 / powers))), abs=0.4)
    expected = 10 * np.log10(np.sum(7 / (31.6 + 7 / powers)))  # each delay has seven Dopplers to choose from
    assert expected - 1 < nmse_db("lmmse_ce", 15, scenario) < expected + 0.2  # it also sees the received power


@pytest.mark.parametrize("pilot_snr_db", [30, 40])
def test_sparse_estimators_that_are_told_of_whole_taps_come_near_the_oracle(pilot_snr_db):
    oracle = nmse_db("oracle", pilot_snr_db)
    better, other = sorted(nmse_db(method, pilot_snr_db) - oracle for method in ("sbl", "omp"))
    assert 0 < better < 1 and other < 2 and nmse_db("denoiser", pilot_snr_db) - oracle < 3


@pytest.mark.parametrize(
    "method", ["sbl", "unfolded_ep", "joint", "cnn", "ofdm_ici", "iterative", "cross_mf", "embedded"]
)
def test_every_receiver_uses_whole_bins_unless_they_are_hidden(method):
    keys = {"base": "whole_bins", "delay_bins": 32, "antennas": 16}
    told, hidden = (scores(method, 0, 4, keys | {"search": {"whole_bins": x}})[1] for x in (True, False))
    link = otfs.load_method(method, keys)
    paths = link.estimate(link.simulate(1, 0.0).observation)
    assert told < hidden and not (paths.delay % 1).any() and not (paths.doppler % 1).any()


def test_the_denoiser_starts_as_ls_and_beats_it_on_fractional_paths():
    plain, untrained, trained = (scores(x, 10, 8, "siso")[1] for x in ("ls", "denoiser:trained=false", "denoiser"))
    assert untrained == pytest.approx(plain, abs=0.01) and trained < plain - 2


def test_statistics_beat_sparsity_at_a_low_snr():
    sbl, linear, oracle = (scores(x, 5, 16, "tdl_c", detector="mrc")[1] for x in ("sbl", "lmmse_ce", "oracle"))
    assert oracle < linear < sbl - 0.5


def test_oamp_net_has_the_dense_equations_of_its_source():
    link = otfs.load_method("oamp_net:trained=false:layers=1", "small").double()
    link.detection.offsets.data += torch.tensor([0.2, -0.3, 0, 0])
    frames, Z = link.simulate(1, 0.0), reference.inverse_zak(16, 16)
    H, y = reference.channel(frames.paths) @ Z, frames.observation.samples.numpy().ravel()
    W = np.linalg.solve(H.conj().T @ H + np.eye(256), H.conj().T)
    W *= 256 / np.trace(W @ H).real
    variance = (np.linalg.norm(np.eye(256) - 0.7 * W @ H) ** 2 + 0.49 * np.linalg.norm(W) ** 2) / 256
    with torch.no_grad():
        symbols, found = link.detection(frames.observation, frames.paths)
    assert np.linalg.norm(symbols[0].numpy() - 1.2 * W @ y) < 0.1 * np.linalg.norm(W @ y)
    assert found.item() == pytest.approx(variance, 0.1)


def test_oamp_net_gains_from_its_training_and_beats_lmmse():
    trained, plain, linear = (scores(x, 10, 48, "small")[0] for x in ("oamp_net", "oamp_net:trained=false", "lmmse"))
    assert trained <= plain < linear


def test_bpsk_meets_its_closed_form_on_flat_rayleigh_fading():
    flat = {"base": "taps", "delay_bins": 4, "doppler_bins": 4, "channel": {"delays": [0], "dopplers": [0]}}
    link = otfs.load_method("no_pilot", flat, qam="bpsk")
    frames = link.simulate(8000, 5.0)
    result, sent = received(link, frames), otfs.zak(frames.sent).flatten(1)
    assert torch.allclose(sent, (1 - 2 * frames.bits) * (1 + 1j) / 2**0.5, atol=1e-6)
    assert otfs.ber(result.bits, frames.bits) == pytest.approx((1 - (3.162 / 4.162) ** 0.5) / 2, rel=0.05)


def test_the_llrs_of_bpsk_predict_its_errors():
    """On a frame that is large enough to show its noise level. On a tiny one they are cautious."""
    flat = {"base": "taps", "delay_bins": 16, "doppler_bins": 16, "channel": {"delays": [0], "dopplers": [0]}}
    link = otfs.load_method("no_pilot", flat, qam="bpsk")
    result = received(link, frames := link.simulate(300, 5.0))
    assert torch.sigmoid(-result.llr.abs()).mean() == pytest.approx(float(otfs.ber(result.bits, frames.bits)), rel=0.1)


@pytest.mark.parametrize("method", ["unfolded_ep:turbo=1", "sbl:detector=mp", "mrc_iter", "ofdm_ici", "oamp_net"])
def test_bpsk_is_decoded(method):
    link = otfs.load_method(method, "taps", qam=2, code_rate=0.5)
    frames = link.simulate(2, 12.0)
    assert torch.equal(received(link, frames).payload, frames.payload)


@pytest.mark.parametrize("method", ["ls", "lmmse_ce", "omp", "sbl", "oracle", "unfolded_ep"])
def test_a_pilot_of_your_own_goes_under_a_built_in_estimator(method):
    pilot = gaussian(16, 16)
    link = otfs.load_method(otfs.Method(method, pilot=pilot, pdr_db=3), "small")
    frames = link.simulate(4, 20.0)
    assert torch.allclose(link.transmitter.pilot.sgn(), pilot.sgn().cfloat(), atol=1e-5)
    assert otfs.nmse(received(link, frames).paths, frames.paths) < (0.2 if method == "ls" else 0.02)


def test_unfolded_ep_loses_no_frame_on_a_small_grid_and_released_pilots_stay():
    assert scores("unfolded_ep", 20, 48, "small")[0] < 1e-4
    little = {"base": "siso", "delay_bins": 16}
    defaults = [otfs.load_method(f"unfolded_ep:frame={x}", little).transmitter.pdr_db for x in ("cp", "rcp")]
    assert defaults == [-11.5, -4.5]


def test_a_scenarios_statistics_help_and_stay_in_the_checkpoint(workdir):
    estimator, scenario = UnfoldedEp(), otfs.load_scenario("tdl_c")
    plain = scores(estimator.eval(), 5, 8, scenario, detector="mrc")[1]
    estimator.learn_statistics([scenario])
    stored = otfs.save_checkpoint(estimator, "mine.ckpt")
    assert scores("unfolded_ep", 5, 8, scenario, detector="mrc", checkpoint=stored)[1] < plain - 0.5
    assert otfs.load_method("unfolded_ep").estimator.hyperprior is None
