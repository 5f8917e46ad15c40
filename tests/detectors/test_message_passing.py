"""`ep`, `mp`, `mrc_iter` and the matched-filter bound, on one antenna."""

import numpy as np
import pytest
import torch
from scipy.stats import norm

import otfs_torch as otfs
from tests import reference
from tests.helpers import scores

WHOLE_DELAYS = otfs.load_scenario("siso", whole_bins="delay")


def dense_ep(H, y, noise, order, rounds=10, damping=0.7):
    """Expectation propagation on the whole delay-Doppler matrix, with one variance."""
    side = int(order**0.5)
    levels = np.arange(1 - side, side, 2) * (1.5 / (order - 1)) ** 0.5
    points = (levels[:, None] + 1j * levels).ravel()
    strengths, basis = np.linalg.eigh(H.conj().T @ H)
    matched, mean, variance = basis.conj().T @ H.conj().T @ y, np.zeros(len(y), complex), 1.0
    for _ in range(rounds):
        inverse = 1 / (strengths + noise / variance)
        gain = np.mean(strengths * inverse)
        seen = mean + basis @ (inverse * (matched - strengths * (basis.conj().T @ mean))) / gain
        spread = variance * (1 / gain - 1)
        misses = np.abs(seen[:, None] - points) ** 2 / spread
        odds = np.exp(misses.min(1, keepdims=True) - misses)
        odds /= odds.sum(1, keepdims=True)
        soft = odds @ points
        share = np.clip(np.mean(odds @ np.abs(points) ** 2 - np.abs(soft) ** 2) / spread, 1e-7, 0.95)
        mean += damping * ((soft - share * seen) / (1 - share) - mean)
        variance = (damping * (spread * share / (1 - share)) ** 0.5 + (1 - damping) * variance**0.5) ** 2
    return seen


@pytest.mark.parametrize(("qam", "snr_db"), [(4, 10), (16, 18), (64, 25), (256, 32)])
def test_ep_has_hardly_more_errors_than_the_dense_one(qam, snr_db):
    link = otfs.load_method("no_pilot", otfs.load_scenario("siso", delay_bins=32, doppler_bins=8), qam=qam)
    frames = link.simulate(20, snr_db, seed=2)
    to_time, samples = reference.inverse_zak(32, 8), frames.observation.samples.flatten(1).numpy()
    dense = [
        dense_ep(reference.channel(frames.paths, index) @ to_time, y, 10 ** (-snr_db / 10), qam)
        for index, y in enumerate(samples)
    ]
    expected = otfs.ber(link.transmitter.qam.decide(torch.from_numpy(np.array(dense))), frames.bits)
    assert 0 < otfs.ber(link.receive(frames.observation, frames.paths).bits, frames.bits) <= 1.1 * expected


def test_ep_passes_the_right_gradient():
    link = otfs.load_method("no_pilot:detector.rounds=2", otfs.load_scenario("siso", delay_bins=8, doppler_bins=4))
    frames = link.double().simulate(1, 8.0)
    paths = frames.paths

    def symbols(weights):
        return link.receive(frames.observation, otfs.Paths(paths.grid, paths.delay, paths.doppler, weights)).symbols

    assert torch.autograd.gradcheck(symbols, paths.weights.clone().requires_grad_(), atol=1e-3, fast_mode=True)


def test_the_bound_meets_the_closed_form_of_each_frames_energy():
    link = otfs.load_method("matched_bound", WHOLE_DELAYS)
    frames = link.simulate(200, 6.0)
    expected = norm.sf(np.sqrt(frames.paths.energy.numpy() * 10**0.6)).mean()
    result = link.receive(frames.observation, frames.paths)
    assert otfs.ber(result.bits, frames.bits).item() == pytest.approx(expected, 0.03)


def test_the_detectors_rank_as_published():
    """Hong, Thaj and Viterbo's sample code has a BER of 3.1e-2 here."""
    rake, ep = (scores("no_pilot", 10, 96, WHOLE_DELAYS, detector=name)[0] for name in ("mrc_iter", "ep"))
    assert 3.1e-2 / 1.5 < rake < 3.1e-2 * 1.5
    assert scores("matched_bound", 10, 96, WHOLE_DELAYS)[0] < ep < 0.7 * rake


def test_mp_beats_lmmse_on_whole_bins():
    scenario = otfs.load_scenario("siso", whole_bins=True)
    mp, lmmse = (scores("no_pilot", 15, 16, scenario, detector=name)[0] for name in ("mp", "lmmse"))
    assert mp < lmmse / 2


@pytest.mark.parametrize("detector", ["ep", "mp", "mrc_iter"])
def test_an_array_an_odd_grid_and_a_guard(detector):
    scenario = otfs.load_scenario("tdl_c", delay_bins=33, doppler_bins=9, antennas=3)
    assert scores("perfect_csi@embedded", 25, 4, scenario, qam=16, detector=detector)[0] < 2e-3
