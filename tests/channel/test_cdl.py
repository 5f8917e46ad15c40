"""Our CDL against Sionna's, an independent implementation of the same tables."""

import numpy as np
import pytest
import torch

import otfs_torch as otfs
from otfs_torch.phy.draws import Draws

ANTENNAS, FRAMES, STEPS, STEP_SECONDS = 8, 3000, 6, 6e-5


def statistics(taps):
    """Power of each delay, spatial covariance and time correlation of [frames, antennas, delays, times]."""
    covariance = np.einsum("fadt,fbdt->ab", taps, taps.conj()) / (len(taps) * STEPS)
    correlation = np.einsum("fadt,fad->t", taps, taps[..., 0].conj()) / (len(taps) * ANTENNAS)
    return np.mean(np.abs(taps) ** 2, (0, 1, 3)), covariance, correlation


def by_delay(delays, taps):
    distinct, index = np.unique(np.round(delays * 1e9, 1), return_inverse=True)
    return distinct, np.einsum("fact,cd->fadt", taps, np.eye(len(distinct))[index], optimize=True)


def ours(scenario):
    rays = scenario.channel.draw(Draws(0, FRAMES), scenario.site)
    turns = torch.exp(2j * torch.pi * rays.doppler_hz[..., None] * torch.arange(STEPS) * STEP_SECONDS)
    weights = rays.gain[..., None] * torch.exp(1j * torch.pi * rays.sines[..., None] * torch.arange(ANTENNAS))
    taps = torch.einsum("fcra,fcrt->fact", weights.unflatten(1, (-1, 20)), turns.unflatten(1, (-1, 20)))
    return by_delay(rays.delay_us[0, ::20].numpy() * 1e-6, taps.numpy())


def sionnas(scenario):
    from sionna.phy import config
    from sionna.phy.channel.tr38901 import CDL, AntennaArray

    config.seed = 1
    sender, array = (AntennaArray(1, count, "single", "V", "omni", 5.9e9) for count in (1, ANTENNAS))
    taps = []
    for heading in np.arange(30) * 2 * np.pi / 30:
        velocity = torch.tensor([np.cos(heading), np.sin(heading), 0], dtype=torch.float32) * 500 / 3.6
        spread = scenario.channel.delay_spread_ns * 1e-9
        model = CDL(scenario.channel.profile, spread, 5.9e9, sender, array, "uplink", ut_velocity=velocity)
        gains, delays = model(FRAMES // 30, STEPS, 1 / STEP_SECONDS)
        taps.append(gains[:, 0, :, 0, 0].numpy())
    return by_delay(delays[0, 0, 0].numpy(), np.concatenate(taps))


@pytest.mark.parametrize("profile", "abcde")
def test_cdl_agrees_with_sionna(profile):
    pytest.importorskip("sionna")
    scenario = otfs.load_scenario(f"cdl_{profile}")
    (delays, taps), (their_delays, their_taps) = ours(scenario), sionnas(scenario)
    (powers, covariance, correlation), theirs = statistics(taps), statistics(their_taps)
    assert np.allclose(delays, their_delays, atol=0.11)
    assert np.abs(10 * np.log10(powers / theirs[0])).max() < 0.5
    assert np.abs(covariance - theirs[1]).max() < 0.04
    assert np.abs(correlation - theirs[2]).max() < 0.04
