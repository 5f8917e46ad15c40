import pytest
import torch

import otfs_torch as otfs
from tests.helpers import random_paths


@pytest.mark.parametrize("antennas", [1, 8])
def test_paths_are_matched_in_any_order_and_absent_ones_are_passed_over(antennas):
    truth = random_paths(64, 16, count=5, antennas=antennas, frames=6)
    truth.weights[0, 2] = 0
    order, delay = torch.tensor([3, 0, 4, 1, 2, 1]), (truth.delay + 0.05).requires_grad_()
    weights = (truth.weights * 1.1)[:, order] * torch.tensor([1, 1, 1, 0, 1, 1])[:, None]
    errors = otfs.path_errors(otfs.Paths(truth.grid, delay[:, order], truth.doppler[:, order] - 0.02, weights), truth)
    assert torch.equal(errors.present, truth.power > 0)
    torch.testing.assert_close(errors.delay, 0.05 * errors.present.double())
    torch.testing.assert_close(errors.doppler, -0.02 * errors.present.double())
    torch.testing.assert_close(errors.gain, 0.1 * truth.power.sqrt())
    errors.delay.sum().backward()
    assert torch.equal(delay.grad, errors.present.double())


def test_a_missed_path_has_its_whole_gain_as_its_error():
    truth = random_paths(64, 16)
    errors = otfs.path_errors(
        otfs.Paths(truth.grid, truth.delay[:, :1], truth.doppler[:, :1], truth.weights[:, :1]), truth
    )
    torch.testing.assert_close(errors.gain, truth.power.sqrt() * torch.tensor([0, 1, 1]))
    torch.testing.assert_close(errors.delay, truth.delay[:, :1] - truth.delay)


def test_they_give_the_tables_rmse():
    link = otfs.load_method("cross_mf")
    frames = link.simulate(32, -8.0)
    errors = otfs.path_errors(link.estimate(frames.observation), frames.paths)
    rmse = ((errors.delay.square() * frames.paths.power).sum() / frames.paths.power.sum()).sqrt()
    assert rmse.item() == pytest.approx(
        otfs.evaluate("cross_mf", snr=-8, frames=32, device="cpu").rows[0]["delay_rmse"], 1e-3
    )
