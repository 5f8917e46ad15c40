"""The waveforms whose symbols are chirps over the whole frame."""

import math
from functools import lru_cache
from typing import Self

import numpy as np
import torch
from torch import Tensor

from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.pilots import Pilot
from otfs_torch.phy.stream_pilots import refuse_too_many
from otfs_torch.phy.waveforms.unitary import Waveform

_ROUNDING = 2e-3  # of 2·L·c₁, which people type with a few digits


class _Chirps(Waveform):
    """s[t] = exp(j2π·c₁·t²)·Σ_q x[q]·exp(j2π·(c₂·q² + q·t/L))/√L, over the frame's L = M·N samples."""

    needs_frame = "rcp"

    @property
    def slope(self) -> int:
        """2·L·c₁: by how many chirps one sample of delay moves a symbol."""
        raise NotImplementedError

    @property
    def second_rate(self) -> float:
        """c₂."""
        raise NotImplementedError

    def to_samples(self, bins: Tensor) -> Tensor:
        in_time, by_symbol = self._chirps(bins)
        return (torch.fft.ifft(bins.flatten(-2) * by_symbol, norm="ortho") * in_time).unflatten(-1, self.grid.shape)

    def from_samples(self, samples: Tensor) -> Tensor:
        in_time, by_symbol = (chirp.conj() for chirp in self._chirps(samples))
        return (torch.fft.fft(samples.flatten(-2) * in_time, norm="ortho") * by_symbol).unflatten(-1, self.grid.shape)

    def _chirps(self, like: Tensor) -> Tensor:
        return torch.from_numpy(_chirps(self.grid.size, self.slope, self.second_rate)).to(like, non_blocking=True)


class Afdm(_Chirps):
    """Affine frequency division multiplexing (Bemani, Ksairi and Kountouris, 2023).

    Its chirp-periodic prefix is a cyclic one if 2·L·c₁ is whole and c₁·L² too. Any other c₁ is refused.

    Args:
        c1: by default (2·(⌈k_max⌉ + ξ) + 1)/(2L), with ξ = 0 for whole Dopplers, and else 1.
        c2: by default 1/(2π·L).
    """

    name = "afdm"

    def __init__(self, c1: float | str | None = None, c2: float | str | None = None) -> None:
        super().__init__()
        self.c1 = None if c1 is None else values.fraction(-1e3, 1e3)(c1)
        self.c2 = None if c2 is None else values.fraction(-1e3, 1e3)(c2)

    @property
    def slope(self) -> int:
        if self.c1 is None:
            return 2 * (math.ceil(self.grid.max_doppler - 1e-9) + (not self.grid.whole_dopplers)) + 1
        return round(2 * self.grid.size * self.c1)

    @property
    def second_rate(self) -> float:
        return 1 / (2 * math.pi * self.grid.size) if self.c2 is None else self.c2

    def on(self, grid: Grid) -> Self:
        placed = super().on(grid)
        slope, size = placed.slope, grid.size
        if slope * size % 2 or (self.c1 is not None and abs(2 * size * self.c1 - slope) > _ROUNDING):
            raise InputError(
                f"afdm's chirp-periodic prefix is not a cyclic one with this c1 on {size} bins, and only that is "
                f"simulated; use :waveform.c1={slope + slope * size % 2}/{2 * size}"
                + ", or an even number of bins"
                * (size % 2)
            )
        return placed

    def settings(self) -> dict[str, float]:
        return {"c1": self.slope / (2 * self.grid.size), "c2": self.second_rate}

    def guarded_pilot(self) -> Pilot:
        """The chirp q = 0, with (⌈l_max⌉ + 1)·2L·c₁ − 1 empty ones on each side. Streams share those between them."""
        grid, index = self.grid, torch.arange(self.grid.size).view(self.grid.shape)
        delays = math.ceil(grid.max_delay - 1e-9) + 1 - min(math.floor(grid.min_delay), 0)
        if abs(self.slope) < len(grid.doppler_taps):
            raise InputError(
                f"with this c1, delays and Dopplers move afdm's guarded pilot alike; use :waveform.c1="
                f"{len(grid.doppler_taps)}/{2 * grid.size} or more, or :pilot=spread"
            )
        width = delays * abs(self.slope)
        refuse_too_many(grid, grid.size // width - 1, "afdm's guarded pilots")
        apart = (index - width * torch.arange(grid.streams).view(-1, 1, 1)) % grid.size
        near = (torch.minimum(apart, grid.size - apart) < width).any(0)
        return Pilot((apart == 0).to(torch.complex128).view(grid.sent_shape), near, on_bins=True)


class Ocdm(_Chirps):
    """Orthogonal chirp division multiplexing (Ouyang and Zhao, 2016): c₁ = c₂ = 1/(2L).

    Its matrix is the conjugate of their modulator's, with the symbols in reverse order.
    A delay and a Doppler move its symbols alike, so it has no guarded pilot.
    """

    name = "ocdm"

    @property
    def slope(self) -> int:
        return 1

    @property
    def second_rate(self) -> float:
        return 1 / (2 * self.grid.size)

    def on(self, grid: Grid) -> Self:
        if grid.size % 2:
            raise InputError(f"ocdm's chirps are not periodic on {grid.size} bins; use an even number of bins")
        return super().on(grid)


@lru_cache(maxsize=16)
def _chirps(size: int, slope: int, second_rate: float) -> np.ndarray:
    """`[2, L]`: exp(j2π·c₁·t²) and exp(j2π·c₂·q²). Whole turns are taken out before they cost precision."""
    squares = np.arange(size, dtype=np.int64) ** 2
    turns = squares % (2 * size) * slope % (2 * size) / (2 * size), squares * second_rate % 1
    return np.exp(2j * np.pi * np.stack(turns))
