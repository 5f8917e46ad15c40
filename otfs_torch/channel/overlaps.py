"""Inner products of channels in closed form, so that an NMSE needs no matrix."""

import math
from dataclasses import dataclass
from functools import cached_property, reduce

import torch
from torch import Tensor

from otfs_torch.channel import fading
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import as_pairs, one_row, phasor

_PATHS_AT_ONCE = 128
_PAIRS_A_RUN = 32  # of rays, from which a sketch is cheaper than a term for each pair


def parts(paths: int, rays: int) -> list[tuple[slice, slice]]:
    """Slices of runs and of their paths, few enough at a time to stay in the cache."""
    step = max(1, _PATHS_AT_ONCE // rays)
    return [(slice(at, at + step), slice(at * rays, (at + step) * rays)) for at in range(0, paths // rays, step)]


@dataclass(frozen=True, eq=False)
class Overlaps:
    """One stream's paths, as in `Paths`. Phases count from the frame's centre, where every overlap is real."""

    grid: Grid
    delay: Tensor
    doppler: Tensor
    weights: Tensor
    rays: int

    def __call__(self, other: "Overlaps") -> Tensor:
        """`[frames]`: Re tr(Hᴴ·other)/(M·N), as doubles."""
        grid, paths = self.grid, self.delay.shape[1]
        by_delay = grid.delay_overlap(*(x.delay[:, :: x.rays].double() for x in (self, other)))
        # An NMSE is a small difference of overlaps. Single precision holds it to −60 dB, ample for dense channels.
        dense = max(paths, other.delay.shape[1]) > _PATHS_AT_ONCE
        by_runs = dense and (self.rays * other.rays >= _PAIRS_A_RUN or grid.doppler_rolloff)
        if by_runs and self._sketch is not None and other._sketch is not None:
            return ((self._sketch @ other._sketch.to(self._sketch).mT) * by_delay).sum((1, 2))
        real = self.delay.dtype if dense else torch.float64
        mine, theirs = self._centred_weights.to(real), other._centred_weights.to(real).mT
        total = []
        for runs, part in parts(paths, self.rays):
            by_doppler = grid.doppler_overlap(one_row(self.doppler)[:, part].to(real), one_row(other.doppler).to(real))
            terms = (mine[:, part] @ theirs) * by_doppler
            by_run = terms.unflatten(1, (-1, self.rays)).sum(2).unflatten(2, (-1, other.rays)).sum(-1)
            total.append((by_run * by_delay[:, runs]).sum((1, 2)))
        return reduce(torch.add, total)

    @cached_property
    def _centred_weights(self) -> Tensor:
        time, frequency = self.grid.middle
        turn = phasor(math.pi * (self.doppler.double() * time - self.delay.double() * frequency))
        return as_pairs(self.weights * turn.unsqueeze(-1))

    @cached_property
    def _sketch(self) -> Tensor | None:
        centring = phasor(self.delay * (-math.pi * self.grid.middle[1])).unsqueeze(-1)
        gains = fading.sketch(self.grid, one_row(self.doppler), (self.weights * centring).mT, self.rays)
        return None if gains is None else as_pairs(gains)
