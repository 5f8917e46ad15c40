import json
from importlib import metadata

import numpy as np
import pytest
import torch
from scipy.special import j0

import otfs_torch as otfs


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
