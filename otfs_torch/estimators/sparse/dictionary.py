"""The pilot as each fractional delay and Doppler delivers it: the dictionary of the sparse estimators."""

import math
from functools import cached_property

import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths, join_streams
from otfs_torch.channel.window import Window
from otfs_torch.inputs.errors import InputError
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import identity, power, steps
from otfs_torch.phy.transmitter import Transmitter

_MAX_SAMPLES = 2**26
_MARGIN = 0.2  # atoms reach this far past the window at least, so that its edges are spanned too
_ZONES = 4
_ZONE_STEP = 3.0
_NO_LEAKAGE = 1e-6
_ATOMS_AT_ONCE = 64


def refuse_large(samples: int) -> None:
    """Of all atoms of a dictionary together."""
    if samples > _MAX_SAMPLES:
        raise InputError(
            f"its dictionary of {samples:,} samples passes the limit of {_MAX_SAMPLES:,}; "
            "narrow the search window, or use a smaller grid"
        )


def refuse_large_grid(grid: Grid) -> None:
    """Before any frame is drawn: no dictionary has much fewer atoms than the window has whole bins."""
    delays, dopplers = math.floor(grid.max_delay - grid.min_delay) + 1, 2 * math.floor(grid.max_doppler) + 1
    refuse_large(delays * dopplers * grid.size * grid.streams)


