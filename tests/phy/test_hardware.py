import math

import numpy as np
import pytest
import torch

import otfs_torch as otfs
from otfs_torch.phy import hardware
from otfs_torch.phy.draws import Draws
from tests.helpers import scores

FAULTS = {"amplifier_backoff_db": 3, "phase_noise_hz": 200, "antenna_phase_error_deg": 20}


@pytest.mark.parametrize("smoothness", [1, 2, 30])
def test_a_tone_follows_rapps_curve(smoothness):
    grid, levels = otfs.load_scenario("siso").grid, np.array([0, 0.01, 0.5, 1, 2, 50])
    tones = torch.from_numpy(levels[:, None, None] * np.exp(-2j * np.pi * 5 * np.arange(64) / 64)).expand(-1, 16, -1)
    gains = (1 + (levels**2 / 10**0.3) ** smoothness) ** (-0.5 / smoothness)
    assert np.allclose(hardware.saturate(tones, grid, 3, smoothness), tones.numpy() * gains[:, None, None])
    assert np.allclose(hardware.amplify(tones, grid, 3, smoothness), tones)


def test_the_phase_walks_at_its_linewidth_through_the_prefixes():
    scenario = otfs.load_scenario("siso")
    phases = hardware.phase_noise(Draws(0, 3000), scenario.grid, 100 * scenario.bins_per_hz)
    seconds = (np.arange(16)[:, None] * 68 + np.arange(64)) / 960e3
    assert np.allclose(phases.square().mean(0), 2 * math.pi * 100 * seconds, rtol=0.1)
    jumps = (phases[:, 1:, 0] - phases[:, :-1, -1]).square().mean()
    assert jumps.item() == pytest.approx(2 * math.pi * 100 * 5 / 960e3, 0.03)


@pytest.mark.parametrize("name", ["paper", "tdl_a"])
@pytest.mark.parametrize("key", FAULTS)
def test_a_fault_leaves_the_bits_channel_and_noise_as_they_were(name, key):
    links = [
        otfs.load_method("no_pilot", otfs.load_scenario(name, antennas=8, **fault))
        for fault in ({}, {key: FAULTS[key]})
    ]
    (plain, plain_signal), (spoilt, signal) = ([link.simulate(2, snr_db) for snr_db in (0.0, 200.0)] for link in links)
    assert torch.equal(plain.bits, spoilt.bits) and torch.allclose(plain.paths.power, spoilt.paths.power)
    noise = spoilt.observation.samples - signal.observation.samples
    assert torch.allclose(noise, plain.observation.samples - plain_signal.observation.samples, atol=1e-4)
    assert not torch.allclose(signal.observation.samples, plain_signal.observation.samples, atol=0.1)
    known = torch.allclose(signal.paths(signal.sent), signal.observation.samples, atol=1e-4)
    assert known == (key == "antenna_phase_error_deg")


def test_gradients_pass_through_all_of_them_to_a_pilot():
    link = otfs.load_method("learned_pilot.py:Example", otfs.load_scenario(**FAULTS))
    link.simulate(1, 0.0).observation.samples.abs().pow(4).sum().backward()
    assert link.estimator.pilot.grad.isfinite().all() and link.estimator.pilot.grad.any()


def test_the_amplifier_costs_the_cross_far_more_than_the_chirp():
    backed_off = otfs.load_scenario(amplifier_backoff_db=9)
    cross, chirp = (
        scores(method, 2.5, 150, backed_off, qam=16)[0] / scores(method, 2.5, 150, qam=16)[0]
        for method in ("unfolded", "unfolded_chirp")
    )
    assert chirp < 2 < cross
