import pytest
import torch

import otfs_torch as otfs
from tests.helpers import received
from tests.reference import ROOT


class Constant(otfs.ProfileHead):
    def __init__(self, corrections=(0.0, 0.0, 0.0, 0.0)):
        super().__init__()
        self.corrections = torch.tensor(corrections)

    def refine(self, profiles):
        self.seen = profiles
        return self.corrections.expand(*profiles.gain.shape, -1)


@pytest.mark.parametrize(
    "scenario", ["paper", "cdl_c", "whole_bins", {"delay_bins": 21, "doppler_bins": 7, "antennas": 1}]
)
def test_a_head_of_zeros_is_cross_mf(scenario):
    links = [otfs.load_method(method, scenario, qam=16) for method in (Constant(), "cross_mf")]
    own, plain = (received(link, link.simulate(4, 0.0)) for link in links)
    assert torch.equal(own.llr, plain.llr)
    assert torch.equal(own.paths.weights, plain.paths.weights)


@pytest.mark.parametrize("subcarriers", ["one_sided", "centred"])
def test_the_profiles_have_a_power_near_1_and_corrections_are_near_a_standard_deviation(subcarriers):
    scenario, head = otfs.load_scenario(subcarriers=subcarriers), Constant((1.0, 1.0, 0.0, 0.0))
    link = otfs.load_method(head, scenario)
    frames = link.simulate(128, 0.0)
    moved, plain = (
        link.estimate(frames.observation),
        otfs.load_method("cross_mf", scenario).estimate(frames.observation),
    )
    assert (head.seen.u.shape, head.seen.v.shape) == ((128, 4, 64), (128, 4, 16))
    for profile in (head.seen.u, head.seen.v):
        assert 0.6 < profile.abs().square().median() / 0.693 < 1.4  # an exponential's median
    for name in ("delay", "doppler"):
        deviation = (getattr(plain, name) - getattr(frames.paths, name)).abs().median() / 0.674
        assert 0.4 < (getattr(moved, name) - getattr(plain, name)).median() / deviation < 2.5


def test_corrections_of_the_wrong_shape_are_refused():
    with pytest.raises(otfs.InputError, match=r"Constant: refine must return .* \[1, 4, 4\], found .* \[1, 4, 3\]"):
        otfs.evaluate(Constant((0.0, 0.0, 0.0)), snr=0, frames=1)


def test_the_example_is_short():
    assert len((ROOT / "examples" / "profile_head.py").read_text().splitlines()) <= 20
