import csv

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import otfs_torch as otfs
from otfs_torch.estimators.cross_mf import integrated_profiles
from tests import reference
from tests.helpers import SMALL, scores


def dense_profiles(grid, symbols, delay, doppler):
    """u and v of a delay-Doppler grid that went through one path."""
    N, M = grid.shape
    Z = reference.inverse_zak(M, N)
    Y = (
        Z.conj().T @ (reference.path(M, N, grid.prefix, delay, doppler, grid.centred) @ (Z @ symbols.ravel()))
    ).reshape(N, M)
    return Y.mean(0), Y.mean(1)


def g_u(grid, delay, doppler):
    """Proposition 1: the cross's sum over Doppler, delayed, and turned inside the slot."""
    N, M = grid.shape
    return reference.path(M, 1, grid.prefix, delay, doppler / N, grid.centred) @ reference.cross(M, N).mean(0)


def g_v(grid, doppler):
    """Proposition 2: the cross's sum over delay, shifted in Doppler."""
    N, M = grid.shape
    F = reference.dft(N)
    return F @ (np.exp(2j * np.pi * doppler * np.arange(N) / N) * (F.conj().T @ reference.cross(M, N).mean(1)))


@given(st.integers(4, 13), st.integers(3, 8), st.booleans(), st.floats(0, 2), st.floats(-1, 1))
def test_the_propositions(M, N, centred, delay, doppler):
    grid = otfs.Grid(M, N, 2, centred, 0, 2, 1)
    u, v = dense_profiles(grid, reference.cross(M, N), delay, doppler)
    paths = otfs.Paths(grid, torch.tensor([[delay]]), torch.tensor([[doppler]]), torch.ones(1, 1, 1).cdouble())
    ours = integrated_profiles(paths.forward(otfs.inverse_zak(torch.tensor(reference.cross(M, N)[None]))))
    assert np.allclose(ours[0], u, atol=1e-5) and np.allclose(ours[1], v, atol=1e-5)
    assert np.allclose(u, g_u(grid, delay, doppler))
    # The second is exact only without the turn inside a slot, which an endless prefix removes.
    still = otfs.Grid(M, N, 1e12, centred, 0, 2, 1)
    assert np.allclose(dense_profiles(still, reference.cross(M, N), delay, doppler)[1], g_v(grid, doppler))


@pytest.mark.parametrize(("M", "N", "subcarriers"), [(16, 8, "one_sided"), (15, 7, "centred")])
def test_it_is_algorithm_1(M, N, subcarriers):
    link = otfs.load_method("cross_mf", otfs.load_scenario(delay_bins=M, doppler_bins=N, subcarriers=subcarriers))
    seen, grid, fine = link.simulate(2, -5.0).observation, link.scenario.grid, np.linspace(-0.5, 0.5, 1001)
    Z = reference.inverse_zak(M, N)
    pilot = Z @ link.transmitter.pilot.numpy().ravel()
    estimates = zip(*(x.flatten().numpy() for x in link.estimator.estimate(seen)), strict=True)
    for beam, (delay, doppler, gain) in zip(seen.beams.flatten(0, 1).flatten(1).numpy(), estimates, strict=True):
        Y = (Z.conj().T @ beam).reshape(N, M)
        u, v = Y.mean(0), Y.mean(1)
        coarse = max((-1, 0, 1), key=lambda k: abs(v[N // 2 + k]))
        assert doppler == pytest.approx(max(coarse + fine, key=lambda k: abs(np.vdot(g_v(grid, k), v))), abs=0.002)
        coarse = max(range(4), key=lambda d: abs(u[M // 2 + d]))
        best = max(coarse + fine, key=lambda d: abs(np.vdot(g_u(grid, d, doppler), u)))
        assert delay == pytest.approx(best, abs=0.002)
        arrived = reference.path(M, N, grid.prefix, delay, doppler, grid.centred) @ pilot
        assert gain == pytest.approx(np.vdot(arrived, beam) / np.vdot(pilot, pilot), abs=1e-4)


def test_gradients_pass_through_both_maxima():
    link = otfs.load_method("cross_mf", otfs.load_scenario(**SMALL), pdr_db=10).double()
    samples = link.simulate(1, 10.0).observation.samples.requires_grad_()

    def estimate(samples):
        return link.estimator.estimate(link.observe(samples, 0.1, [10, 42, -25, 24]))

    assert torch.autograd.gradcheck(estimate, samples, eps=1e-5, atol=1e-4, rtol=0.02, fast_mode=True)
    assert all(torch.autograd.grad(x.abs().sum(), samples, retain_graph=True)[0].any() for x in estimate(samples))


def published():
    with (reference.ROOT / "configs" / "published" / "paper_snr.csv").open() as file:
        rows = csv.DictReader(line for line in file if not line.startswith("#"))
        return [(r["method"], int(r["qam"]), float(r["snr_db"]), float(r["ber"])) for r in rows][::2]


@pytest.mark.parametrize(("method", "qam", "snr_db", "ber"), published())
def test_the_papers_points(method, qam, snr_db, ber):
    ours = scores(method, snr_db, 200, qam=qam)[0]
    assert ber / 1.5 <= ours <= ber * 1.5 or abs(ours - ber) <= 1e-3
