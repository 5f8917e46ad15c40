"""Reference signals for OFDM, in the manner of 5G's DM-RS: a comb of QPSK symbols in a few OFDM symbols."""

import math
from functools import lru_cache

import numpy as np
import torch

from otfs_torch.inputs.errors import InputError
from otfs_torch.phy.grid import Grid

_TIME_MARGIN = 1.35  # over the Nyquist rate of the window's Doppler
_WIDEST_COMB = 6


def positions(grid: Grid, symbols: int = 0, comb: int = 0) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The OFDM symbols that carry reference signals, and their subcarriers from the band's lower edge.

    Args:
        symbols: how many of the N, evenly spread. 0 takes as many as the window's Doppler needs, and one more.
        comb: every how many subcarriers. 0 takes twice as many as the window's delays need, and every sixth at least.
    """
    slots, subcarriers = grid.shape
    if symbols > slots or comb > subcarriers:
        raise InputError(
            f"{symbols} symbols with a comb of {comb} do not fit {slots} symbols of {subcarriers} subcarriers"
        )
    symbols = symbols or min(slots, math.ceil(2 * _TIME_MARGIN * grid.max_doppler + 1))
    needed = 2 * (grid.max_delay - grid.min_delay + 1)
    comb = comb or max(2, min(_WIDEST_COMB, int(subcarriers / needed)))
    # Toward the frame's ends, since interpolating beats extrapolating.
    inset = (slots - 1) / (symbols - 1) / 4 if symbols > 1 else (slots - 1) / 2
    times = (
        np.linspace(inset, slots - 1 - inset, symbols) if symbols < slots / 2 else np.linspace(0, slots - 1, symbols)
    )
    return tuple(np.floor(times + 0.5).astype(int).tolist()), tuple(
        range((subcarriers - 1) % comb // 2, subcarriers, comb)
    )


def reference_signals(grid: Grid, symbols: int = 0, comb: int = 0) -> tuple[torch.Tensor, torch.Tensor]:
    """`[slots, subcarriers]` from the band's lower edge: the signals, and where they lie."""
    slots, subcarriers = positions(grid, symbols, comb)
    signs = 1 - 2 * _gold(2 * len(slots) * len(subcarriers)).reshape(len(slots), -1, 2)
    signals = np.zeros(grid.shape, complex)
    signals[np.ix_(slots, subcarriers)] = signs @ [1, 1j]
    return torch.from_numpy(signals), torch.from_numpy(signals != 0)


@lru_cache(maxsize=16)
def _gold(length: int) -> np.ndarray:
    """The pseudo-random sequence of 3GPP TS 38.211 §5.2.1, with c_init = 2¹⁷."""
    first, second = [1] + [0] * 30, [int(index == 17) for index in range(31)]
    for n in range(1600 + length):
        first.append(first[n + 3] ^ first[n])
        second.append(second[n + 3] ^ second[n + 2] ^ second[n + 1] ^ second[n])
    return (np.array(first) ^ np.array(second))[1600 : 1600 + length]
