"""An orthonormal basis of all channels in the search window."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.detectors.core.slots import SlotChannel, slot_shapes
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.zak import to_spectrum

_WEAKEST_DIRECTION = 3e-6  # what is left out lies about 55 dB under the channel
_WEAKEST_SHAPE = 1.5e-3
_ATOM_SPACING = 0.35
_MARGIN = 0.05


class Axis(NamedTuple):
    """Delay or Doppler. Phases are those at the frame's centre, where all of this is real.

    Attributes:
        nodes: `[size]`, the shifts in bins whose combinations span the window.
        weights: `[size, size]`, from coefficients to the nodes' weights.
        atoms: `[size, atoms]`, the coefficients of evenly spaced shifts.
        even: `[size, ·]`, a root of the coefficients' covariance for shifts that are uniform over the window.
    """

    nodes: np.ndarray
    weights: np.ndarray
    atoms: np.ndarray
    even: np.ndarray


class Window:
    """Coefficients are `[frames, beams, dopplers, delays]`, and their squared norm is the channel's power.

    Along each axis the basis spans the leading prolate sequences: as many as the window has bins, and a few more.

    Attributes:
        by_slot, by_subcarrier: `[slots, dopplers]` and `[delays, subcarriers]`, the basis as one-tap responses.
        doppler_atoms, delay_atoms: see `Axis`.
    """

    def __init__(self, grid: Grid, like: Tensor) -> None:
        def tensor(array: np.ndarray) -> Tensor:
            return torch.from_numpy(array).to(like if array.dtype.kind == "c" else like.real, non_blocking=True)

        doppler, delay = window_axes(grid)
        self.grid, self.size = grid, len(doppler.nodes) * len(delay.nodes)
        self.doppler_atoms, self.delay_atoms = tensor(doppler.atoms), tensor(delay.atoms)
        self._nodes = tensor(doppler.nodes), tensor(delay.nodes)
        tables = map(tensor, _tables(grid))
        self._shapes, self._on_shapes, self.by_slot, self.by_subcarrier, self._to_dopplers, self._to_delays = tables

    def channel(self, coefficients: Tensor) -> SlotChannel:
        """The operator, with beams in place of antennas."""
        by_shape = self._on_shapes[:, None, None] @ coefficients
        return SlotChannel(self._shapes, by_shape @ self.by_subcarrier)

    def response(self, coefficients: Tensor) -> Tensor:
        """`[frames, beams, slots, subcarriers]`: the one-tap response, which leaves out the leakage."""
        return self.by_slot @ coefficients @ self.by_subcarrier

    def correlate(self, response: Tensor) -> Tensor:
        """The adjoint of `response`."""
        return self.by_slot.mH @ response @ self.by_subcarrier.mH

    def project(self, received: Tensor, sent: Tensor) -> Tensor:
        """The adjoint of coefficients ↦ H·sent, summed over the first axis of both arguments.

        `received` is `[·, frames, beams, slots, samples]`, and `sent` is `[·, frames, slots, subcarriers]`.
        """
        known, total = sent.conj().resolve_conj().unsqueeze(2), sent.new_zeros(())
        for shape, on_shape in zip(self._shapes.conj(), self._on_shapes, strict=True):
            products = (to_spectrum(received * shape) * known).sum(0)
            total = total + on_shape.mH @ (products @ self.by_subcarrier.mH)
        return total

    def paths(self, coefficients: Tensor) -> Paths:
        """The same channel as paths at the nodes."""
        weights = (self._to_dopplers @ coefficients @ self._to_delays).mT.flatten(2).mT
        doppler, delay = (x.flatten().expand(len(weights), -1) for x in torch.meshgrid(*self._nodes, indexing="xy"))
        return Paths(self.grid, delay, doppler, weights, len(self._nodes[0]))


@lru_cache(maxsize=256)
def window_axes(grid: Grid) -> tuple[Axis, Axis]:
    """Doppler, and delay."""
    slots, samples = grid.shape
    in_time = (slots, 1 / slots), (samples, grid.sample_time / slots)
    return (
        _axis(-grid.max_doppler, grid.max_doppler, in_time),
        _axis(grid.min_delay, grid.max_delay, ((samples, 1 / samples),)),
    )


def _axis(low: float, high: float, ramps: tuple[tuple[int, float], ...]) -> Axis:
    """A shift by one bin multiplies the frame by `ramps`, each (length, turns a step)."""

    def overlaps(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        apart = first[:, None] - second
        return np.prod([np.sinc(apart * turns * size) / np.sinc(apart * turns + 1e-15) for size, turns in ramps], 0)

    fine = np.linspace(low - _MARGIN, high + _MARGIN, math.ceil(4 * (high - low)) + 16)
    strengths, directions = np.linalg.eigh(overlaps(fine, fine))
    leading = directions[:, strengths > _WEAKEST_DIRECTION * strengths[-1]]
    nodes = np.linalg.eigvalsh(leading.T @ (fine[:, None] * leading))  # as in Gaussian quadrature
    strengths, directions = np.linalg.eigh(overlaps(nodes, nodes))
    weights = directions / np.sqrt(np.maximum(strengths, 1e-9))
    shifts = np.linspace(low, high, math.ceil((high - low) / _ATOM_SPACING) + 1)
    points, shares = np.polynomial.legendre.leggauss(len(fine))
    even = weights.T @ overlaps(nodes, low + (points + 1) * (high - low) / 2) * np.sqrt(shares / 2)
    return Axis(nodes, weights, weights.T @ overlaps(nodes, shifts), even)


@lru_cache(maxsize=256)
def _tables(grid: Grid) -> tuple[np.ndarray, ...]:
    """The shapes; the basis on them, by slot and by subcarrier; and from coefficients to weights along each axis."""
    (slots, samples), (doppler, delay) = grid.shape, window_axes(grid)
    middle_time = ((slots - 1) + (samples - 1) * grid.sample_time) / slots
    middle_frequency = (2 * grid.lowest_subcarrier + samples - 1) / samples
    to_dopplers = np.exp(-1j * np.pi * middle_time * doppler.nodes)[:, None] * doppler.weights
    to_delays = (np.exp(1j * np.pi * middle_frequency * delay.nodes)[:, None] * delay.weights).T

    shapes = slot_shapes(grid, _MARGIN, _WEAKEST_SHAPE)
    dopplers, delays = (torch.from_numpy(axis.nodes) for axis in (doppler, delay))
    within, between = grid.sample_ramp(dopplers).numpy(), grid.slot_ramp(dopplers).numpy()
    on_shapes = np.einsum("qk,kn,kc->qnc", shapes.conj() @ within.T / samples, between, to_dopplers)
    by_slot = (between.T * within.mean(1)) @ to_dopplers
    return shapes, on_shapes, by_slot, to_delays @ grid.delay_ramp(delays).numpy(), to_dopplers, to_delays
