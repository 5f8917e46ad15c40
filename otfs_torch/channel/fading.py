"""A run of rays that share a delay, as one fading tap. Its gain changes so slowly that a few times stand for all."""

import itertools
import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel.array import combine
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import phasor, steps

_PAST_THE_WINDOW = 1.0  # bins: an estimate's outermost shifts may lie there
_SKETCH_ERROR = 1e-6
_ROUNDING = 10  # of a phase of a few turns, in units of the numbers' precision


def run_gains(grid: Grid, doppler: Tensor, mixing: Tensor, rays: int) -> Tensor:
    """`[frames, runs, outputs, slots, samples]`: each run's rays, summed with `mixing` `[frames, outputs, paths]`."""
    runs = -1, rays
    by_run = mixing.mT.unflatten(1, runs)
    if grid.doppler_rolloff:
        return combine(by_run.mT, grid.doppler_ramp(doppler.unflatten(1, runs)))
    between, within = (ramp(doppler).unflatten(1, runs) for ramp in (grid.slot_ramp, grid.sample_ramp))
    between = (by_run.unsqueeze(-1) * between.unsqueeze(-2)).flatten(-2).mT
    return (between @ within).unflatten(2, (mixing.shape[1], -1))


def fades_slowly(grid: Grid, doppler: Tensor, rays: int) -> bool:
    """Whether `faded` holds for these Dopplers, and pays for runs of so many `rays`."""
    nodes, _ = _in_a_slot(grid, doppler.dtype)
    return not grid.doppler_rolloff and 2 * len(nodes) <= rays and _are_within(doppler, grid.max_doppler)


def faded(grid: Grid, delayed: Tensor, doppler: Tensor, mixing: Tensor) -> Tensor:
    """`[frames, outputs, slots, samples]`: each run's `delayed` frame `[frames, runs, slots, samples]` times its gain.

    That gain is worked out at a few times in each slot, and interpolated between them.
    """
    nodes, curves = (torch.from_numpy(x).to(doppler) for x in _in_a_slot(grid, doppler.dtype))
    slots = steps(grid.doppler_bins, nodes)
    turns = _turns(grid, doppler, slots).unsqueeze(3) * _turns(grid, doppler, nodes).unsqueeze(2)
    runs = delayed.shape[1], -1
    gains = (turns.flatten(2).unflatten(1, runs).mT @ mixing.mT.unflatten(1, runs)).unflatten(2, turns.shape[2:])
    copies = delayed.transpose(1, 2).contiguous().unsqueeze(3) * curves.to(delayed)
    return (gains.transpose(1, 2).flatten(2, 3).mT @ copies.flatten(2, 3)).transpose(1, 2).contiguous()


def sketch(grid: Grid, doppler: Tensor, mixing: Tensor, rays: int) -> Tensor | None:
    """`[frames, runs, ·]`: few numbers whose inner products are the means of those of `run_gains`, if there are any."""
    if grid.doppler_rolloff:  # the gains then change quickly at the frame's ends
        return run_gains(grid, doppler, mixing * grid.size**-0.5, rays).flatten(2)
    if not _are_within(doppler, grid.max_doppler + _PAST_THE_WINDOW):
        return None
    nodes, root = map(torch.from_numpy, _in_the_frame(grid))
    turns = _turns(grid, doppler, nodes.to(doppler)) @ root.to(mixing)
    return (mixing.mT.unflatten(1, (-1, rays)).mT @ turns.unflatten(1, (-1, rays))).flatten(2)


def _turns(grid: Grid, doppler: Tensor, times: Tensor) -> Tensor:
    return phasor(doppler.unsqueeze(-1) * (times * (2 * math.pi / grid.doppler_bins)))


def _are_within(doppler: Tensor, reach: float) -> bool:
    """Never on a GPU, which would wait for the answer."""
    return doppler.is_cpu and bool((doppler.abs() <= reach).all())


@lru_cache(maxsize=64)
def _in_a_slot(grid: Grid, dtype: torch.dtype) -> tuple[np.ndarray, np.ndarray]:
    error = _ROUNDING * torch.finfo(dtype).eps
    return _interpolation(np.arange(grid.delay_bins) * grid.sample_time, grid.max_doppler / grid.doppler_bins, error)


@lru_cache(maxsize=64)
def _in_the_frame(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The nodes, and a root of the curves' mean products."""
    times = (np.arange(grid.doppler_bins)[:, None] + np.arange(grid.delay_bins) * grid.sample_time).flatten()
    nodes, curves = _interpolation(times, (grid.max_doppler + _PAST_THE_WINDOW) / grid.doppler_bins, _SKETCH_ERROR)
    return nodes, np.linalg.qr(curves.T / grid.size**0.5).R.T


def _interpolation(times: np.ndarray, frequency: float, error: float) -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev's nodes over `times` that rise from 0, and the curves `[nodes, times]` that interpolate between them.

    There are as many as hold each tone up to this `frequency` to the relative `error`.
    """
    half = times[-1] / 2 + error
    growth = math.log(math.pi * frequency * half + error)
    count = next(n for n in itertools.count(1) if n * growth - math.lgamma(n + 1) < math.log(error / 2))
    nodes = np.polynomial.chebyshev.chebpts1(count)
    at_nodes, at_times = (np.polynomial.chebyshev.chebvander(x, count - 1).T for x in (nodes, times / half - 1))
    return (nodes + 1) * half, np.linalg.solve(at_nodes, at_times)
