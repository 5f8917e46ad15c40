"""An orthonormal basis of all channels in the search window, as the estimators use it."""

import torch
from torch import Tensor

from otfs_torch.channel.basis import Basis
from otfs_torch.channel.spans import PROLATE, Axis, Span, window_axes
from otfs_torch.phy.grid import Grid

__all__ = ["Axis", "Window", "window_axes"]


class Window(Basis):
    """Coefficients are `[frames, beams·streams, dopplers, delays]`, and their squared norm is the channel's power.

    Attributes:
        by_slot, by_subcarrier: `[slots, dopplers]` and `[delays, subcarriers]`, the basis as one-tap responses.
        doppler_atoms, delay_atoms: see `Axis`.
    """

    def __init__(self, grid: Grid, like: Tensor, span: Span = PROLATE) -> None:
        super().__init__(grid, like, span)
        self.by_slot, self.by_subcarrier = self._tables.by_slot, self._tables.by_subcarrier
        self.size = len(self.times) * len(self.ramps)
        self.doppler_atoms, self.delay_atoms = (
            torch.from_numpy(axis.atoms).to(like.real, non_blocking=True) for axis in window_axes(grid, span)
        )

    def response(self, coefficients: Tensor) -> Tensor:
        """`[frames, beams·streams, slots, subcarriers]`: the one-tap response, which leaves out the leakage."""
        return self.by_slot @ coefficients @ self.by_subcarrier

    def correlate(self, response: Tensor) -> Tensor:
        """The adjoint of `response`."""
        return self.by_slot.mH @ response @ self.by_subcarrier.mH

    def of_shifts(self, delay: Tensor, doppler: Tensor) -> Tensor:
        """`[frames, paths, size]`: the coefficients of each path at a gain of 1."""
        on_times, on_ramps = self.along_axes(delay, doppler)
        return (on_times.unsqueeze(3) * on_ramps.unsqueeze(2)).flatten(2)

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
