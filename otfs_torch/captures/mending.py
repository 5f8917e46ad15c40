"""What is undone in a capture's samples before they are received."""

import copy
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.frontend.observation import Observation

_WIDER_BINS = 1.0  # an offset is known only as well as the paths' mean Doppler is zero


@dataclass(frozen=True)
class Mending:
    """The default changes nothing.

    Attributes:
        dc: `[antennas]`, in the capture's scale.
        doppler: a frequency offset in bins.
        flipped: the samples have the other subcarrier convention.
        phases: `[antennas]`, each antenna's own phasor.
    """

    dc: Tensor | None = None
    doppler: float = 0.0
    flipped: bool = False
    phases: Tensor | None = None

    def apply(self, observation: Observation, scale: Tensor) -> Observation:
        """The mended observation, of samples that were divided by `scale` `[frames]`."""
        if self.dc is None and self.phases is None and not (self.doppler or self.flipped):
            return observation
        samples, grid, transmitter = observation.samples, observation.grid, copy.copy(observation.transmitter)
        if self.dc is not None:
            samples = samples - (self.dc / scale.unsqueeze(1)).to(samples)[..., None, None]
        if self.phases is not None:
            samples = samples * self.phases.conj().to(samples)[:, None, None]
        if self.doppler:
            plain = replace(grid, doppler_rolloff=0)  # an oscillator's offset passes no pulse
            samples = plain.turn(samples, samples.real.new_full((), -self.doppler))
            widest = min(grid.max_doppler + _WIDER_BINS, (grid.doppler_bins - 1) / 2)
            grid = replace(grid, max_doppler=widest, whole_dopplers=False)
        transmitter.grid = replace(grid, centred=grid.centred != self.flipped)
        return observation.replace(samples=samples, transmitter=transmitter)

    def restore(self, paths: Paths, scale: Tensor) -> Paths:
        """Paths of the mended samples as paths of the capture's own."""
        phases = torch.ones(()) if self.phases is None else self.phases.to(paths.weights)
        weights = paths.weights * scale[:, None, None] * phases
        return Paths(paths.grid, paths.delay, paths.doppler + self.doppler, weights, paths.rays)
