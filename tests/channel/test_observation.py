import numpy as np
import pytest
import torch

import otfs_torch as otfs
from tests.helpers import SMALL, scores


@pytest.mark.parametrize("angles", [[10, 42, -25, 24], [10, 13, -25, 24], [10, 10, -25, 24]])
def test_beams_drawn_directly_are_those_of_white_noise_at_the_antennas(angles):
    scenario = otfs.load_scenario("paper", antennas=8, channel={"angles_deg": angles})
    frames = otfs.load_method("cross_mf", scenario).simulate(40, 3.0, seed=1)
    beams, samples = frames.observation.beams, frames.observation.samples
    vectors = np.exp(1j * np.pi * np.outer(np.sin(np.radians(angles)), np.arange(8)))
    assert np.allclose(np.einsum("pa,fanm->fpnm", vectors.conj(), samples) / 8, beams, atol=1e-4)
    noise = (samples - frames.paths.forward(frames.sent)).transpose(0, 1).flatten(1)
    assert torch.allclose(noise @ noise.mH / noise.shape[1], torch.eye(8) * 10**-0.3 + 0j, atol=0.012)


def test_both_ways_of_simulating_give_one_ber():
    # A tiny angle error takes the way through the antennas.
    by_antenna = otfs.load_scenario("close_angles", angle_error_deg=1e-6)
    assert scores("cross_mf", -8, 200, by_antenna)[0] == pytest.approx(
        scores("cross_mf", -8, 200, "close_angles")[0], 0.04
    )


def test_nothing_in_an_observation_leads_to_the_truth():
    observation = otfs.load_method("cross_mf").simulate(1, 0.0, seed=7).observation
    held = [*vars(observation).values(), *vars(observation.transmitter).values()]
    assert not any(isinstance(value, otfs.Paths | otfs.Scenario) for value in held)
    assert 7 not in [getattr(value, "seed", None) for value in held]


def test_angles_their_count_and_the_noise_are_estimated():
    scenario = otfs.load_scenario("random", doa="estimated")
    frames = otfs.load_method("cross_mf", scenario).simulate(64, 0.0, seed=2)
    seen, present = frames.observation, frames.paths.power > 0
    assert len(present.sum(1).unique()) == 6
    assert torch.equal(seen.active.sum(1), present.sum(1))
    true_sines = (frames.paths.weights[..., 1] * frames.paths.weights[..., 0].conj()).angle() / torch.pi
    misses = (true_sines.unsqueeze(2) - seen.sines.masked_fill(~seen.active, 9).unsqueeze(1)).abs().amin(2)
    assert misses[present].max() < 0.005
    assert torch.allclose(seen.noise_var, torch.ones(64), atol=0.07)


@pytest.mark.parametrize("method", ["cross_mf", "multi_pilot", "unfolded", "embedded"])
def test_pure_noise_gives_no_paths_and_a_ber_of_one_half(method):
    link = otfs.load_method(method, otfs.load_scenario("paper", doa="estimated"))
    frames = link.simulate(8, torch.tensor(-100.0))
    result = link.receive(frames.observation)
    assert not result.paths.power.any()
    assert otfs.ber(result.bits, frames.bits).item() == pytest.approx(0.5, abs=0.02)


def test_known_angles_can_be_given_an_error():
    scenario = otfs.load_scenario("paper", angle_error_deg=2, **SMALL)
    angles = otfs.load_method("cross_mf", scenario).simulate(1000, 0.0).observation.angles_deg
    assert (angles - torch.tensor([10, 42, -25, 24])).std().item() == pytest.approx(2, 0.05)
