"""The frames and the pulses, against dense matrices and against continuous time."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import otfs_torch as otfs
from otfs_torch.benchmark.measures.cramer_rao import cramer_rao
from otfs_torch.channel.basis import operator_of
from otfs_torch.channel.paths import squared_error
from otfs_torch.channel.window import Window
from otfs_torch.phy import hardware
from otfs_torch.phy.draws import Draws
from otfs_torch.phy.zak import to_samples, to_spectrum
from tests import reference
from tests.helpers import gaussian

KINDS = {
    "cp": {"centred": True},
    "rcp": {"frame": "rcp", "centred": True},
    "one-sided zp": {"frame": "zp", "centred": False},
    "pulses": {"frame": "rcp", "centred": True, "rolloff": 0.3, "doppler_rolloff": 0.6},
    "delay pulse": {"frame": "rcp", "centred": True, "rolloff": 1.0},
    "Doppler pulse": {"frame": "rcp", "centred": True, "doppler_rolloff": 0.2},
}
each_kind = pytest.mark.parametrize("kind", KINDS)


def paths_on(kind, M=9, N=5, count=3, antennas=2, rays=1, seed=0, max_delay=2.0):
    grid = otfs.Grid(M, N, 2.0, min_delay=0, max_delay=max_delay, max_doppler=1.0, **KINDS[kind])
    delay, doppler = torch.rand(2, 1, count, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    delay = delay[:, ::rays].repeat_interleave(rays, 1)
    return otfs.Paths(grid, max_delay * delay, 2 * doppler - 1, gaussian(1, count, antennas, seed=seed), rays)


@each_kind
@given(st.integers(4, 9), st.integers(3, 6), st.sampled_from([(3, 1), (8, 4)]))
def test_paths_are_their_dense_matrix(kind, M, N, counts):
    paths, sent, heard = paths_on(kind, M, N, counts[0], rays=counts[1]), gaussian(1, N, M), gaussian(1, 2, N, M)
    H, Z = reference.channel(paths), reference.inverse_zak(M, N)
    assert np.allclose(paths(sent).flatten(), H @ sent.numpy().ravel())
    assert np.allclose(paths.adjoint(heard).flatten(), H.conj().T @ heard.numpy().ravel())
    assert np.allclose(paths.matrix("time").flatten(0, 2), H)
    assert np.allclose(paths.matrix()[0, 1], Z.conj().T @ H[M * N :] @ Z)


@each_kind
@pytest.mark.parametrize(("count", "rays"), [(3, 1), (132, 1), (144, 16)])
def test_the_nmse_is_that_of_the_matrices(kind, count, rays):
    first, second = paths_on(kind, count=count, rays=rays), paths_on(kind, count=4, rays=2, seed=1)
    expected = np.linalg.norm(reference.channel(first) - reference.channel(second)) ** 2 / 45
    assert squared_error(first, second).item() == pytest.approx(expected, 1e-6)


@each_kind
@pytest.mark.parametrize(("antennas", "max_delay"), [(1, 1.0), (1, 9.0), (7, 1.0)], ids=["delays", "Dopplers", "array"])
def test_the_receivers_operator_is_that_matrix(kind, antennas, max_delay):
    paths = paths_on(kind, 24, 4, antennas=antennas, max_delay=max_delay)
    channel, H = operator_of(paths, torch.ones(1), 1e-8), reference.channel(paths)
    sent, heard = gaussian(1, 4, 24), gaussian(1, antennas, 4, 24)
    arrived, spectrum = H @ sent.numpy().ravel(), to_spectrum(sent)[None]
    assert np.allclose(channel(spectrum).flatten(), arrived, atol=1e-5)
    assert np.allclose(to_samples(channel.adjoint(heard)).flatten(), H.conj().T @ heard.numpy().ravel(), atol=1e-5)
    assert np.allclose(to_samples(channel.gram(spectrum[None])).flatten(), H.conj().T @ arrived, atol=1e-4)
    energies = np.linalg.norm(H @ np.kron(np.eye(4), reference.dft(24).conj().T), axis=0) ** 2
    slack = 0.1 if max_delay < 2 else 0.3  # it takes a delay as short against a slot
    assert np.linalg.norm(channel.strength.numpy().ravel() - energies) < slack * np.linalg.norm(energies)


@pytest.mark.parametrize("reach", [1.0, 1.9, 2.4], ids=["inside", "near", "far outside"])
def test_the_nmse_of_dense_channels_holds_inside_the_window_and_outside(reach):
    first, second = (paths_on("cp", count=144, rays=12, seed=seed) for seed in (0, 1))
    second = otfs.Paths(second.grid, second.delay, second.doppler * reach, second.weights, second.rays)
    expected = np.linalg.norm(reference.channel(first) - reference.channel(second)) ** 2 / 45
    assert squared_error(first, second).item() == pytest.approx(expected, 1e-6)


@pytest.mark.parametrize("frame", ["cp", "rcp"])
def test_a_rough_operator_has_fewer_terms_and_leaves_out_little(frame):
    frames = otfs.load_method("no_pilot", {"base": "siso", "frame": frame}).simulate(8, 10.0)
    channel, sent = operator_of(frames.paths, torch.ones(8), 2e-3), to_spectrum(frames.sent)[:, None]
    assert 1e-3 < (channel.rough(sent) - channel(sent)).norm() / channel(sent).norm() < 0.07


@each_kind
@pytest.mark.parametrize(("max_delay", "antennas"), [(1.0, 1), (9.0, 1), (1.0, 9)])
def test_the_windows_basis_is_orthonormal_and_projects_by_its_adjoint(kind, max_delay, antennas):
    grid, sent = paths_on(kind, 24, 6, max_delay=max_delay).grid, gaussian(1, 6, 24)
    heard = gaussian(1, antennas, 6, 24)
    window = Window(grid, sent)
    back = window.project(heard[None], sent[None])
    coefficients = gaussian(*back.shape, seed=2)
    arrived, paths = window.channel(coefficients)(sent[None]), window.paths(coefficients)
    assert torch.allclose((arrived.conj() * heard).sum(), (coefficients.conj() * back).sum())
    assert (paths(to_samples(sent)) - arrived).norm() < 0.02 * arrived.norm()
    assert paths.energy.item() == pytest.approx(coefficients.norm().item() ** 2, 1e-3)


@pytest.mark.parametrize(("delay", "doppler"), [(0.5, 0.5), (2.41, -1.3), (0.3, 0.07)])
def test_pulses_are_those_of_continuous_time(delay, doppler):
    """A periodic train of root-raised-cosine pulses under a root-raised-cosine window, and their matched filters."""
    grid, fine = otfs.load_scenario("zak").grid, 4
    L, sent = grid.size, gaussian(1, *grid.shape)
    time, frequency = np.arange(2 * L * fine) / fine - L / 2, np.fft.fftfreq(2 * L * fine, 1 / fine)
    pulse, window = (np.sqrt(reference.raised_cosine(*x)) for x in ((frequency, 0.1), (time / L - 0.5, 0.2)))
    train = np.zeros(len(time), complex)
    train[::fine] = sent.numpy().ravel()[time[::fine].astype(int) % L] * window[::fine]
    on_air = np.fft.fft(train) * pulse * fine
    arrived = np.fft.ifft(on_air * np.exp(-2j * np.pi * frequency * delay)) * np.exp(2j * np.pi * doppler * time / L)
    filtered = (np.fft.ifft(np.fft.fft(arrived) * pulse) * window)[::fine]
    expected = np.roll(filtered, -L // 2).reshape(2, L).sum(0)
    found = grid.shift(to_spectrum(sent), *torch.tensor([delay, doppler], dtype=torch.float64)).numpy().ravel()
    assert 20 * np.log10(np.linalg.norm(found - expected) / np.linalg.norm(expected)) < -40


def test_a_released_estimator_can_undo_a_path_or_is_refused():
    spectrum, shifts = gaussian(5, 9), torch.tensor([0.4, -0.7], dtype=torch.float64)
    for kind in ("rcp", "one-sided zp"):
        grid = paths_on(kind).grid
        assert torch.allclose(grid.unshift(grid.shift(spectrum, *shifts), *shifts), spectrum)
    link = otfs.load_method(reference.EXAMPLE, "zak")
    with pytest.raises(otfs.InputError, match=r"not unitary.*grid\.match"):
        link.receive(link.simulate(1, 10.0).observation)


@each_kind
@pytest.mark.parametrize("plane_waves", [True, False])
def test_the_bound_is_that_of_finite_differences(kind, plane_waves):
    paths, sent = paths_on(kind, count=2), gaussian(1, 5, 9)

    def slope(delay=0, doppler=0, weights=0):
        ends = (
            otfs.Paths(paths.grid, paths.delay + x * delay, paths.doppler + x * doppler, paths.weights + x * weights)
            for x in (1e-5, -1e-5)
        )
        return np.subtract(*map(reference.channel, ends)) / 2e-5

    gains = [paths.weights] if plane_waves else torch.eye(2)
    slopes = [slope(**{key: one}) for key in ("delay", "doppler") for one in torch.eye(2)]
    slopes += [slope(weights=x * gain * one[:, None]) for one in torch.eye(2) for gain in gains for x in (1, 1j)]
    signals, flat = np.array([H @ sent.numpy().ravel() for H in slopes]), np.array([H.ravel() for H in slopes])
    inverse = np.linalg.inv(2 * (signals.conj() @ signals.T).real)
    bound = cramer_rao(paths, sent, plane_waves=plane_waves)
    assert bound.channel.item() == pytest.approx(np.sum(inverse * (flat.conj() @ flat.T).real) / 45, 1e-3)
    assert np.allclose(bound.delay[0], inverse.diagonal()[:2], 1e-3)


@each_kind
def test_an_amplifier_far_from_saturation_changes_nothing(kind):
    grid, sent = paths_on(kind).grid, gaussian(2, 5, 9)
    assert torch.allclose(hardware.saturate(sent, grid, 80, 2), sent)
    on_air = hardware.oversample(sent, grid, 4)
    assert on_air.abs().square().mean().item() == pytest.approx(sent.abs().square().mean().item())


def test_phase_noise_walks_through_no_prefix_that_is_not_sent():
    walk = hardware.phase_noise(Draws(0, 4000), paths_on("rcp").grid, 1.0).flatten(1)
    assert walk.diff().var(0).tolist() == pytest.approx([2 * np.pi / 45] * 44, rel=0.1)
