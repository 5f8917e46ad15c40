"""Reference signals for OFDM, in the manner of 5G's DM-RS: a comb of QPSK symbols in a few OFDM symbols."""

import math
from functools import lru_cache

import numpy as np
import torch

from otfs_torch.inputs.errors import InputError
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.stream_pilots import refuse_too_many

_TIME_MARGIN = 1.35  # over the Nyquist rate of the window's Doppler
_WIDEST_COMB = 6


def positions(grid: Grid, symbols: int = 0, comb: int = 0) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The OFDM symbols that carry reference signals, and their subcarriers from the band's lower edge.

    Args:
        symbols: how many of the N, evenly spread. 0 takes as many as the window's Doppler needs, and one more.
        comb: every how many subcarriers. 0 takes twice as many as the window's delays need, and every sixth at least.
            With several streams these are the first one's: see `of_stream`.
    """
    slots, subcarriers = grid.shape
    if symbols > slots or comb > subcarriers:
        raise InputError(
            f"{symbols} symbols with a comb of {comb} do not fit {slots} symbols of {subcarriers} subcarriers"
        )
    symbols = symbols or min(slots, math.ceil(2 * _TIME_MARGIN * grid.max_doppler + 1))
    needed = 2 * (grid.max_delay - grid.min_delay + 1)
    refuse_too_many(grid, subcarriers // len(grid.delay_taps), "orthogonal reference signals")
    comb = comb or max(2, grid.streams, min(_WIDEST_COMB, int(subcarriers / needed)))
    if comb < grid.streams:
        raise InputError(f"a comb of {comb} has room for {comb} streams, and not {grid.streams}; widen it")
    # Toward the frame's ends, since interpolating beats extrapolating.
    inset = (slots - 1) / (symbols - 1) / 4 if symbols > 1 else (slots - 1) / 2
    times = (
        np.linspace(inset, slots - 1 - inset, symbols) if symbols < slots / 2 else np.linspace(0, slots - 1, symbols)
    )
    return tuple(np.floor(times + 0.5).astype(int).tolist()), tuple(
        range((subcarriers - 1) % comb // 2, subcarriers, comb)
    )


def of_stream(grid: Grid, subcarriers: tuple[int, ...], stream: int) -> tuple[int, ...]:
    """A stream's own subcarriers. The streams' combs interleave evenly, and each is silent on the others'."""
    comb = subcarriers[1] - subcarriers[0] if len(subcarriers) > 1 else grid.delay_bins
    return (
        tuple(range((subcarriers[0] + stream * comb // grid.streams) % comb, grid.delay_bins, comb))
        if stream
        else subcarriers
    )


def reference_signals(grid: Grid, symbols: int = 0, comb: int = 0) -> tuple[torch.Tensor, torch.Tensor]:
    """The signals in the grid's `sent_shape`, from the band's lower edge; and `[slots, subcarriers]`, their cells."""
    slots, first = positions(grid, symbols, comb)
    signals = np.zeros((grid.streams, *grid.shape), complex)
    for stream, own in enumerate(signals):
        subcarriers = of_stream(grid, first, stream)
        signs = 1 - 2 * _gold(2 * len(slots) * len(subcarriers)).reshape(len(slots), -1, 2)
        own[np.ix_(slots, subcarriers)] = signs @ [1, 1j]
    return torch.from_numpy(signals).view(grid.sent_shape), torch.from_numpy(signals.any(0))


@lru_cache(maxsize=16)
def _gold(length: int) -> np.ndarray:
    """The pseudo-random sequence of 3GPP TS 38.211 §5.2.1, with c_init = 2¹⁷."""
    first, second = [1] + [0] * 30, [int(index == 17) for index in range(31)]
    for n in range(1600 + length):
        first.append(first[n + 3] ^ first[n])
        second.append(second[n + 3] ^ second[n + 2] ^ second[n + 1] ^ second[n])
    return (np.array(first) ^ np.array(second))[1600 : 1600 + length]
