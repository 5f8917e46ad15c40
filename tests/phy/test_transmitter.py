import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import resample

import otfs_torch as otfs
from otfs_torch.phy.draws import Draws
from otfs_torch.phy.papr import papr
from otfs_torch.phy.pilots import PILOTS
from otfs_torch.phy.transmitter import Transmitter
from tests import reference
from tests.helpers import gaussian

PAPER = otfs.load_scenario().grid


@given(st.integers(2, 13), st.integers(2, 9))
def test_zak_is_the_kronecker_matrix(M, N):
    grid = gaussian(N, M)
    assert np.allclose(otfs.inverse_zak(grid).flatten(), reference.inverse_zak(M, N) @ grid.numpy().ravel())
    assert torch.allclose(otfs.zak(otfs.inverse_zak(grid)), grid)


@given(st.integers(2, 13), st.integers(2, 9), st.sampled_from([4, 16, 64]), st.booleans(), st.integers(-20, 10))
def test_frames_are_the_documented_ones(M, N, order, chirp, pdr_db):
    sender = Transmitter(otfs.Grid(M, N, 1, False, 0, 1, 0.5), order, "chirp_cross" if chirp else "cross", pdr_db)
    bits = Draws(0, 1).bits("bits", sender.bits_per_frame)
    assert np.allclose(sender(bits)[0], reference.frame(bits, order, reference.cross(M, N, chirp), pdr_db), atol=1e-5)


@pytest.mark.parametrize("pilot", PILOTS)
def test_every_pilot_spends_the_same_energy_and_returns_its_symbols(pilot):
    sender = Transmitter(PAPER, 4, pilot, -7, "ofdm" if pilot == "dmrs" else "otfs")
    bits = Draws(0, 200).bits("bits", sender.bits_per_frame)
    assert sender(bits).abs().square().mean().item() == pytest.approx(1, 0.005)
    symbols = sender.qam.modulate(bits)
    assert torch.allclose(sender.symbols(sender.spectrum(symbols)), symbols, atol=1e-4)


def test_the_baselines_pilots_have_their_sources_sizes():
    assert Transmitter(PAPER, 4, "lattice").pilot.count_nonzero() == 6 * 3
    assert Transmitter(PAPER, 4, "guarded").data_bins == 1024 - (2 * 9 + 1) * (4 * 2 + 1)


@pytest.mark.parametrize(
    ("pilot", "pdr_db", "low", "high"), [("cross", -5, 16.7, 17.5), ("chirp_cross", -14.5, 8.2, 8.8)]
)
def test_papr(pilot, pdr_db, low, high):
    sender = Transmitter(PAPER, 4, pilot, pdr_db)
    assert low < 10 * papr(sender(Draws(0, 500).bits("bits", 2048)), PAPER).mean().log10() < high


def test_oversampled_papr_is_that_of_the_interpolated_waveform():
    samples = gaussian(3, 4, 15)
    powers = np.abs(resample(samples.numpy(), 60, axis=-1)) ** 2
    assert np.allclose(papr(samples, otfs.Grid(15, 4, 1, True, 0, 1, 1), 4), powers.max((1, 2)) / powers.mean((1, 2)))


@given(st.integers(0, 150), st.integers(1, 70))
def test_a_frames_draws_do_not_depend_on_its_batch(start, frames):
    whole, part = Draws(5, 220), Draws(5, frames, start)
    assert torch.equal(whole.normal("a", 3, 700)[start : start + frames], part.normal("a", 3, 700))
    assert torch.equal(whole.bits("b", 3000)[start : start + frames, :99], part.bits("b", 99))


def test_bits_are_fair_and_independent():
    signs = 1.0 - 2 * Draws(0, 4000).bits("bits", 2500)
    correlation = signs.T @ signs / len(signs) - torch.eye(2500)
    assert signs.mean().abs() < 0.002
    assert correlation.abs().max() < 0.1
