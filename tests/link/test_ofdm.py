"""The other waveforms, and OFDM's receivers."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import quad

import otfs_torch as otfs
from otfs_torch.receivers.detectors import DETECTORS
from tests import reference
from tests.helpers import UNCODED_ESTIMATORS, received, scores

pytestmark = pytest.mark.filterwarnings("ignore:.*far outside its training range")
SMALL = otfs.load_scenario("siso", delay_bins=15, doppler_bins=5, antennas=2)


def modulator(waveform, M, N):
    ascending = np.roll(np.eye(M), -(M // 2), 0)
    slot = {"ofdm": reference.dft(M).conj().T @ ascending, "dft_s_ofdm": np.eye(M)}[waveform]
    return np.kron(np.eye(N), slot)


@pytest.mark.parametrize("waveform", ["ofdm", "dft_s_ofdm"])
def test_the_transmitter_lmmse_and_the_bound_are_the_dense_ones(waveform):
    link = otfs.load_method(f"no_pilot:waveform={waveform}:detector=lmmse", SMALL, qam=16).double()
    frames, to_time = link.simulate(1, 10.0), modulator(waveform, 15, 5)
    symbols = reference.qam(frames.bits[0].numpy(), 16)
    assert np.allclose(frames.sent.flatten(), to_time @ symbols)
    H, y = reference.channel(frames.paths) @ to_time, frames.observation.samples.flatten().numpy()
    W = np.linalg.solve(H.conj().T @ H + 0.1 * np.eye(75), H.conj().T)
    gain = np.diag(W @ H).real
    gain = gain if waveform == "ofdm" else gain.reshape(5, 15).mean(1).repeat(15)
    found, variance = link.detection(frames.observation, frames.paths)
    assert np.allclose(found[0], W @ y / gain, atol=1e-4) and np.allclose(variance[0], 1 / gain - 1, rtol=1e-3)
    bound = otfs.load_method(f"matched_bound:waveform={waveform}", SMALL, qam=16).double()
    expected = symbols + H.conj().T @ (y - H @ symbols) / np.sum(np.abs(H) ** 2, 0)
    assert np.allclose(received(bound, frames).symbols[0], expected, atol=2e-3)


def test_a_pilot_keeps_its_time_samples_and_the_frames_stay_the_same():
    otfs_link, spread = (otfs.load_method(f"sbl:waveform={name}", "siso") for name in ("otfs", "dft_s_ofdm"))
    first, second = otfs_link.simulate(2, 5.0), spread.simulate(2, 5.0)
    assert torch.equal(otfs_link.transmitter.pilot, spread.transmitter.pilot)
    assert torch.allclose(second.sent[..., 28:37], otfs.inverse_zak(spread.transmitter.pilot)[:, 28:37], atol=1e-6)
    noises = (frames.observation.samples - frames.paths(frames.sent) for frames in (first, second))
    assert torch.allclose(*noises, atol=1e-4)


def test_at_rest_ofdm_meets_rayleighs_closed_form():
    scenario = otfs.load_scenario("etu", speed_kmh=0, delay_bins=32, doppler_bins=2, subcarrier_khz=60)
    assert scores("no_pilot:waveform=ofdm", 10, 1500, scenario)[0] == pytest.approx((1 - (5 / 6) ** 0.5) / 2, 0.08)


def test_the_leakage_meets_its_closed_form_and_one_tap_counts_it():
    link = otfs.load_method("no_pilot:waveform=ofdm:detector=one_tap", "siso")
    frames, grid = link.simulate(600, 80.0), link.scenario.grid
    mean = grid.sample_ramp(frames.paths.doppler).mean(-1) * frames.paths.weights[..., 0]
    response = torch.einsum(
        "fp,fpn,fpm->fnm", mean, grid.slot_ramp(frames.paths.doppler), grid.delay_ramp(frames.paths.delay)
    )
    leaked = torch.fft.fft(frames.observation.samples[:, 0], norm="ortho") - response * torch.fft.fft(
        frames.sent, norm="ortho"
    )
    expected = 1 - quad(lambda angle: np.sinc(1853 / 15e3 * np.cos(angle)) ** 2, 0, np.pi)[0] / np.pi
    assert leaked.abs().square().mean().item() == pytest.approx(expected, 0.08)
    variance = link.detection(frames.observation, frames.paths).variance.view(-1, 16, 64).roll(32, -1)
    assert (variance * response.abs().square()).mean().item() == pytest.approx(expected, 0.08)


def test_the_interpolator_is_the_dense_lmmse_one():
    scenario = otfs.load_scenario("tdl_c", speed_kmh=60)
    link, grid = otfs.load_method("ofdm", scenario), scenario.grid
    frames, pilot = link.simulate(60, 10.0), link.transmitter.pilot_spectrum.flatten().numpy()
    times, cells = np.arange(16)[:, None] - np.arange(16), np.fft.fftfreq(64)[:, None] - np.fft.fftfreq(64)
    covariance = np.kron(np.sinc(2 * grid.max_doppler * times / 16), np.sinc(4 * cells) * np.exp(-4j * np.pi * cells))
    at = np.abs(pilot) > 0.1
    raw = torch.fft.fft(frames.observation.samples, norm="ortho").flatten(1).numpy()[:, at] / pilot[at]
    dense = (
        np.linalg.solve(covariance[at][:, at] + np.diag(0.1 / np.abs(pilot[at]) ** 2), raw.T).T @ covariance[:, at].T
    )

    def response(paths):
        mean = grid.sample_ramp(paths.doppler).mean(-1) * paths.weights[..., 0]
        return (
            torch.einsum("fp,fpn,fpm->fnm", mean, grid.slot_ramp(paths.doppler), grid.delay_ramp(paths.delay))
            .flatten(1)
            .numpy()
        )

    ours, truth = response(link.estimate(frames.observation)), response(frames.paths)
    assert abs(10 * math.log10(np.sum(np.abs(ours - truth) ** 2) / np.sum(np.abs(dense - truth) ** 2))) < 0.4


def test_cancelling_the_leakage_halves_the_errors():
    plain, cancelling = (scores(method, 35, 6, "siso", qam=16)[0] for method in ("ofdm", "ofdm_ici"))
    assert cancelling < plain / 2


@pytest.mark.parametrize(("antennas", "qam", "snr_db"), [(2, 256, 18), (4, 64, 10)])
def test_unsure_symbols_on_an_array_still_improve_the_estimate(antennas, qam, snr_db):
    scenario = {"base": "siso", "antennas": antennas}
    plain, cancelling = otfs.evaluate("ofdm,ofdm_ici", scenario, snr=snr_db, frames=3, qam=qam).rows
    assert cancelling["nmse_db"] < plain["nmse_db"] - 6


def test_the_density_is_an_option_and_shows_in_the_bits():
    sender = otfs.load_method("perfect_csi@ofdm:symbols=4:comb=2", "siso").transmitter
    assert (sender.bits_per_frame, sender.pilot_name) == (2 * (1024 - 4 * 32), "dmrs")


@pytest.mark.parametrize("waveform", ["ofdm", "dft_s_ofdm"])
@pytest.mark.parametrize("method", [*UNCODED_ESTIMATORS, *(f"no_pilot:detector={name}" for name in DETECTORS)])
def test_every_pairing_decodes_or_is_refused(method, waveform):
    scenario = otfs.load_scenario(delay_bins=32, doppler_bins=16, antennas=16, whole_bins="delay", speed_kmh=100)
    refused = method.endswith("=mp") or (
        waveform == "ofdm"
        and method.rpartition("=")[2] in ("embedded", "ls", "lmmse_ce", "omp", "sbl", "denoiser", "mrc_iter")
    )
    if refused:
        with pytest.raises(otfs.InputError, match=waveform):
            otfs.load_method(f"{method}:waveform={waveform}", scenario)
    else:
        assert scores(f"{method}:waveform={waveform}", 8, 2, scenario)[0] < (
            0.1 if method.startswith(("multi", "single")) else 0.01
        )
