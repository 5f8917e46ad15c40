"""A few times inside a slot that stand for all its samples, since a Doppler turns little there."""

import itertools
import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import phasor, steps


def are_few(grid: Grid, doppler: Tensor, rays: int) -> bool:
    """Whether `faded` holds for these Dopplers, and pays for runs of so many `rays`. A GPU would wait for this."""
    if not doppler.is_cpu or grid.doppler_rolloff:
        return False
    nodes, _ = _interpolation(grid, torch.finfo(doppler.dtype).eps)
    return 2 * len(nodes) <= rays and bool((doppler.abs() <= grid.max_doppler).all())


def faded(grid: Grid, delayed: Tensor, doppler: Tensor, mixing: Tensor) -> Tensor:
    """`[frames, outputs, slots, samples]`: each run's `delayed` frame `[frames, runs, slots, samples]` times its gain.

    That gain is the sum of the run's rays, with `doppler` `[frames, paths]` and `mixing` `[frames, outputs, paths]`.
    It is worked out at the nodes, and interpolated between them.
    """
    nodes, curves = (torch.from_numpy(x).to(doppler) for x in _interpolation(grid, torch.finfo(doppler.dtype).eps))
    times, runs = steps(grid.doppler_bins, nodes).unsqueeze(1) + nodes * grid.sample_time, (delayed.shape[1], -1)
    turns = phasor(doppler.unsqueeze(-1) * (times.flatten() * (2 * math.pi / grid.doppler_bins)))
    gains = (turns.unflatten(1, runs).mT @ mixing.mT.unflatten(1, runs)).unflatten(2, times.shape)
    copies = delayed.transpose(1, 2).contiguous().unsqueeze(3) * curves.to(delayed)
    return (gains.transpose(1, 2).flatten(2, 3).mT @ copies.flatten(2, 3)).transpose(1, 2).contiguous()


@lru_cache(maxsize=64)
def quadrature(length: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's nodes and weights for a mean over 0…length − 1. Six hold any Doppler that does not alias to 1e-6."""
    order = np.arange(1, min(6, length))
    nodes, vectors = np.linalg.eigh(np.diag(order * np.sqrt((length**2 - order**2) / (16 * order**2 - 4)), -1))
    return nodes + (length - 1) / 2, vectors[0] ** 2


@lru_cache(maxsize=64)
def _interpolation(grid: Grid, error: float) -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev's nodes, in samples, and the curves `[nodes, samples]` that interpolate between them.

    There are as many as hold each Doppler of the search window to this relative `error`.
    """
    half = grid.delay_bins / 2
    turn = 2 * math.pi * grid.max_doppler / grid.doppler_bins * grid.sample_time * half
    count = next(n for n in itertools.count(1) if 2 * (turn / 2) ** n / math.factorial(n) < error)
    nodes, samples = np.polynomial.chebyshev.chebpts1(count), np.arange(grid.delay_bins) / half - 1
    at_nodes, at_samples = (np.polynomial.chebyshev.chebvander(x, count - 1).T for x in (nodes, samples))
    return (nodes + 1) * half, np.linalg.solve(at_nodes, at_samples)
