"""The matched filter over the search window, and the height that its noise reaches."""

import copy
import math

import torch
from torch import Tensor

from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import TINY, power, steps
from otfs_torch.phy.zak import to_spectrum

OVERSAMPLING = 4  # cells to a bin, and to a beam


class Correlator:
    """Each slot is correlated with what was sent by FFT, and the slots are then summed under each Doppler.

    That leaves out a Doppler's turn within a slot, so the window's Dopplers are taken in groups, each of which is first
    turned back by its middle.

    Args:
        reference: `[frames, N, M]`.
        groups: how many there would be, if the window spanned all N Dopplers.
        margin: cells beyond each end of the window.

    Attributes:
        delays, dopplers: of the map's cells, in bins.
    """

    def __init__(self, grid: Grid, reference: Tensor, groups: int, margin: int = 0) -> None:
        self.grid, like = grid, reference.real
        count, reach = math.ceil((grid.max_delay - grid.min_delay) * OVERSAMPLING) + 1, grid.max_doppler
        self.delays = grid.min_delay + (steps(count + 2 * margin, like) - margin) / OVERSAMPLING
        self.delays = self.delays[: OVERSAMPLING * grid.delay_bins]
        half = math.ceil(reach * OVERSAMPLING)
        self.dopplers = (steps(2 * (half + margin) + 1, like) - half - margin) * (reach / half)
        self._groups = self.dopplers.tensor_split(math.ceil(groups * 2 * reach / grid.doppler_bins))
        fractions = self.delays[0] + steps(OVERSAMPLING, like) / OVERSAMPLING
        copies = grid.delayed(to_spectrum(reference).unsqueeze(1), fractions)
        if not grid.format.slots_apart:  # a slot's echo begins in the one before
            copies = torch.cat([copies, copies.roll(1, 2)], 3)
        self._spectra = torch.fft.fft(copies).conj().resolve_conj()

    def __call__(self, samples: Tensor) -> Tensor:
        """`[frames, antennas, dopplers, delays]`, complex, of `samples` `[frames, antennas, N, M]`."""
        parts = []
        for dopplers in self._groups:
            by_slot = self.by_slot(samples * self.grid.sample_ramp(-dopplers.mean()))
            lags = by_slot[..., : math.ceil(len(self.delays) / OVERSAMPLING)].movedim(2, 4).flatten(3)
            centring = self.grid.sample_ramp(dopplers.mean() - dopplers).mean(1, keepdim=True).sgn()
            parts.append((self.grid.slot_ramp(-dopplers) * centring) @ lags[..., : len(self.delays)])
        return torch.cat(parts, 2)

    def by_slot(self, samples: Tensor) -> Tensor:
        """`[frames, antennas, fractions of a bin, slots, M whole lags]`."""
        spectra = torch.fft.fft(samples, self._spectra.shape[-1]).unsqueeze(2)
        return torch.fft.ifft(spectra * self._spectra.unsqueeze(1))[..., : self.grid.delay_bins]

    def of(self, frames: Tensor) -> "Correlator":
        """For the frames with these indices."""
        part = copy.copy(self)
        part._spectra = self._spectra[frames]
        return part


def beam_powers(correlations: Tensor) -> Tensor:
    """`[frames, antennas, ...]` to `[frames, ..., beams]`, where noise keeps its power. Beam b has sin θ = 2b/beams."""
    antennas, on_last = correlations.shape[1], correlations.movedim(1, -1)
    return power(on_last) if antennas == 1 else power(torch.fft.fft(on_last, OVERSAMPLING * antennas)) / antennas


def strongest_beam(correlations: Tensor) -> tuple[Tensor, Tensor]:
    """For `[frames, antennas, ...]`: each cell's strongest beam, as its power and its sine."""
    beams = beam_powers(correlations)
    if (count := beams.shape[-1]) == 1:
        return beams.squeeze(-1), torch.zeros_like(beams.squeeze(-1))
    peak, index = beams.max(-1, keepdim=True)
    offset = vertex(beams.gather(-1, (index - 1) % count), peak, beams.gather(-1, (index + 1) % count))
    return peak.squeeze(-1), wrapped_sine((index + offset).squeeze(-1) * (2 / count))


def wrapped_sine(sine: Tensor) -> Tensor:
    """Within ±1. The array cannot tell sines apart that differ by 2."""
    return (sine + 1) % 2 - 1


def vertex(before: Tensor, at: Tensor, after: Tensor) -> Tensor:
    """Where a parabola through the logarithms of three powers peaks, in cells from the middle one."""
    left, right = ((x + TINY).log() - (at + TINY).log() for x in (before, after))
    return ((left - right) / (2 * (left + right).clamp_max(-1e-6))).clamp(-1, 1)


def threshold(grid: Grid, reference: Tensor, antennas: int, pfa: float) -> Tensor:
    """`[frames]`: the multiple of its mean that noise passes somewhere in the window, with the chance `pfa`.

    It solves the mean Euler characteristic of a χ² field (Worsley, 1994), whose roughness follows from the
    `reference`'s bandwidth and duration, and from the array's length.
    """
    length, like = grid.blocks[1], reference.real
    frequencies = grid.subcarriers(like, length) / length
    times = (steps(grid.doppler_bins, like).unsqueeze(1) + steps(grid.delay_bins, like) * grid.sample_time).flatten()
    in_frequency = power(torch.fft.fft(grid.as_blocks(reference))).sum(1)
    a = _roughness(frequencies, in_frequency) * (grid.max_delay - grid.min_delay)
    b = _roughness(times / grid.doppler_bins, power(reference).flatten(1)) * 2 * grid.max_doppler
    sizes = [torch.ones_like(a), a + b, a * b]
    if antennas > 1:  # the angles close into a circle
        around = 2 * math.pi * math.sqrt((antennas**2 - 1) / 12)
        sizes = [torch.zeros_like(a), *(around * size for size in sizes)]
    height, expected = torch.full_like(a, 10.0), -math.log1p(-pfa)
    for _ in range(8):
        twice = 2 * height
        densities = 1, twice.sqrt(), twice - 1, twice.sqrt() * (twice - 3)
        peaks = sum(size * densities[order] * (2 * math.pi) ** (-order / 2) for order, size in enumerate(sizes))
        height = torch.as_tensor(peaks / expected).log().clamp_min(2)
    return height


def _roughness(places: Tensor, powers: Tensor) -> Tensor:
    shares = powers.detach() / (powers.detach().sum(1, keepdim=True) + TINY)
    return 2 * math.pi * (shares * (places - (shares @ places).unsqueeze(1)).square()).sum(1).sqrt()
