import json
from importlib import metadata

import numpy as np
import pytest
import torch
from scipy.special import j0

import otfs_torch as otfs
from otfs_torch.channel.sampling import draw_channel
from otfs_torch.phy.draws import Draws


def paths_of(name, frames, **changes):
    scenario = otfs.load_scenario(name, **changes)
    return scenario, otfs.load_method("no_pilot", scenario).simulate(frames, 0.0).paths


@pytest.mark.parametrize("letter", "ABCDE")
def test_taps_are_those_of_sionnas_tables(letter):
    pytest.importorskip("sionna")
    file = next(file for file in sorted(metadata.files("sionna-no-rt")) if file.name == f"TDL-{letter}.json")
    table = json.loads(file.read_text())
    scenario, paths = paths_of(f"tdl_{letter.lower()}", 400, delay_bins=8, doppler_bins=4, antennas=2)
    delays = paths.shared_delays[0] / scenario.bins_per_us * 1e3 / scenario.channel.delay_spread_ns
    powers = 10 ** (np.array(table["powers"]) / 10)
    assert np.allclose(delays, table["delays"], atol=1e-4)
    assert np.allclose(paths.power.mean(0).view(len(powers), -1).sum(1), powers / powers.sum(), rtol=0.06)


def test_a_tap_has_jakes_autocorrelation_and_antennas_are_independent():
    scenario, paths = paths_of("tdl_a", 200, delay_bins=8, antennas=2)
    times = torch.linspace(0, 1, 9)
    turns = torch.exp(2j * torch.pi * paths.doppler.unsqueeze(-1) * times)
    taps = (paths.weights.unsqueeze(-1) * turns.unsqueeze(2)).unflatten(1, (-1, paths.rays)).sum(2)
    taps = taps / taps.abs().square().mean((0, 2, 3), keepdim=True).sqrt()
    correlation = (taps * taps[..., :1].conj()).mean((0, 1, 2))
    assert np.allclose(correlation, j0(2 * np.pi * scenario.grid.max_doppler * times.numpy()), atol=0.04)
    assert (taps[:, :, 0] * taps[:, :, 1].conj()).mean().abs() < 0.03


def between_arrays(frames, antennas, **channel):
    """`[frames, rays, receiving, sending]`."""
    scenario = otfs.load_scenario("tdl_d", antennas=antennas, tx_antennas=2, channel={"kind": "tdl"} | channel)
    paths = draw_channel(scenario, Draws(0, frames))[1]
    return torch.stack([own.weights for own in paths.by_stream], -1)


@pytest.mark.parametrize("profile", "DE")
def test_a_line_of_sight_between_arrays_has_rank_one(profile):
    strengths = torch.linalg.svdvals(between_arrays(8, 4, profile=profile, delay_spread_ns=100)[:, 0])
    assert (strengths[:, 1] < 1e-5 * strengths[:, 0]).all()


@pytest.mark.parametrize(
    ("level", "at_base", "at_terminal"),
    [("low", [0, 0, 0], 0), ("medium", [0.8748, 0.5856, 0.3], 0.9), ("high", [0.9883, 0.9542, 0.9], 0.9)],
)
def test_antennas_correlate_as_in_the_standard(level, at_base, at_terminal):
    gains = between_arrays(200, 4, profile="A", correlation=level).flatten(0, 1).flatten(1)
    found = (gains.mH @ gains)[0] / gains[:, 0].abs().square().sum()
    expected = torch.kron(torch.tensor([1.0, *at_base]), torch.tensor([1.0, at_terminal]))
    torch.testing.assert_close(found, expected + 0j, atol=0.02, rtol=0)
