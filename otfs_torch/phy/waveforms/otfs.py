"""The waveforms that spread each delay bin's symbols over the slots."""

from functools import lru_cache
from typing import Self

import numpy as np
import torch
from torch import Tensor

from otfs_torch.inputs.errors import InputError
from otfs_torch.phy import pilots
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import as_pairs, from_pairs, power
from otfs_torch.phy.pilots import Pilot
from otfs_torch.phy.waveforms.unitary import Waveform, leakage_by_axis
from otfs_torch.phy.zak import inverse_zak, zak


class Otfs(Waveform):
    """s[n, m] = Σ_k X[k, m]·exp(j2π·n·k/N)/√N. The symbols lie on `[doppler bins, delay bins]`."""

    name = "otfs"
    keeps_defaults = keeps_delay_bins = True
    axis_names = "Doppler (bins)", "Delay (bins)"

    def to_samples(self, bins: Tensor) -> Tensor:
        return inverse_zak(bins)

    def from_samples(self, samples: Tensor) -> Tensor:
        return zak(samples)

    def guarded_pilot(self) -> Pilot:
        return pilots.guarded(self.grid)

    def symbol_energies(self, by_sample: Tensor, by_cell: Tensor) -> Tensor:
        return by_sample.mean(1, keepdim=True)

    def keep_free(self, pilot: Pilot) -> Tensor:
        return super().keep_free(pilot) if pilot.on_subcarriers or pilot.guard is None else pilot.guard

    def leakage(self, mask: Tensor, delays: Tensor, dopplers: Tensor) -> Tensor:
        if not self.grid.format.slots_apart:
            return super().leakage(mask, delays, dopplers)
        down = power(torch.fft.fft(self.grid.slot_ramp(dopplers), norm="forward")).mean(0)
        return leakage_by_axis(mask, down, power(torch.fft.ifft(self.grid.delay_ramp(delays))).mean(0))


class Otsm(Waveform):
    """Orthogonal time sequency multiplexing (Thaj, Viterbo and Hong, 2021): s[n, m] = Σ_k W[n, k]·X[k, m].

    W is the unitary Walsh–Hadamard matrix in sequency order, so N is a power of two.
    """

    name = "otsm"
    keeps_delay_bins = True
    axis_names = "Sequency (bins)", "Delay (bins)"

    def on(self, grid: Grid) -> Self:
        if (slots := grid.doppler_bins) & (slots - 1):
            lower = 2 ** (slots.bit_length() - 1)
            raise InputError(f"otsm needs a power of two for doppler_bins, not {slots}; use {lower} or {2 * lower}")
        return super().on(grid)

    def to_samples(self, bins: Tensor) -> Tensor:
        pairs = as_pairs(bins)
        walsh = torch.from_numpy(_walsh(bins.shape[-2])).to(pairs, non_blocking=True)
        return from_pairs(walsh @ pairs)

    def from_samples(self, samples: Tensor) -> Tensor:
        return self.to_samples(samples)  # W is symmetric

    def guarded_pilot(self) -> Pilot:
        """One pilot at sequency 0, which is an impulse in every slot. A Doppler reaches all sequencies of its guard."""
        placed = pilots.guarded(self.grid)
        return Pilot(placed.symbols.roll(-pilots.centre(self.grid)[0], -2), self.keep_free(placed), on_bins=True)

    def symbol_energies(self, by_sample: Tensor, by_cell: Tensor) -> Tensor:
        return by_sample.mean(1, keepdim=True)

    def keep_free(self, pilot: Pilot) -> Tensor:
        if pilot.on_subcarriers or pilot.guard is None:
            return super().keep_free(pilot)
        return pilot.guard.any(0, keepdim=True).expand_as(pilot.guard)


@lru_cache(maxsize=16)
def _walsh(size: int) -> np.ndarray:
    from scipy.linalg import hadamard  # slow to import

    rows = hadamard(size, float)
    return rows[np.count_nonzero(np.diff(rows), axis=1).argsort()] / size**0.5
