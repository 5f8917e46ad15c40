"""Unitary transforms between the three views of a frame."""

import torch
from torch import Tensor


def zak(samples: Tensor) -> Tensor:
    """The discrete Zak transform, X[k, m] = (1/√N)·Σ_n s[n, m]·exp(−j2π·n·k/N): the OTFS demodulator.

    It takes `[..., slots, samples]` to `[..., doppler bins, delay bins]`, and is unitary.
    """
    return torch.fft.fft(samples, dim=-2, norm="ortho")


def inverse_zak(symbols: Tensor) -> Tensor:
    """The inverse discrete Zak transform, s[n, m] = (1/√N)·Σ_k X[k, m]·exp(j2π·n·k/N): the OTFS modulator.

    It takes `[..., doppler bins, delay bins]` to `[..., slots, samples]`, and is unitary.
    """
    return torch.fft.ifft(symbols, dim=-2, norm="ortho")


def to_spectrum(samples: Tensor) -> Tensor:
    """`[..., slots, samples]` to `[..., slots, subcarriers]`, in the FFT's order."""
    return torch.fft.fft(samples, norm="ortho")


def to_bins(spectrum: Tensor) -> Tensor:
    """`[..., slots, subcarriers]` to `[..., doppler bins, delay bins]`."""
    return zak(to_samples(spectrum))


def from_bins(bins: Tensor) -> Tensor:
    """`[..., doppler bins, delay bins]` to `[..., slots, subcarriers]`."""
    return to_spectrum(inverse_zak(bins))


def to_samples(spectrum: Tensor) -> Tensor:
    """`[..., slots, subcarriers]` to `[..., slots, samples]`."""
    return torch.fft.ifft(spectrum, norm="ortho")
