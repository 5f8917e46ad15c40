"""The pilot as each fractional delay and Doppler delivers it: the dictionary of the sparse estimators."""

import math
from functools import cached_property

import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.inputs.errors import InputError
from otfs_torch.phy.maths import power, steps
from otfs_torch.phy.transmitter import Transmitter

_MAX_SAMPLES = 2**26
_MARGIN = 0.2  # atoms reach this far past the window at least, so that its edges are spanned too
_ZONES = 4
_ZONE_STEP = 3.0


class Dictionary:
    """Atoms on a lattice over the search window, `oversampling` to a bin, each `[bins]` on the waveform's grid.

    A dictionary that would be too large gets fewer atoms to a bin, down to two. Bins fall into a few zones by how
    much data can leak into them: one zone under a superimposed pilot, and several around a guard.

    Attributes:
        atoms: `[atoms, bins]`, with the Dopplers running fastest.
        zones: `[zones, bins]`, 1 where a bin belongs.
        leakage: `[zones]`, the share of the data's power that reaches a zone's bins.
    """

    def __init__(self, transmitter: Transmitter, oversampling: int) -> None:
        self.grid, self.waveform, pilot = transmitter.grid, transmitter.waveform, transmitter.pilot_spectrum
        while oversampling > 2 and self._samples(oversampling) > _MAX_SAMPLES // 2:
            oversampling -= 1
        if self._samples(oversampling) > _MAX_SAMPLES:
            raise InputError(
                f"its dictionary of {self._samples(oversampling):,} samples passes the limit of {_MAX_SAMPLES:,}; "
                "narrow the search window, or use a smaller grid"
            )
        delays, dopplers = ((steps(len(axis), pilot) + axis[0]) / oversampling for axis in self._axes(oversampling))
        self.delay, self.doppler = (x.flatten() for x in torch.meshgrid(delays, dopplers, indexing="ij"))
        self._run = len(dopplers)
        shifted = (self.grid.shift(pilot[None], delay, dopplers) for delay in delays)
        self.atoms = torch.cat([self.waveform.from_samples(samples).flatten(1) for samples in shifted])
        self.zones, self.leakage = self._zones(transmitter, delays, dopplers)

    @cached_property
    def energies(self) -> Tensor:
        """`[zones, atoms]`: each atom's energy in each zone."""
        return self.zones @ power(self.atoms).mT

    @cached_property
    def grams(self) -> Tensor:
        """`[zones, atoms, atoms]`: ΦᴴΦ over each zone's bins."""
        return torch.stack([(self.atoms * zone).conj() @ self.atoms.mT for zone in self.zones])

    def correlate(self, bins: Tensor) -> Tensor:
        """Φᴴ·y: `[..., bins]` to `[..., atoms]`."""
        return bins @ self.atoms.mH

    def paths(self, weights: Tensor, chosen: Tensor | None = None) -> Paths:
        """The channel of `weights` `[frames, atoms, antennas]`, for all atoms or for those `chosen` in each frame."""
        if chosen is not None:
            return Paths(self.grid, self.delay[chosen], self.doppler[chosen], weights)
        delay, doppler = (x.expand(len(weights), -1) for x in (self.delay, self.doppler))
        return Paths(self.grid, delay, doppler, weights, self._run)

    def _axes(self, oversampling: int) -> list[range]:
        grid = self.grid
        return [
            range(math.floor((low - _MARGIN) * oversampling), math.ceil((high + _MARGIN) * oversampling) + 1)
            for low, high in ((grid.min_delay, grid.max_delay), (-grid.max_doppler, grid.max_doppler))
        ]

    def _samples(self, oversampling: int) -> int:
        return math.prod(map(len, self._axes(oversampling))) * self.grid.size

    def _zones(self, transmitter: Transmitter, delays: Tensor, dopplers: Tensor) -> tuple[Tensor, Tensor]:
        mask = transmitter.data_mask
        if not transmitter.guarded:
            return mask.new_ones(1, self.grid.size), mask.new_ones(1)
        leaked = self.waveform.leakage(mask, delays, dopplers).flatten().clamp(1e-6, 1)
        zone = (leaked.log() / -math.log(_ZONE_STEP)).round().clamp_max(_ZONES - 1)
        zones = (zone == steps(_ZONES, mask).unsqueeze(1)).to(mask.dtype)
        return zones, (zones @ leaked + 1e-6) / (zones.sum(1) + 1e-6)
