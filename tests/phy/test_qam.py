import itertools

import numpy as np
import pytest
import torch
from scipy.special import logsumexp, softmax

from otfs_torch.phy.qam import QAM
from tests import reference

ORDERS = pytest.mark.parametrize("order", [4, 16, 64, 256])


def constellation(order):
    labels = np.array(list(itertools.product((0, 1), repeat=int(np.log2(order)))))
    return labels, reference.qam(labels, order)


def noisy(order, variance, count=500):
    rng = np.random.default_rng(0)
    return rng.choice(constellation(order)[1], count) + reference.noise(rng, count, variance)


@ORDERS
def test_mapping_is_the_standards(order):
    labels, points = constellation(order)
    assert np.allclose(QAM(order).modulate(torch.tensor(labels).reshape(1, -1)), points, atol=1e-6)


@ORDERS
def test_decisions_and_distance_are_the_nearest_points(order):
    (labels, points), symbols = constellation(order), noisy(order, 0.3)
    distances = np.abs(symbols[:, None] - points) ** 2
    assert (QAM(order).decide(torch.tensor(symbols[None])).numpy() == labels[distances.argmin(1)].ravel()).all()
    assert QAM(order).distance(torch.tensor(symbols[None])).item() == pytest.approx(distances.min(1).mean())


@ORDERS
def test_llrs_are_exact_and_positive_for_a_one(order):
    (labels, points), symbols = constellation(order), noisy(order, 0.1)
    odds = -(np.abs(symbols[:, None] - points) ** 2) / 0.1
    expected = [logsumexp(odds[:, bit == 1], 1) - logsumexp(odds[:, bit == 0], 1) for bit in labels.T]
    llr = QAM(order).llr(torch.tensor(symbols[None]), torch.tensor([0.1], dtype=torch.float64))
    assert np.allclose(llr, np.transpose(expected).ravel())


@ORDERS
def test_soft_symbols_are_close_to_the_posterior(order):
    qam, points = QAM(order), constellation(order)[1]
    variance = qam.half_spacing**2
    symbols = noisy(order, variance)
    weights = softmax(-(np.abs(symbols[:, None] - points) ** 2) / variance, 1)
    mean, doubt = qam.soften(torch.tensor(symbols[None]), torch.tensor([variance], dtype=torch.float64))
    assert np.allclose(mean, weights @ points, atol=0.01 * qam.half_spacing)
    assert doubt.item() == pytest.approx(np.mean(weights @ np.abs(points) ** 2 - np.abs(weights @ points) ** 2), 0.01)


def test_the_noise_on_symbols_is_found_from_a_floor_that_is_too_low():
    symbols = torch.tensor(noisy(16, 0.08, 20_000)[None])
    assert QAM(16).fit_variance(symbols, torch.tensor([0.001])).item() == pytest.approx(0.08, 0.05)
