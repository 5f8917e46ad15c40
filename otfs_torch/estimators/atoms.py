"""A fixed lattice of delay-Doppler atoms that spans every path in the search window."""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.inputs.errors import InputError
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import power, steps

# Closer than a bin, so that fractional shifts need no long tails, and a little past the window's ends.
_SPACING = 0.85
_MARGIN = 0.4
# The lattice's weakest directions live on a few edge subcarriers. At full weight they would diverge.
_RIDGE = 0.1
_MAX_SAMPLES = 2**27


def _positions(low: float, high: float) -> tuple[float, float, int]:
    """The first atom, the spacing and the count along one axis."""
    span = high - low + 2 * _MARGIN
    gaps = math.ceil(span / _SPACING) + 1
    spacing = min(_SPACING, (span + _SPACING / 2) / gaps)
    return (low + high - gaps * spacing) / 2, spacing, gaps + 1


class Atoms:
    """Coefficients are `[frames, beams, delays, dopplers]`, in the orthonormal basis nearest to the atoms.

    There, a white frame measures each coefficient on its own, so each can be shrunk on its own.
    """

    def __init__(self, grid: Grid, like: Tensor) -> None:
        self.grid = grid
        axes = _positions(grid.min_delay, grid.max_delay), _positions(-grid.max_doppler, grid.max_doppler)
        if axes[0][2] * axes[1][2] * grid.size > _MAX_SAMPLES:
            raise InputError(
                f"{axes[0][2] * axes[1][2]:,} atoms of {grid.size:,} samples pass the limit of {_MAX_SAMPLES:,} in "
                "all; narrow the search window, or use a smaller grid"
            )
        self._delays, self._dopplers = (first + spacing * steps(count, like) for first, spacing, count in axes)
        slots, samples = grid.shape
        by_delay = _whitening(*axes[0][1:], ((grid.lowest_subcarrier, samples, -1 / samples),))
        by_doppler = _whitening(*axes[1][1:], ((0, slots, 1 / slots), (0, samples, grid.sample_time / slots)))
        self._by_delay, self._by_doppler = (
            torch.from_numpy(x).to(like, non_blocking=True) for x in (by_delay, by_doppler)
        )

    def paths(self, coefficients: Tensor) -> Paths:
        """The channel, with the beams in place of antennas."""
        delay, doppler = torch.meshgrid(self._delays, self._dopplers, indexing="ij")
        delay, doppler = (x.flatten().expand(len(coefficients), -1) for x in (delay, doppler))
        return Paths(self.grid, delay, doppler, self._weights(coefficients).flatten(2).mT, len(self._dopplers))

    def copies(self, spectrum: Tensor) -> Tensor:
        """`[frames, atoms, slots, samples]`: a frame as each atom delivers it."""
        return self.grid.shift(spectrum[:, None, None], self._delays[:, None], self._dopplers).flatten(1, 2)

    def project(self, signals: Tensor, copies: Tensor) -> Tensor:
        """The coefficients' correlations with `signals` `[frames, beams, slots, samples]`."""
        correlations = signals.flatten(2) @ copies.flatten(2).mH
        return self._weights(correlations.unflatten(2, (len(self._delays), -1)))

    def strength(self, coefficients: Tensor) -> Tensor:
        """`[frames, slots, subcarriers]`: the channel's power at each slot's middle, summed over the beams."""
        middle = self.grid.sample_ramp(self._dopplers).mean(-1, keepdim=True)
        by_slot = self._weights(coefficients) @ (self.grid.slot_ramp(self._dopplers) * middle)
        return power(by_slot.mT @ self.grid.delay_ramp(self._delays)).sum(1)

    def _weights(self, coefficients: Tensor) -> Tensor:
        return ((coefficients @ self._by_doppler.mT).mT.contiguous() @ self._by_delay.mT).mT


@lru_cache(maxsize=64)
def _whitening(spacing: float, count: int, ramps: tuple[tuple[int, int, float], ...]) -> np.ndarray:
    """Gram^(−1/2) of atoms whose phase is a product of ramps, each (first index, length, turns a step)."""
    gram = np.ones((count, count), complex)
    for first, length, turns in ramps:
        atoms = np.exp(2j * np.pi * turns * np.outer(np.arange(length) + first, np.arange(count) * spacing))
        gram *= atoms.conj().T @ atoms / length
    strengths, directions = np.linalg.eigh(gram)
    return (directions * (strengths + _RIDGE) ** -0.5) @ directions.conj().T
