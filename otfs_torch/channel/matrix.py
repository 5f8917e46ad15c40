"""A channel as the dense matrix on which most published detectors are written."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.phy.grid import Grid
from otfs_torch.runtime.machine import free_bytes

_parse_domain = values.choice("delay_doppler", "time")


def dense_matrix(grid: Grid, weights: Tensor, taps: Sequence[Callable[[], Tensor]], domain: str) -> Tensor:
    """See `Paths.matrix`.

    Each stream's `taps` gives each sample's impulse response, and `weights` the sizes and the type.
    """
    with inside("domain"):
        domain = _parse_domain(domain)
    frames, _, antennas = weights.shape
    needed, free = frames * antennas * grid.streams * grid.size**2 * weights.element_size(), free_bytes(weights.device)
    if needed > free / 2:
        raise InputError(
            f"a matrix of [{frames}, {antennas}, {grid.size}, "
            f"{grid.streams * grid.size}] takes {needed / 2**30:,.1f} GB, over half "
            f"of the {free / 2**30:,.1f} GB of free memory; take fewer frames, or use paths.forward and paths.adjoint"
        )
    matrices = [_of_one_stream(grid, own(), domain) for own in taps]
    return torch.cat(matrices, -1) if len(matrices) > 1 else matrices[0]


def _of_one_stream(grid: Grid, taps: Tensor, domain: str) -> Tensor:
    (frames, antennas), (slots, samples) = taps.shape[:2], grid.shape
    index = torch.arange(grid.blocks[1], device=taps.device)
    blocks = taps[..., index.unsqueeze(1), (index.unsqueeze(1) - index) % len(index)]
    if not grid.format.slots_apart:
        whole = blocks.view(frames, antennas, slots, samples, slots, samples)
        whole = whole if domain == "time" else torch.fft.ifft(torch.fft.fft(whole, dim=2), dim=4)
        return whole.reshape(frames, antennas, grid.size, grid.size)
    if domain == "time":
        blocks = torch.cat([blocks, torch.zeros_like(blocks[:, :, :1])], 2)
    else:
        blocks = torch.fft.fft(blocks, dim=2, norm="forward")
    row, sample, column = (torch.arange(size, device=taps.device) for size in (slots, samples, slots))
    row = row[:, None, None]
    block = torch.where(row == column, row, slots) if domain == "time" else (row - column) % slots
    return blocks[:, :, block, sample[:, None]].reshape(frames, antennas, grid.size, grid.size)
