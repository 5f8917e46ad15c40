"""How one pilot becomes a pilot for each stream."""

import math

import torch
from torch import Tensor

from otfs_torch.inputs.errors import InputError
from otfs_torch.phy.grid import Grid


def refuse_too_many(grid: Grid, fitting: int, pilots: str) -> None:
    """`fitting` is the number of streams that these `pilots` keep apart."""
    if grid.streams > max(fitting, 1):
        raise InputError(
            f"{grid.streams} streams are too many for {pilots} on this grid and search window, "
            f"where {max(fitting, 1)} fit; "
            "use fewer streams, a larger grid or a smaller window"
        )


def far_apart(grid: Grid) -> list[tuple[int, int]]:
    """Each stream's shift in Doppler and in delay bins: a lattice with the widest margin around the search window."""
    (slots, samples), down, across = (
        (grid.doppler_bins, grid.delay_bins - grid.padding),
        len(grid.doppler_taps),
        len(grid.delay_taps),
    )
    refuse_too_many(grid, slots // down * max(samples // across, 1), "shifted pilots")

    def margin(rows: int) -> float:
        columns = math.ceil(grid.streams / rows)
        return min(
            slots // rows - down if rows > 1 else math.inf, samples // columns - across if columns > 1 else math.inf
        )

    rows = max(range(1, min(slots // down, grid.streams) + 1), key=margin)
    columns = math.ceil(grid.streams / rows)
    return [
        (index // columns * (slots // rows), index % columns * (samples // columns)) for index in range(grid.streams)
    ]


def side_by_side(grid: Grid) -> list[tuple[int, int]]:
    """Shifts of one window's delays each, so that neighbours share the guard between them."""
    across = len(grid.delay_taps)
    refuse_too_many(grid, (grid.delay_bins - max(grid.padding, across - 1)) // across, "guarded pilots")
    return [(0, -index * across) for index in range(grid.streams)]


def shifted(pattern: Tensor, shifts: list[tuple[int, int]], padding: int = 0) -> Tensor:
    """`[streams, N, M]`: the pattern, moved cyclically within the bins before the `padding`."""
    inside, rest = pattern.split([pattern.shape[1] - padding, padding], 1)
    return torch.stack([torch.cat([inside.roll(shift, (0, 1)), rest], 1) for shift in shifts])
