import math

import pytest
import torch

import otfs_torch as otfs
from otfs_torch.benchmark.measures.cramer_rao import cramer_rao
from tests.helpers import gaussian, random_paths


@pytest.mark.parametrize(("shifts", "angles", "halves"), [(True, False, 4), (True, True, 5), (False, False, 2)])
def test_a_white_frame_meets_the_closed_form(shifts, angles, halves):
    frames = otfs.load_method("no_pilot").simulate(32, 0.0)
    bound = cramer_rao(frames.paths, frames.sent, shifts, angles)
    assert bound.channel.mean().item() == pytest.approx(4 * halves / 2 / 1024, 0.02)
    if shifts:
        expected = 3 / (2 * math.pi**2 * 32 * 1024 * frames.paths.power.double().mean(0))
        assert torch.allclose(bound.delay.mean(0), expected, 0.04)
        assert torch.allclose(bound.doppler.mean(0), expected, 0.04)


@pytest.mark.parametrize("centred", [False, True])
def test_it_is_autograds_fisher_information(centred):
    paths, sent = random_paths(5, 4, centred, count=2, antennas=3, frames=1), gaussian(1, 4, 5)

    def channel(theta, frames):
        level, phase, delay, doppler, sine = theta.view(5, 1, 2)
        weights = paths.weights * torch.exp(
            (level + 1j * phase)[..., None] + 1j * math.pi * sine[..., None] * torch.arange(3)
        )
        moved = otfs.Paths(paths.grid, paths.delay + delay, paths.doppler + doppler, weights)
        return torch.view_as_real(torch.cat([moved.forward(frame[None]) for frame in frames])).flatten()

    def gram(frames):
        slopes = torch.autograd.functional.jacobian(
            lambda theta: channel(theta, frames), torch.zeros(10).double(), vectorize=True, strategy="forward-mode"
        )
        return slopes.T @ slopes

    inverse = torch.linalg.inv(2 * gram(sent))
    metric = gram(torch.eye(20).view(20, 4, 5).cdouble()) / 20
    bound = cramer_rao(paths, sent, angles=True)
    assert bound.channel.item() == pytest.approx((metric @ inverse).trace().item(), 1e-5)
    assert torch.allclose(torch.cat([bound.delay[0], bound.doppler[0]]), inverse.diagonal()[4:8])


def test_absent_paths_add_nothing():
    frames = otfs.load_method("no_pilot", "random").simulate(32, 0.0)
    counts = (frames.paths.power > 0).sum(1)
    assert torch.allclose(cramer_rao(frames.paths, frames.sent).channel, counts.double() * 2 / 1024, 0.1)
