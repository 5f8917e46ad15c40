"""A fixed lattice of delay-Doppler atoms that spans every path in the search window."""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel.basis import spanning_rows
from otfs_torch.channel.paths import Paths
from otfs_torch.inputs.errors import InputError
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import steps

# Closer than a bin, so that fractional shifts need no long tails, and a little past the window's ends.
_SPACING = 0.85
_MARGIN = 0.4
# The lattice's weakest directions live on a few edge subcarriers. At full weight they would diverge.
_RIDGE = 0.1
_MAX_SAMPLES = 2**27
_WEAKEST_SHAPE = 5e-4  # what is left out lies over 60 dB under the channel


def _positions(low: float, high: float, whole: range | None = None) -> tuple[float, float, int]:
    """The first atom, the spacing and the count along one axis."""
    if whole:
        return float(whole[0]), 1.0, len(whole)
    span = high - low + 2 * _MARGIN
    gaps = math.ceil(span / _SPACING) + 1
    spacing = min(_SPACING, (span + _SPACING / 2) / gaps)
    return (low + high - gaps * spacing) / 2, spacing, gaps + 1


class Atoms:
    """Coefficients are `[frames, beams, delays, dopplers]`, in the orthonormal basis nearest to the atoms.

    There, a white frame measures each coefficient on its own, so each can be shrunk on its own.

    Inside a slot all Dopplers turn so little that a few shapes span them: three for the paper's seven.
    So the channel is applied slot by slot, as one tap for each delay and shape, to signals
    `[frames, slots, beams, samples]`.
    """

    def __init__(self, grid: Grid, like: Tensor) -> None:
        self.grid = grid
        axes = tuple(
            map(_positions, (grid.min_delay, -grid.max_doppler), (grid.max_delay, grid.max_doppler), grid.whole_shifts)
        )
        if axes[0][2] * axes[1][2] * grid.size > _MAX_SAMPLES:
            raise InputError(
                f"{axes[0][2] * axes[1][2]:,} atoms of {grid.size:,} samples pass the limit of {_MAX_SAMPLES:,} in "
                "all; narrow the search window, or use a smaller grid"
            )
        self._delays, self._dopplers = (first + spacing * steps(count, like) for first, spacing, count in axes)
        slots, samples = grid.shape
        length = grid.blocks[1]
        by_delay = _whitening(*axes[0][1:], ((grid.lowest_bin(length), length, -1 / length),))
        by_doppler = _whitening(*axes[1][1:], ((0, slots, 1 / slots), (0, samples, grid.sample_time / slots)))
        shapes = _shapes(grid, *axes[1])
        self._by_delay, self._by_doppler, self._shapes = (
            torch.from_numpy(x).to(like, non_blocking=True) for x in (by_delay, by_doppler, shapes)
        )
        self._delay_ramps = grid.delay_ramp(self._delays)
        turns = grid.doppler_ramp(self._dopplers)
        # What each Doppler coefficient puts into each slot: on each shape, and at the slot's middle.
        self._on_shapes = self._by_doppler.mT @ (turns @ self._shapes.mH).flatten(1)
        self._at_middle = turns.mean(-1)

    def paths(self, coefficients: Tensor) -> Paths:
        """The channel, with the beams in place of antennas."""
        delay, doppler = torch.meshgrid(self._delays, self._dopplers, indexing="ij")
        delay, doppler = (x.flatten().expand(len(coefficients), -1) for x in (delay, doppler))
        return Paths(self.grid, delay, doppler, self._weights(coefficients).flatten(2).mT, len(self._dopplers))

    def taps(self, coefficients: Tensor) -> Tensor:
        """`[frames, slots, beams, taps]`: the channel, such that `taps @ copies` is what the beams receive."""
        by_slot = (_along_delay(self._by_delay, coefficients) @ self._on_shapes).unflatten(3, (-1, len(self._shapes)))
        return by_slot.movedim(3, 1).flatten(3)

    def copies(self, spectrum: Tensor) -> Tensor:
        """`[frames, slots, taps, samples]`: a frame `[frames, slots, subcarriers]` as each tap delivers it."""
        delayed = self.grid.delayed(spectrum.unsqueeze(1), self._delays).transpose(1, 2).contiguous()
        return (delayed.unsqueeze(3) * self._shapes).flatten(2, 3)

    def gather(self, signals: Tensor, taps: Tensor) -> Tensor:
        """`[frames, slots, subcarriers]`: the matched filter, which is the channel's adjoint."""
        by_delay = ((taps.mH @ signals).unflatten(2, (len(self._delays), -1)) * self._shapes.conj()).sum(3)
        return self.grid.undelay(by_delay.transpose(1, 2), self._delays).sum(1)

    def project(self, signals: Tensor, copies: Tensor) -> Tensor:
        """The coefficients' correlations with `signals`."""
        by_slot = (signals @ copies.mH).unflatten(3, (len(self._delays), -1)).movedim(1, 3).flatten(3)
        return _along_delay(self._by_delay, by_slot @ self._on_shapes.mH)

    def strength(self, coefficients: Tensor) -> Tensor:
        """`[frames, slots, subcarriers]`: the channel's power at each slot's middle, summed over the beams."""
        by_slot = (self._weights(coefficients) @ self._at_middle).movedim(3, 1).contiguous()
        return ((by_slot.mH @ by_slot @ self._delay_ramps) * self._delay_ramps.conj()).real.sum(2).clamp_min(0)

    def _weights(self, coefficients: Tensor) -> Tensor:
        return _along_delay(self._by_delay, coefficients @ self._by_doppler.mT)


def _along_delay(matrix: Tensor, coefficients: Tensor) -> Tensor:
    return (coefficients.mT.contiguous() @ matrix.mT).mT  # one large product, and not one a beam


@lru_cache(maxsize=64)
def _shapes(grid: Grid, first: float, spacing: float, count: int) -> np.ndarray:
    """Orthonormal rows that span the Dopplers' ramps inside a slot."""
    ramps = grid.doppler_ramp(first + torch.arange(count, dtype=torch.float64) * spacing).flatten(0, 1)
    return spanning_rows(ramps.numpy(), _WEAKEST_SHAPE) * grid.delay_bins**-0.5


@lru_cache(maxsize=64)
def _whitening(spacing: float, count: int, ramps: tuple[tuple[int, int, float], ...]) -> np.ndarray:
    """Gram^(−1/2) of atoms whose phase is a product of ramps, each (first index, length, turns a step)."""
    gram = np.ones((count, count), complex)
    for first, length, turns in ramps:
        atoms = np.exp(2j * np.pi * turns * np.outer(np.arange(length) + first, np.arange(count) * spacing))
        gram *= atoms.conj().T @ atoms / length
    strengths, directions = np.linalg.eigh(gram)
    return (directions * (strengths + _RIDGE) ** -0.5) @ directions.conj().T
