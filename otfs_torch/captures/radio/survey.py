"""What a recording is like before any frame is looked for: its spectrum, its clipping, and its dead stretches."""

from typing import NamedTuple

import numpy as np
import torch

from otfs_torch.inputs.sigmf_file import SampleFile
from otfs_torch.phy.maths import power

_SAMPLES_AT_ONCE = 2**17  # over all antennas
_BINS = 512
_SHORTEST_DEAD = 64  # samples of exactly zero
_CLIPPED = 5e-4  # of the values


class Survey(NamedTuple):
    """`spectrum` is the mean power from −rate/2 up. `clipped` and `invalid` are shares of I and Q values.

    `dead` holds the first and last samples of the stretches that are all zero, as a driver leaves them for lost ones.
    """

    spectrum: np.ndarray
    clipped: float
    invalid: float
    dead: list[tuple[int, int]]


def survey(file: SampleFile) -> Survey:
    """One pass over the whole file."""
    spectrum, window = torch.zeros(_BINS, dtype=torch.float64), torch.hann_window(_BINS)
    size, invalid, half = max(_SAMPLES_AT_ONCE // file.antennas // _BINS, 1) * _BINS, 0, _SHORTEST_DEAD // 2
    dead: list[tuple[int, int]] = []
    piles: dict[float, np.ndarray] = {}  # by a piece's peak: how many values lie on it, and how many just under
    for start in range(0, len(file), size):
        stored, samples = file.components(start, min(start + size, len(file))), file.read(start, start + size)
        with np.errstate(invalid="ignore"):
            invalid += int((~(np.abs(stored) < 1e15)).sum()) if stored.dtype.kind == "f" else 0
        spectrum += power(torch.fft.fft(samples.unflatten(1, (-1, _BINS)) * window)).sum((0, 1), dtype=torch.float64)
        sizes = np.abs(torch.view_as_real(samples).numpy())
        if peak := float(sizes.max()):
            on_peak = np.count_nonzero(sizes >= 0.99 * peak)
            piles[peak] = piles.get(peak, 0) + np.array([on_peak, np.count_nonzero(sizes > 0.95 * peak) - on_peak])
            piles = {level: pile for level, pile in piles.items() if level >= 0.99 * max(piles)}
        blank = ~np.nan_to_num(stored[: len(stored) // half * half]).reshape(-1, half * stored[0].size).any(1)
        edges = np.flatnonzero(np.diff(blank, prepend=False, append=False)).reshape(-1, 2) * half + start
        for first, last in edges.tolist():
            dead.append((dead.pop()[0] if dead and dead[-1][1] == first else first, last))
    highest, under = sum(piles.values(), np.zeros(2)).tolist()
    values = max(2 * file.antennas * len(file), 1)
    clipped = highest / values if highest > max(under, 20, _CLIPPED * values) else 0.0
    return Survey(torch.fft.fftshift(spectrum).numpy(), clipped, invalid / values, dead)
