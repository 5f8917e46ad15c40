"""An orthonormal basis of all channels in the search window."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel.basis import Basis, slot_shapes
from otfs_torch.channel.operator import Operator
from otfs_torch.channel.paths import Paths, join_streams
from otfs_torch.phy.grid import Grid

_WEAKEST_DIRECTION = 3e-6  # what is left out lies about 55 dB under the channel
_WEAKEST_SHAPE = 1.5e-3
_ATOM_SPACING = 0.35
_MARGIN = 0.05

Overlaps = Callable[[np.ndarray, np.ndarray], np.ndarray]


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

    With several streams each beam comes once for each of them, the streams running fastest.
    Along each axis the basis spans the leading prolate sequences: as many as the window has bins, and a few more.
    Along an axis whose shifts are whole, it is those shifts.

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
        basis, tables = _tables(grid)
        self._basis = basis.to(like)
        self.by_slot, self.by_subcarrier, self._to_dopplers, self._to_delays = map(tensor, tables)

    def channel(self, coefficients: Tensor) -> Operator:
        """The operator, with beams in place of antennas."""
        return self._basis.operator(coefficients)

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
        return self._basis.project(received, sent)

    def coefficients(self, paths: Paths) -> Tensor:
        """The inverse of `paths`, for paths inside the window."""
        return self._basis.coefficients(paths)

    def of_shifts(self, delay: Tensor, doppler: Tensor) -> Tensor:
        """`[frames, paths, size]`: the coefficients of each path at a gain of 1."""
        on_times, on_ramps = self._basis.of_shifts(delay, doppler)
        return (on_times.unsqueeze(3) * on_ramps.unsqueeze(2)).flatten(2)

    def paths(self, coefficients: Tensor) -> Paths:
        """The same channel as paths at the nodes."""
        weights = (self._to_dopplers @ coefficients @ self._to_delays).mT.flatten(2).mT
        doppler, delay = (x.flatten().expand(len(weights), -1) for x in torch.meshgrid(*self._nodes, indexing="xy"))
        streams, rays = weights.unflatten(2, (-1, self.grid.streams)).unbind(3), len(self._nodes[0])
        return join_streams(self.grid, [Paths(self.grid.one_stream, delay, doppler, own, rays) for own in streams])

    def on_links(self, mixing: Tensor) -> Tensor:
        """A matrix `[frames, ·, beams]` that mixes beams, as one that mixes the coefficients of each stream alike."""
        unit = torch.eye(self.grid.streams, device=mixing.device)
        return (mixing[:, :, None, :, None] * unit.unsqueeze(1)).flatten(3).flatten(1, 2)

    def of_beams(self, values: Tensor) -> Tensor:
        """A value for each beam, `[frames, beams, 1, 1]`, as the coefficients need it."""
        return values.repeat_interleave(self.grid.streams, 1)

    def of_streams(self, values: Tensor, beams: int) -> Tensor:
        """The same for a value of each frame and stream."""
        return values.reshape(len(values), -1, 1, 1).repeat(1, beams, 1, 1)


@lru_cache(maxsize=256)
def window_axes(grid: Grid) -> tuple[Axis, Axis]:
    """Doppler, and delay."""
    (slots, samples), length = grid.shape, grid.blocks[1]
    in_time = _of_ramps((slots, 1 / slots), (samples, grid.sample_time / slots))
    in_frequency = _of_ramps((length, 1 / length))
    if grid.pulsed:
        in_time, in_frequency = _in_numpy(grid.doppler_overlap), _in_numpy(grid.delay_overlap)
    delays, dopplers = grid.whole_shifts
    return (
        _whole_axis(dopplers) if dopplers else _axis(-grid.max_doppler, grid.max_doppler, in_time),
        _whole_axis(delays) if delays else _axis(grid.min_delay, grid.max_delay, in_frequency),
    )


def _whole_axis(shifts: range) -> Axis:
    unit = np.eye(len(shifts))
    return Axis(np.array(shifts, float), unit, unit, unit / len(shifts) ** 0.5)


def _of_ramps(*ramps: tuple[int, float]) -> Overlaps:
    """For shifts of which one bin multiplies the frame by `ramps`, each (length, turns a step). Exact to rounding."""

    def overlaps(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        apart = first[:, None] - second
        return np.prod([np.sinc(apart * turns * size) / np.sinc(apart * turns + 1e-15) for size, turns in ramps], 0)

    return overlaps


def _in_numpy(overlap: Callable[[Tensor, Tensor], Tensor]) -> Overlaps:
    return lambda first, second: overlap(torch.from_numpy(first), torch.from_numpy(second)).numpy()


def _axis(low: float, high: float, overlaps: Overlaps) -> Axis:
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
@torch.inference_mode(False)  # what is cached may later meet gradients
def _tables(grid: Grid) -> tuple[Basis, tuple[np.ndarray, ...]]:
    """The basis; the same as one-tap responses; and from coefficients to the nodes' weights, along each axis."""
    (doppler, delay), (middle_time, middle_frequency) = window_axes(grid), grid.middle
    to_dopplers = np.exp(-1j * np.pi * middle_time * doppler.nodes)[:, None] * doppler.weights
    to_delays = (np.exp(1j * np.pi * middle_frequency * delay.nodes)[:, None] * delay.weights).T
    dopplers, delays = (torch.from_numpy(axis.nodes) for axis in (doppler, delay))
    times = np.tensordot(to_dopplers.T, grid.doppler_ramp(dopplers).numpy(), 1)
    tables = times, to_delays @ grid.block_ramp(delays).numpy(), slot_shapes(grid, _MARGIN, _WEAKEST_SHAPE)
    one_tap = times.mean(2).T, to_delays @ grid.delay_ramp(delays).numpy()
    return Basis.of(grid, *map(torch.from_numpy, tables)), (*one_tap, to_dopplers, to_delays)
