"""A channel with a prefix on each slot as a tapped delay line, which suits a large array."""

import torch
from torch import Tensor

from otfs_torch.channel.operator import Operator
from otfs_torch.phy import cells
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.lazy import lazy
from otfs_torch.phy.maths import summed


def copies(spectrum: Tensor, shapes: Tensor, ramps: Tensor) -> Tensor:
    """`[..., slots, streams·shapes·delays, samples]`: a frame `[..., streams, slots, subcarriers]` through each tap."""
    scaled = ramps * ramps.shape[1] ** -0.5
    delayed = torch.fft.ifft(spectrum.transpose(-3, -2).contiguous().unsqueeze(-2) * scaled, norm="forward")
    return (delayed.unsqueeze(-3) * shapes.unsqueeze(1)).flatten(-4, -2)


class DelayLine(Operator):
    """The antennas share the frame's delayed copies, so H is one matrix product, and no response is ever built."""

    def __init__(self, grid: Grid, shapes: Tensor, ramps: Tensor, gains: Tensor) -> None:
        """`gains` `[frames, slots, antennas, streams, shapes, delays]` weigh the `copies`."""
        self.grid, self.shapes, self._ramps, self._gains = grid, shapes, ramps, gains.contiguous()

    def __call__(self, spectrum: Tensor) -> Tensor:
        return (self._gains.flatten(-3) @ copies(spectrum, self.shapes, self._ramps)).transpose(-3, -2)

    def adjoint(self, samples: Tensor) -> Tensor:
        by_tap = (self._gains.flatten(-3).mH @ samples.transpose(-3, -2)).unflatten(-2, self._gains.shape[-3:])
        by_delay = torch.fft.fft(summed(by_tap * self.shapes.conj().unsqueeze(1), -3))
        return (by_delay * (self._ramps.conj() * self.grid.delay_bins**-0.5)).sum(-2).transpose(-3, -2).contiguous()

    @lazy
    def strength(self) -> Tensor:
        return cells.diagonal(self.cell_grams).clamp_min(0)

    @lazy
    def cell_grams(self) -> Tensor:
        by_delay, streams = self._gains.transpose(3, 4).flatten(4).flatten(2, 3), self.grid.streams
        mixed = (by_delay.mH @ by_delay).unflatten(2, (streams, -1)).unflatten(4, (streams, -1)) @ self._ramps
        return (mixed * self._ramps.conj().unsqueeze(1)).sum(3).movedim(1, 3)
