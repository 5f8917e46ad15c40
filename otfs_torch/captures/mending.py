"""What is undone in a capture's samples before they are received."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.phy.maths import phasor
from otfs_torch.phy.zak import inverse_zak, to_samples
from otfs_torch.receivers.observation import Observation

_WIDER_BINS = 1.0  # an offset is known only as well as the paths' mean Doppler is zero


def _by_rows(samples: Tensor) -> Tensor:
    return samples.reshape(*samples.shape[:-2], *samples.shape[:-3:-1]).mT


CONJUGATED = "have I and Q swapped, or are conjugated"
# What people get wrong when they save samples, and what undoes it.
SLIPS: dict[str, Callable[[Tensor], Tensor]] = {
    CONJUGATED: torch.conj,
    "run column by column, with the slots fastest": _by_rows,
    "are the delay-Doppler grid, and not time samples": inverse_zak,
    "are the delay-Doppler grid column by column, and not time samples": lambda x: inverse_zak(_by_rows(x)),
    "are each slot's spectrum, and not time samples": to_samples,
    "are each slot's spectrum from the band's lower edge, and not time samples": lambda x: to_samples(
        torch.fft.ifftshift(x, -1)
    ),
}


@dataclass(frozen=True)
class Mending:
    """The default changes nothing.

    Attributes:
        dc: `[antennas]`, in the capture's scale.
        doppler: a frequency offset in bins.
        flipped: the samples have the other subcarrier convention.
        phases: `[antennas]`, each antenna's own phasor.
        slip: one of `SLIPS`, which is undone before all else.
        delay: whole samples by which the frames were cut too late.
        gains: `[antennas]`, which make their noise equal.
    """

    dc: Tensor | None = None
    doppler: float = 0.0
    flipped: bool = False
    phases: Tensor | None = None
    slip: str = ""
    delay: int = 0
    gains: Tensor | None = None

    def apply(self, observation: Observation, scale: Tensor) -> Observation:
        """The mended observation, of samples that were divided by `scale` `[frames]`."""
        if not any(isinstance(part, Tensor) or part for part in vars(self).values()):
            return observation
        samples, grid, transmitter = observation.samples, observation.grid, copy.copy(observation.transmitter)
        if self.slip:
            samples = SLIPS[self.slip](samples).resolve_conj().contiguous()
        if self.delay:
            samples = grid.as_slots(grid.as_blocks(samples).roll(self.delay, -1))
        if self.dc is not None:
            samples = samples - (self.dc / scale.unsqueeze(1)).to(samples)[..., None, None]
        if self.phases is not None:
            samples = samples * self.phases.conj().to(samples)[:, None, None]
        if self.gains is not None:
            samples = samples * self.gains.to(samples)[:, None, None]
        if self.doppler:
            plain = replace(grid, doppler_rolloff=0)  # an oscillator's offset passes no pulse
            samples = plain.turn(samples, samples.real.new_full((), -self.doppler))
            transmitter = transmitter.searching_wider(_WIDER_BINS)
        transmitter.grid = replace(transmitter.grid, centred=grid.centred != self.flipped)
        return observation.replace(samples=samples, transmitter=transmitter)

    def restore(self, paths: Paths, scale: Tensor) -> Paths:
        """Paths of the mended samples as paths of the capture's own."""
        phases = torch.ones(()) if self.phases is None else self.phases.to(paths.weights)
        weights = paths.weights * scale[:, None, None] * phases
        weights = weights if self.gains is None else weights / self.gains.to(weights)
        if self.delay:
            turn = 2 * math.pi * self.delay * paths.grid.sample_time / paths.grid.doppler_bins
            weights = weights * phasor(turn * paths.doppler).unsqueeze(-1)
        return Paths(
            paths.grid, paths.delay - self.delay, paths.doppler + self.doppler, weights, paths.rays, paths.stream
        )
