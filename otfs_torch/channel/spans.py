"""The search window as a basis expansion model: along each axis, a few shifts and the weights that combine them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from otfs_torch.phy.grid import Grid

_WEAKEST_DIRECTION = 3e-6  # what is left out lies about 55 dB under the channel
_ATOM_SPACING = 0.35
_ROUNDING = 1e-13  # of the overlaps' eigenvalues
_LATTICE_SPACING = 0.85  # closer than a bin, so that fractional shifts need no long tails
_LATTICE_RIDGE = 0.1  # its weakest directions live on a few edge subcarriers, and at full weight they would diverge

Overlaps = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Axis(NamedTuple):
    """Delay or Doppler. Phases are those at the frame's centre, where all of this is real.

    Attributes:
        nodes: `[nodes]`, the shifts in bins whose combinations span the window.
        weights: `[nodes, size]`, from coefficients to the nodes' weights.
        atoms: `[size, atoms]`, the coefficients of evenly spaced shifts.
        even: `[size, ·]`, a root of the coefficients' covariance for shifts that are uniform over the window.
    """

    nodes: np.ndarray
    weights: np.ndarray
    atoms: np.ndarray
    even: np.ndarray


@dataclass(frozen=True)
class Span:
    """The leading prolate sequences, on as few nodes as there are sequences. Whole shifts stand for themselves.

    Attributes:
        margin: how many bins past the window it reaches.
        weakest: the weakest shape that it keeps of the channel's change inside a slot, as a share of the strongest.
    """

    margin: float = 0.05
    weakest: float = 1.5e-3
    trusts_whole_shifts = True
    whole_weight = 1.0

    def nodes_and_weights(self, low: float, high: float, overlaps: Overlaps) -> tuple[np.ndarray, np.ndarray]:
        """Of one axis, from `low` to `high` bins."""
        fine = np.linspace(low - self.margin, high + self.margin, math.ceil(4 * (high - low)) + 16)
        strengths, directions = np.linalg.eigh(overlaps(fine, fine))
        leading = directions[:, strengths > _WEAKEST_DIRECTION * strengths[-1]]
        nodes = np.linalg.eigvalsh(leading.T @ (fine[:, None] * leading))  # as in Gaussian quadrature
        strengths, directions = np.linalg.eigh(overlaps(nodes, nodes))
        return nodes, directions / np.sqrt(np.maximum(strengths, 1e-9))


class AnyShift(Span):
    """For a detector, which takes any paths as they come: all sequences down to the `weakest`."""

    trusts_whole_shifts = False

    def nodes_and_weights(self, low: float, high: float, overlaps: Overlaps) -> tuple[np.ndarray, np.ndarray]:
        nodes = np.linspace(low - self.margin, high + self.margin, int(2 * (high - low)) + 16)
        strengths, directions = np.linalg.eigh(overlaps(nodes, nodes))
        kept = strengths > max(self.weakest**2, _ROUNDING) * strengths[-1]
        return nodes, directions[:, kept] / np.sqrt(strengths[kept])


class Lattice(Span):
    """Evenly spaced shifts, in the orthonormal basis nearest to them. A path then has few large coefficients."""

    whole_weight = (1 + _LATTICE_RIDGE) ** -0.5

    def nodes_and_weights(self, low: float, high: float, overlaps: Overlaps) -> tuple[np.ndarray, np.ndarray]:
        width = high - low + 2 * self.margin
        gaps = math.ceil(width / _LATTICE_SPACING) + 1
        spacing = min(_LATTICE_SPACING, (width + _LATTICE_SPACING / 2) / gaps)
        nodes = (low + high) / 2 + (np.arange(gaps + 1) - gaps / 2) * spacing
        strengths, directions = np.linalg.eigh(overlaps(nodes, nodes))
        return nodes, (directions * (strengths + _LATTICE_RIDGE) ** -0.5) @ directions.T


PROLATE = Span()


@lru_cache(maxsize=256)
def window_axes(grid: Grid, span: Span = PROLATE) -> tuple[Axis, Axis]:
    """Doppler, and delay."""
    (slots, samples), length = grid.shape, grid.blocks[1]
    in_time = _of_ramps((slots, 1 / slots), (samples, grid.sample_time / slots))
    in_frequency = _of_ramps((length, 1 / length))
    if grid.pulsed:
        in_time, in_frequency = _in_numpy(grid.doppler_overlap), _in_numpy(grid.delay_overlap)
    delays, dopplers = grid.whole_shifts if span.trusts_whole_shifts else (None, None)
    return (
        _whole_axis(span, dopplers) if dopplers else _axis(span, -grid.max_doppler, grid.max_doppler, in_time),
        _whole_axis(span, delays) if delays else _axis(span, grid.min_delay, grid.max_delay, in_frequency),
    )


def _whole_axis(span: Span, shifts: range) -> Axis:
    unit = np.eye(len(shifts))
    return Axis(np.array(shifts, float), unit * span.whole_weight, unit, unit / len(shifts) ** 0.5)


def _axis(span: Span, low: float, high: float, overlaps: Overlaps) -> Axis:
    nodes, weights = span.nodes_and_weights(low, high, overlaps)
    shifts = np.linspace(low, high, math.ceil((high - low) / _ATOM_SPACING) + 1)
    points, shares = np.polynomial.legendre.leggauss(math.ceil(4 * (high - low)) + 16)
    even = weights.T @ overlaps(nodes, low + (points + 1) * (high - low) / 2) * np.sqrt(shares / 2)
    return Axis(nodes, weights, weights.T @ overlaps(nodes, shifts), even)


def _of_ramps(*ramps: tuple[int, float]) -> Overlaps:
    """For shifts of which one bin multiplies the frame by `ramps`, each (length, turns a step). Exact to rounding."""

    def overlaps(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        apart = first[:, None] - second
        return np.prod([np.sinc(apart * turns * size) / np.sinc(apart * turns + 1e-15) for size, turns in ramps], 0)

    return overlaps


def _in_numpy(overlap: Callable[[Tensor, Tensor], Tensor]) -> Overlaps:
    return lambda first, second: overlap(torch.from_numpy(first), torch.from_numpy(second)).numpy()
