"""What Doppler moves past the band's edge.

A radio's filters remove it. The receivers' discrete model has it come back in at the other edge, as sampling without
a filter would. The difference is about the Doppler over the bandwidth, which is −29 dB on `siso`.
"""

import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths

_OUTER = 0.2  # of the bandwidth from its centre: where the tones lie that leak past an edge, and that they reach


def wrapped(paths: Paths, sent: Tensor) -> Tensor:
    """`[frames, antennas, slots, samples]`: the part of `paths(sent)` that has crossed an edge."""
    grid = paths.grid
    frequencies = torch.fft.fftfreq(grid.blocks[1], device=sent.device)

    def of_side(frames: Tensor, side: int) -> Tensor:
        return grid.as_slots(torch.fft.ifft(torch.fft.fft(grid.as_blocks(frames)) * (side * frequencies > _OUTER)))

    return of_side(paths(of_side(sent, 1)), -1) + of_side(paths(of_side(sent, -1)), 1)