class Dictionary:
    """Atoms on a lattice over the search window, `oversampling` to a bin, each `[bins]` on the waveform's grid.

    Along an axis whose shifts are whole, and with an `oversampling` of 1, it has one atom for each whole shift.
    A dictionary that would be too large gets fewer atoms to a bin, down to two. Bins fall into a few zones by how
    much data can leak into them: one zone under a superimposed pilot, and several around a guard.

    Attributes:
        delay, doppler: `[atoms]`, with the `run` of Dopplers running fastest. Each `stream` has its own, in turn.
        zones: `[zones, bins]`, 1 where a bin belongs.
        leakage: `[zones]`, the share of the data's power that reaches a zone's bins.
    """

    def __init__(self, transmitter: Transmitter, oversampling: int, cover: bool = False) -> None:
        """With `cover`, the lattice holds all whole taps that an `oversampling` of 1 would."""
        self.grid, self.waveform, pilot = transmitter.grid, transmitter.waveform, transmitter.pilot_spectrum
        self._pilot, self._cover, self._whole_only = pilot, cover, oversampling == 1
        while oversampling > 2 and self._samples(oversampling) > _MAX_SAMPLES // 2:
            oversampling -= 1
        refuse_large(self._samples(oversampling))
        self._shifts = [(steps(len(axis), pilot) + axis[0]) / fine for axis, fine in self._axes(oversampling)]
        self.delay, self.doppler = (x.flatten() for x in torch.meshgrid(self._shifts, indexing="ij"))
        self.stream = torch.arange(self.grid.streams, device=pilot.device).repeat_interleave(len(self.delay))
        self.delay, self.doppler = (x.repeat(self.grid.streams) for x in (self.delay, self.doppler))
        self.run = len(self._shifts[1])
        self.zones, self.leakage = self._zones(transmitter, *self._shifts)

    @cached_property
    def atoms(self) -> Tensor:
        """`[atoms, bins]`."""
        delays, dopplers = self._shifts
        pilots = self.grid.each_stream(self._pilot)
        shifted = (self.grid.shift(pilot[None], delay, dopplers) for pilot in pilots for delay in delays)
        return torch.cat([self.waveform.from_samples(samples).flatten(1) for samples in shifted])

    @property
    def is_clean(self) -> bool:
        """Whether no data reaches any atom, as in a full guard on whole taps. It waits for the device."""
        if not self.grid.whole_taps or self.leakage.is_meta:
            return False
        return bool(self.leakage @ self.energies.sum(1) < 10 * _NO_LEAKAGE * self.energies.sum())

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

    def normal_equations(self, bins: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        """ΦᴴWΦ `[frames, atoms, atoms]` and ΦᴴW·y `[frames, atoms, antennas]`, for each zone's `precision` W."""
        matched = self.correlate(bins * (precision @ self.zones).unsqueeze(1)).mT
        return torch.tensordot(precision.to(bins.dtype), self.grams, 1), matched

    def paths(self, weights: Tensor, chosen: Tensor | None = None) -> Paths:
        """The channel of `weights` `[frames, atoms, antennas]`, for all atoms or for those `chosen` in each frame."""
        if chosen is not None:
            return Paths(self.grid, self.delay[chosen], self.doppler[chosen], weights, stream=self.stream[chosen])
        delay, doppler = (x.expand(len(weights), -1).chunk(self.grid.streams, 1)[0] for x in (self.delay, self.doppler))
        streams = weights.chunk(self.grid.streams, 1)
        return join_streams(self.grid, [Paths(self.grid.one_stream, delay, doppler, own, self.run) for own in streams])

    def _axes(self, oversampling: int) -> list[tuple[range, int]]:
        """Each axis in steps of one over its own oversampling."""
        grid = self.grid

        def axis(low: float, high: float, whole: range | None, taps: range) -> tuple[range, int]:
            if whole or oversampling == 1:
                return whole or taps, 1
            low, high = low - _MARGIN, high + _MARGIN
            low, high = (min(low, taps[0]), max(high, taps[-1])) if self._cover else (low, high)
            return range(math.floor(low * oversampling), math.ceil(high * oversampling) + 1), oversampling

        return [
            axis(grid.min_delay, grid.max_delay, grid.whole_shifts[0], grid.delay_taps),
            axis(-grid.max_doppler, grid.max_doppler, grid.whole_shifts[1], grid.doppler_taps),
        ]

    def _samples(self, oversampling: int) -> int:
        return math.prod(len(axis) for axis, _ in self._axes(oversampling)) * self.grid.size * self.grid.streams

    def _zones(self, transmitter: Transmitter, delays: Tensor, dopplers: Tensor) -> tuple[Tensor, Tensor]:
        mask = self.grid.each_stream(transmitter.data_mask)[0]
        if not transmitter.guarded:
            return mask.new_ones(1, self.grid.size), mask.new_ones(1)
        if self._whole_only and not self.grid.whole_taps:  # the channel's own shifts leak, and not the atoms'
            delays, dopplers = (torch.cat([x, x[1:] - 0.5]) for x in (delays, dopplers))
        leaked = self.waveform.leakage(mask, delays, dopplers).flatten().clamp(_NO_LEAKAGE, 1)
        zone = (leaked.log() / -math.log(_ZONE_STEP)).round().clamp_max(_ZONES - 1)
        if self.grid.whole_taps:  # the last zone is kept for bins that no data reaches
            zone = torch.where(leaked > 10 * _NO_LEAKAGE, zone.clamp_max(_ZONES - 2), _ZONES - 1)
        zones = (zone == steps(_ZONES, mask).unsqueeze(1)).to(mask.dtype)
        return zones, (zones @ leaked + 1e-6) / (zones.sum(1) + 1e-6)


class WindowDictionary(Dictionary):
    """The same for the orthonormal basis of the search window, in place of the lattice."""

    def __init__(self, transmitter: Transmitter) -> None:
        super().__init__(transmitter, oversampling=2)
        self._window = Window(self.grid, self._pilot)

    @cached_property
    def atoms(self) -> Tensor:
        each = identity(self._pilot.new_empty(self._window.size)).view(
            -1, 1, self._window.by_slot.shape[1], self._delays
        )
        window, pilots = Window(self.grid.one_stream, self._pilot), self.grid.each_stream(self._pilot)
        arrived = (window.channel(part)(pilot[None, None]) for pilot in pilots for part in each.split(_ATOMS_AT_ONCE))
        return torch.cat([self.waveform.from_samples(samples).flatten(1) for samples in arrived])

    def paths(self, weights: Tensor, chosen: Tensor | None = None) -> Paths:
        return self._window.paths(weights.mT.unflatten(2, (self.grid.streams, -1, self._delays)).flatten(1, 2))

    @property
    def _delays(self) -> int:
        return len(self._window.by_subcarrier)
