"""The search window on a lattice of atoms, in the form that is fastest on a large array."""

import math

import torch
from torch import Tensor

from otfs_torch.channel.spans import Lattice
from otfs_torch.channel.window import Window
from otfs_torch.inputs.errors import InputError
from otfs_torch.phy.grid import Grid

_SPAN = Lattice(margin=0.4, weakest=4e-4)  # what is left out lies over 60 dB under the channel
_MAX_SAMPLES = 2**27


class Atoms(Window):
    """A white frame measures each coefficient on its own, so each can be shrunk on its own.

    The channel is applied slot by slot, as one tap for each delay and shape, to signals
    `[frames, slots, beams, samples]`. All beams then share the transforms.
    """

    def __init__(self, grid: Grid, like: Tensor) -> None:
        atoms = math.ceil(grid.max_delay - grid.min_delay + 1) * math.ceil(2 * grid.max_doppler + 1)
        if atoms * grid.size > _MAX_SAMPLES:
            raise InputError(
                f"{atoms:,} atoms of {grid.size:,} samples pass the limit of {_MAX_SAMPLES:,} in "
                "all; narrow the search window, or use a smaller grid"
            )
        super().__init__(grid, like, _SPAN)
        self._by_slot_and_shape = self.on_shapes.permute(2, 1, 0).flatten(1)
        self._scaled_ramps = self.ramps.unsqueeze(1) * grid.blocks[1] ** -0.5

    def taps(self, coefficients: Tensor) -> Tensor:
        """`[frames, slots, beams, taps]`: the channel, such that `taps @ copies` is what the beams receive."""
        by_slot = (coefficients.mT.contiguous() @ self._by_slot_and_shape).unflatten(3, (-1, len(self.shapes)))
        return by_slot.movedim(3, 1).flatten(3)

    def copies(self, spectrum: Tensor) -> Tensor:
        """`[frames, slots, taps, samples]`: a frame `[frames, slots, subcarriers]` as each tap delivers it."""
        delayed = torch.fft.ifft(self.grid.to_blocks(spectrum).unsqueeze(1) * self._scaled_ramps, norm="forward")
        return (self.grid.as_slots(delayed).transpose(1, 2).contiguous().unsqueeze(3) * self.shapes).flatten(2, 3)

    def gather(self, signals: Tensor, taps: Tensor) -> Tensor:
        """`[frames, slots, subcarriers]`: the matched filter, which is the channel's adjoint."""
        by_delay = ((taps.mH @ signals).unflatten(2, (len(self.ramps), -1)) * self.shapes.conj()).sum(3)
        spectra = torch.fft.fft(self.grid.as_blocks(by_delay.transpose(1, 2)))
        return self.grid.from_blocks((spectra * self._scaled_ramps.conj()).sum(1))

    def correlations(self, signals: Tensor, copies: Tensor) -> Tensor:
        """The coefficients' correlations with `signals`."""
        by_slot = (signals @ copies.mH).unflatten(3, (len(self.ramps), -1)).movedim(1, 3).flatten(3)
        return (by_slot @ self._by_slot_and_shape.mH).mT

    def strength(self, coefficients: Tensor) -> Tensor:
        """`[frames, slots, subcarriers]`: the one-tap response's power, summed over the beams."""
        by_slot = (coefficients.mT.contiguous() @ self.by_slot.mT).movedim(3, 1).contiguous()
        return ((by_slot.mH @ by_slot @ self.by_subcarrier) * self.by_subcarrier.conj()).real.sum(2).clamp_min(0)
