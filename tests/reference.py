"""The paper's equations as dense matrices in NumPy. Nothing here comes from the package."""

from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = f"{ROOT / 'examples' / 'custom_estimator.py'}:Example"


def dft(size):
    return np.exp(-2j * np.pi * np.outer(np.arange(size), np.arange(size)) / size) / np.sqrt(size)


def inverse_zak(M, N):
    """vec(X) to s, delay first."""
    return np.kron(dft(N).conj().T, np.eye(M))


def path(M, N, prefix, delay, doppler, centred=False):
    """One path's M·N × M·N matrix on the time samples."""
    subcarriers = np.fft.fftfreq(M, 1 / M) if centred else np.arange(M)
    by_delay = dft(M).conj().T @ np.diag(np.exp(-2j * np.pi * subcarriers * delay / M)) @ dft(M)
    inside = np.diag(np.exp(2j * np.pi * doppler * np.arange(M) / (M + prefix) / N))
    between = np.diag(np.exp(2j * np.pi * doppler * np.arange(N) / N))
    return np.kron(between, inside @ by_delay)


def channel(paths, frame=0):
    """The antennas·M·N × M·N matrix of one frame of a `Paths`."""
    grid = paths.grid
    parts = (x[frame].detach().numpy() for x in (paths.delay, paths.doppler, paths.weights))
    return sum(
        np.kron(weights[:, None], path(grid.delay_bins, grid.doppler_bins, grid.prefix, delay, doppler, grid.centred))
        for delay, doppler, weights in zip(*parts, strict=True)
    )


def qam(bits, order):
    """3GPP TS 38.211 §5.1.3 to §5.1.6."""
    b = 1 - 2 * np.asarray(bits, float).reshape(-1, int(np.log2(order))).T
    if order == 4:
        return (b[0] + 1j * b[1]) / np.sqrt(2)
    if order == 16:
        return (b[0] * (2 - b[2]) + 1j * b[1] * (2 - b[3])) / np.sqrt(10)
    if order == 64:
        return (b[0] * (4 - b[2] * (2 - b[4])) + 1j * b[1] * (4 - b[3] * (2 - b[5]))) / np.sqrt(42)
    return (b[0] * (8 - b[2] * (4 - b[4] * (2 - b[6]))) + 1j * b[1] * (8 - b[3] * (4 - b[5] * (2 - b[7])))) / 170**0.5


def cross(M, N, chirp=False):
    """[N, M] of unit magnitudes."""
    pilot, m, n = np.zeros((N, M), complex), np.arange(M), np.arange(N)
    pilot[:, M // 2] = np.exp(1j * np.pi * n * (n + N % 2) / N * chirp)
    pilot[N // 2, :] = np.exp(1j * np.pi * m * (m + M % 2) / M * chirp)
    return pilot


def frame(bits, order, pilot, pdr_db):
    """Time samples [N, M], as docs/model.md describes them."""
    pdr = 10 ** (pdr_db / 10)
    symbol_energy = 1 / (1 + pdr)
    pilot_energy = pdr * symbol_energy * pilot.size / np.count_nonzero(pilot)
    grid = np.sqrt(symbol_energy) * qam(bits, order).reshape(pilot.shape) + np.sqrt(pilot_energy) * pilot
    return np.fft.ifft(grid, axis=0, norm="ortho")


def noise(rng, shape, power=1.0):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) * np.sqrt(power / 2)
