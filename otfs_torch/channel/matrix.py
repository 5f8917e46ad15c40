"""A channel as the dense matrix on which most published detectors are written."""

from collections.abc import Callable

import torch
from torch import Tensor

from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.inputs.machine import free_bytes
from otfs_torch.phy.grid import Grid

_parse_domain = values.choice("delay_doppler", "time")


def dense_matrix(grid: Grid, weights: Tensor, channel: Callable[[Tensor], Tensor], domain: str) -> Tensor:
    """See `Paths.matrix`. `channel` applies the paths, whose `weights` give the sizes and the type."""
    with inside("domain"):
        domain = _parse_domain(domain)
    (frames, _, antennas), (slots, samples) = weights.shape, grid.shape
    needed, free = frames * antennas * grid.size**2 * weights.element_size(), free_bytes(weights.device)
    if needed > free / 2:
        raise InputError(
            f"a matrix of [{frames}, {antennas}, {grid.size}, {grid.size}] takes {needed / 2**30:,.1f} GB, over half "
            f"of the {free / 2**30:,.1f} GB of free memory; take fewer frames, or use paths.forward and paths.adjoint"
        )
    # The prefix keeps slots apart, so a pulse in every slot at once gives a column of each slot's block.
    pulses = torch.eye(samples, dtype=weights.dtype, device=weights.device)
    blocks = torch.stack([channel(pulse.expand(frames, slots, -1)) for pulse in pulses], -1)
    if domain == "time":
        blocks = torch.cat([blocks, torch.zeros_like(blocks[:, :, :1])], 2)
    else:
        blocks = torch.fft.fft(blocks, dim=2, norm="forward")
    row, sample, column = (torch.arange(size, device=weights.device) for size in (slots, samples, slots))
    row = row[:, None, None]
    block = torch.where(row == column, row, slots) if domain == "time" else (row - column) % slots
    return blocks[:, :, block, sample[:, None]].reshape(frames, antennas, grid.size, grid.size)
