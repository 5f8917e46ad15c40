"""A recording's samples at any times, without its DC and frequency offsets."""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from otfs_torch.inputs.sigmf_file import SampleFile
from otfs_torch.phy.maths import phasor

_PHASES = 2048  # of the kernel between two samples
_KAISER = 6.0  # its error is then about 60 dB down
_TAPS_OVER_TRANSITION = 4.0
_LONGEST_KERNEL = 48  # in chips
_PRODUCTS_AT_ONCE = 2**19


class Stretch:
    """The samples from `start` to `stop`, in memory. Times are in the file's samples, and count from its start."""

    def __init__(self, file: SampleFile, start: float, stop: float, samples_a_chip: float, width: float) -> None:
        """The signal's one-sided `width`, in cycles a chip, is kept. All beyond one cycle goes."""
        self._kernel = _kernel(samples_a_chip, width)
        self._first, self._samples_a_chip = math.floor(start) - self._kernel.shape[1], samples_a_chip
        self.samples = file.read(self._first, math.ceil(stop) + self._kernel.shape[1] + 1)
        present = self.samples[:, max(-self._first, 0) : len(file) - self._first]
        self.dc = present.mean(1, keepdim=True) if present.numel() else self.samples[:, :1] * 0
        present -= self.dc
        for first, last, offset in file.retunings(self._first, self._first + self.samples.shape[1]):
            self.samples[:, first - self._first : last - self._first] *= _tone(first, last, offset)

    def shift(self, frequency: float) -> None:
        """Take out an offset in cycles a chip."""
        self.samples *= _tone(self._first, self._first + self.samples.shape[1], -frequency / self._samples_a_chip)

    def at(self, times: Tensor) -> Tensor:
        """`[antennas, *times.shape]`, by a windowed sinc."""
        taps, places = self._kernel.shape[1], (times.flatten() - self._first).mul_(_PHASES).round_().long()
        starts, phases = places // _PHASES - (taps // 2 - 1), places % _PHASES
        windows = torch.view_as_real(self.samples).permute(0, 2, 1).contiguous().unfold(2, taps, 1)
        size = max(_PRODUCTS_AT_ONCE // (taps * len(windows)), 1)
        parts = [
            torch.linalg.vecdot(windows[:, :, own], self._kernel[phase])
            for own, phase in zip(starts.split(size), phases.split(size), strict=True)
        ]
        return torch.complex(*torch.cat(parts, 2).unbind(1)).unflatten(1, times.shape)

    def evenly(self, start: int, count: int, step: float) -> Tensor:
        """`count` samples that lie `step` apart."""
        if step == 1:
            return self.samples[:, start - self._first :][:, :count]
        return self.at(start + step * torch.arange(count, dtype=torch.float64))


def _tone(start: int, stop: int, frequency: float) -> Tensor:
    """Of `frequency` cycles a sample. Its phase counts from the file's start, and so goes on in the next stretch."""
    return phasor(torch.arange(start, stop, dtype=torch.float64).mul_(frequency).frac_().float() * (2 * math.pi))


@lru_cache(maxsize=8)
def _kernel(samples_a_chip: float, width: float) -> Tensor:
    """`[phases, taps]`. Its transition runs from the signal's edge to where anything would fold back onto it."""
    rate = min(samples_a_chip, max(2, 3 * width))
    transition = max(rate - 2 * width, _TAPS_OVER_TRANSITION / _LONGEST_KERNEL)
    half = math.ceil(_TAPS_OVER_TRANSITION / transition * samples_a_chip / 2)
    apart = np.arange(1 - half, half + 1) - np.arange(_PHASES)[:, None] / _PHASES
    window = np.i0(_KAISER * np.sqrt(np.maximum(1 - (apart / half) ** 2, 0))) / np.i0(_KAISER)
    return torch.from_numpy(np.sinc(apart * rate / samples_a_chip) * window * rate / samples_a_chip).float()
