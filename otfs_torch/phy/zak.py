"""Unitary transforms between the three views of a frame."""

import torch
from torch import Tensor


def zak(samples: Tensor) -> Tensor:
    """The Zak transform: `[..., slots, samples]` to `[..., doppler bins, delay bins]`."""
    return torch.fft.fft(samples, dim=-2, norm="ortho")


def inverse_zak(symbols: Tensor) -> Tensor:
    """The inverse Zak transform: `[..., doppler bins, delay bins]` to `[..., slots, samples]`."""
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
