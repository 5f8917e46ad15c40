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

    def one(delay, doppler):
        if grid.frame == "cp":
            return path(grid.delay_bins, grid.doppler_bins, grid.prefix, delay, doppler, grid.centred)
        return frame_path(grid.size, delay, doppler, grid.centred, grid.rolloff, grid.doppler_rolloff)

    return sum(np.kron(weights[:, None], one(delay, doppler)) for delay, doppler, weights in zip(*parts, strict=True))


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


def raised_cosine(u, rolloff):
    edge = np.clip((np.abs(u) - (1 - rolloff) / 2) / rolloff, 0, 1)
    return np.cos(np.pi * edge / 2) ** 2


def frame_path(L, delay, doppler, centred=False, rolloff=0, doppler_rolloff=0):
    """One path's matrix on a frame of L samples with one prefix, or with zero padding."""
    f, t = (np.fft.fftfreq(L) if centred else np.arange(L) / L), np.arange(L) / L
    by_delay, by_doppler = np.exp(-2j * np.pi * delay * f), np.exp(2j * np.pi * doppler * t)
    if rolloff:
        by_delay = sum(raised_cosine(f + a, rolloff) * np.exp(-2j * np.pi * delay * (f + a)) for a in (-1, 0, 1))
    if doppler_rolloff:
        by_doppler = sum(
            raised_cosine(t - 0.5 + a, doppler_rolloff) * np.exp(2j * np.pi * doppler * (t + a)) for a in (-1, 0, 1)
        )
    return np.diag(by_doppler) @ dft(L).conj().T @ np.diag(by_delay) @ dft(L)


def walsh(N):
    """Row k changes its sign k times."""
    gray = np.arange(N) ^ (np.arange(N) >> 1)
    reversed_bits = [int(format(g, f"0{N.bit_length() - 1}b")[::-1], 2) for g in gray]
    return np.array([[(-1) ** (row & n).bit_count() for n in range(N)] for row in reversed_bits]) / np.sqrt(N)


def chirps(L, c1, c2):
    """Column q is AFDM's symbol q."""
    t, q = np.arange(L)[:, None], np.arange(L)
    return np.exp(2j * np.pi * (c1 * t**2 + c2 * q**2 + q * t / L)) / np.sqrt(L)
