"""Where a stretch of frames has paths along Doppler, from its correlation with the pilot."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import TINY, fixed_phases, power, total_power
from otfs_torch.phy.transmitter import Transmitter
from otfs_torch.phy.zak import to_spectrum

_FAINTEST = 0.01  # of the power: the misfit of a strong path passes for weaker ones
_DOPPLER_STEP, _DELAY_STEP = 0.25, 0.5  # bins
_SIGNIFICANT = 3.0  # standard deviations
_NEAREST_ALIAS = 0.03  # the cost of a bin of Doppler, which settles what a sparse pilot leaves open
_DATA_FRAMES = 128


class DopplerProfile:
    """The mean power of the correlation is fitted as a sum of paths, each with the data that it carries.

    Attributes:
        dopplers, delays: the shifts that are scanned, in bins.
    """

    def __init__(self, grid: Grid, sender: Transmitter) -> None:
        self._grid, self._pilot = grid, sender.pilot_spectrum.detach()
        self._reach = min(2 * grid.max_doppler + 2, grid.doppler_bins / 2)
        count = math.floor(self._reach / _DOPPLER_STEP)
        self.dopplers = torch.arange(-count, count + 1) * _DOPPLER_STEP
        self.delays = torch.arange(math.floor(grid.min_delay) - 1, math.ceil(grid.max_delay) + 1.25, _DELAY_STEP)
        symbols = fixed_phases(_DATA_FRAMES, *grid.shape).to(self._pilot) * sender.data_mask * sender.symbol_energy**0.5
        apart = (_both_ways(len(self.delays)) * _DELAY_STEP, _both_ways(len(self.dopplers)) * _DOPPLER_STEP)
        data = self._correlation(sender.waveform.to_spectrum(symbols).detach(), *apart).mean(0)
        # Data under the pilot is even, and counts as noise. Only a guard gives it a shape.
        self._data = data * sender.guarded

    def response(self, batches: Iterable[Tensor]) -> Tensor:
        """`[dopplers, delays]` of frames `[frames, antennas, slots, samples]`, where white noise has a mean of 1."""
        sums, count = torch.zeros(len(self.dopplers), len(self.delays)), 0
        for frames in batches:
            frames = frames * (total_power(frames, 3)[:, None, None, None] / self._grid.size + TINY).rsqrt()
            sums += self._correlation(to_spectrum(frames), self.delays, self.dopplers).sum((0, 1))
            count += len(frames)
        return sums / count

    def powers(self, response: Tensor, delays: Sequence[float], draws: int) -> Tensor:
        """`[dopplers]`: the power of paths at the `delays`, or 0 where a mean of so many `draws` could be chance."""
        from scipy.optimize import nnls  # slow to import

        shapes = torch.cat([self._shapes(delay) for delay in delays]).flatten(1)
        floor, peak = float(response.quantile(0.1)), shapes.amax(1, keepdim=True) + TINY
        costs = _NEAREST_ALIAS * self.dopplers.abs().repeat(len(delays))
        columns = torch.cat([(shapes / peak).T, costs[None]]).double().numpy()
        target = np.append(response.flatten().numpy() - floor, 0)  # a fit could not tell a floor from a comb of paths
        powers = nnls(columns, target, maxiter=10_000)[0].reshape(len(delays), -1)
        around = np.stack([np.convolve(row, np.ones(3), "same") for row in powers])
        # Noise beats with a path, so the response scatters most where it is high.
        scatter = (max(floor, 1) * (max(floor, 1) + 2 * response.amax(1).numpy()) / draws) ** 0.5
        level = np.maximum(_SIGNIFICANT * scatter, _FAINTEST * powers.sum())
        found = torch.from_numpy((powers * (around > level) * (powers > around / 10)).sum(0)).float()
        return found * (self.dopplers.abs() <= max(self._reach - 1, self._grid.max_doppler))  # the ends cut shapes off

    def _shapes(self, delay: float) -> Tensor:
        """`[dopplers, dopplers, delays]`: the response to a path at this delay and each Doppler."""
        echoes = self._grid.shift(self._pilot[None], torch.full_like(self.dopplers, delay), self.dopplers)
        rows, columns = len(self.dopplers), len(self.delays)
        nearest = min(max(round((delay - float(self.delays[0])) / _DELAY_STEP), 0), columns - 1)
        data = self._data[:, columns - 1 - nearest :][:, :columns].unfold(0, rows, 1).flip(0).mT
        return self._correlation(to_spectrum(echoes), self.delays, self.dopplers) + data

    def _correlation(self, spectrum: Tensor, delays: Tensor, dopplers: Tensor) -> Tensor:
        """`[..., dopplers, delays]`: its power, with each slot taken as one tap a subcarrier."""
        matched = (spectrum * self._pilot.conj()) @ self._grid.delay_ramp(-delays).mT
        return power(self._grid.slot_ramp(-dopplers) @ matched) / total_power(self._pilot, 2)


def _both_ways(count: int) -> Tensor:
    return torch.arange(1 - count, count, dtype=torch.float32)
