import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import otfs_torch as otfs
from otfs_torch.phy.transmitter import Transmitter
from otfs_torch.receivers.detectors import DETECTORS
from tests import reference
from tests.helpers import gaussian, random_paths, scores


def setting(M, N, centred, count, rays):
    paths = random_paths(M, N, centred, count, rays=rays, frames=1)
    sender, samples = Transmitter(paths.grid).double(), gaussian(1, 2, N, M)
    observation = otfs.Observation(sender, 2, samples=samples, noise_var=samples.real.new_tensor([0.3]))
    return paths, observation, reference.channel(paths) @ reference.inverse_zak(M, N), samples.numpy().ravel()


@given(st.integers(2, 9), st.integers(2, 5), st.booleans(), st.sampled_from([(1, 1), (3, 1), (6, 3), (12, 1)]))
def test_lmmse_is_the_dense_solution(M, N, centred, counts):
    paths, observation, H, y = setting(M, N, centred, *counts)
    energy, pilot = observation.transmitter.symbol_energy, observation.transmitter.pilot.numpy().ravel()
    W = np.linalg.solve(H.conj().T @ H + 0.3 / energy * np.eye(M * N), H.conj().T)
    gain = np.trace(W @ H).real / (M * N)
    symbols, variance = DETECTORS["lmmse"]()(observation, paths)
    assert np.allclose(symbols[0], W @ (y - H @ pilot) / gain / energy**0.5, atol=1e-5)
    assert variance.item() == pytest.approx(1 / gain - 1, 1e-4)


def test_mrc_is_the_dense_matched_filter():
    paths, observation, H, y = setting(7, 4, False, 3, 1)
    sender = observation.transmitter
    expected = H.conj().T @ y / (np.linalg.norm(H) ** 2 / 28) - sender.pilot.numpy().ravel()
    assert np.allclose(DETECTORS["mrc"]()(observation, paths).symbols[0], expected / sender.symbol_energy**0.5)


@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize(("method", "data_share"), [("no_pilot", 1), ("perfect_csi", 1 / (1 + 10**-0.5))])
def test_4qam_meets_its_closed_form(detector, method, data_share):
    scenario = otfs.load_scenario("paper", delay_bins=32, antennas=4, channel={"kind": "random", "paths": 1})
    if detector == "one_tap":  # it does not undo the Doppler inside a slot
        scenario = otfs.load_scenario(scenario, speed_kmh=0)
    expected = norm.sf(np.sqrt(4 * 10**-0.1 * data_share))
    slack = 0.1 if detector == "mp" else 0.04  # its Gaussian messages are not exact on a fractional path
    assert scores(method, -1, 100, scenario, detector=detector)[0] == pytest.approx(expected, slack)


def test_cancelling_leakage_helps_close_paths():
    plain, cancelling = (
        scores("perfect_csi", 2.5, 64, "close_angles", qam=16, detector=d)[0] for d in ("mrc", "mrc_ic")
    )
    assert cancelling < plain / 4


@pytest.mark.parametrize(
    ("method", "scenario", "detector"),
    [
        ("cross_mf", "cdl_c", "mrc"),
        ("multi_pilot", "cdl_c", "mrc"),
        ("unfolded", "cdl_c", "ep"),
        ("joint", "cdl_c", "lmmse"),
        ("perfect_csi@joint", "siso", "lmmse"),
        ("profile_net", "eva", "mrc"),
        ("embedded", "siso", "ep"),
        ("no_pilot", "eva", "ep"),
        ("no_pilot", "close_angles", "mrc_ic"),
        ("no_pilot:detector=mp", "siso", "mp"),
        ("perfect_csi@cross_mf", "cdl_c", "ep"),
        ("unfolded", "paper", "mrc_ic"),
        ("no_pilot", "paper", "mrc_ic"),
    ],
)
def test_default_detectors(method, scenario, detector):
    assert otfs.load_method(method, scenario).detector == detector


def test_the_rake_gets_the_sweeps_that_a_dense_constellation_needs():
    few, default = (
        scores(f"no_pilot:detector=mrc_iter{x}", 34.0, 4, "siso", qam=256)[0] for x in (":detector.rounds=15", "")
    )
    assert default < few / 1.5
