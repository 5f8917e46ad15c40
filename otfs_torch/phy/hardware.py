"""The formulas of an amplifier, of an oscillator's phase noise, and of each antenna's own phase."""

import math

import torch
from torch import Tensor

from otfs_torch.phy.draws import Draws
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import TINY, phasor, power, steps, total_power
from otfs_torch.phy.pulses import raised_cosine

OVERSAMPLING = 4


def rapp(samples: Tensor, backoff_db: float, smoothness: float) -> Tensor:
    """y = x/(1 + (x·x̄/P_sat)^p)^(1/2p), with P_sat = 10^(backoff_db/10) and p the `smoothness` (Rapp, 1991)."""
    drive = (power(samples) + TINY).log() - backoff_db * math.log(10) / 10
    return samples * (torch.nn.functional.softplus(smoothness * drive) / (-2 * smoothness)).exp()


def oversample(sent: Tensor, grid: Grid, factor: float) -> Tensor:
    """`[frames, slots, samples]` as the air has them, `[frames, blocks, factor·samples]`, up to a frequency shift."""
    bins, shaping = band(grid, sent)
    spectrum = torch.fft.fft(grid.as_blocks(sent), norm="forward")[..., bins % grid.blocks[1]] * shaping
    return torch.fft.ifft(spectrum, round(factor * grid.blocks[1]), norm="forward")


def in_band(oversampled: Tensor, grid: Grid) -> Tensor:
    """The way back from `oversample`, through the receiver's filter."""
    bins, shaping = band(grid, oversampled)
    filtered = torch.fft.fft(oversampled, norm="forward")[..., : len(bins)] * shaping
    spectrum = filtered.new_zeros(*filtered.shape[:-1], grid.blocks[1]).index_add(-1, bins % grid.blocks[1], filtered)
    return grid.as_slots(torch.fft.ifft(spectrum, norm="forward"))


def saturate(sent: Tensor, grid: Grid, backoff_db: float, smoothness: float) -> Tensor:
    """`[frames, slots, samples]` through `rapp` at four times oversampling, and then the receiver's filter."""
    return in_band(rapp(oversample(sent, grid, OVERSAMPLING), backoff_db, smoothness), grid)


def band(grid: Grid, like: Tensor) -> tuple[Tensor, Tensor]:
    """Each frequency from the band's lower edge up, in bins of a block's DFT, and the pulse's spectrum there."""
    length = grid.blocks[1]
    excess = math.ceil(grid.rolloff * length / 2)
    index = torch.arange(-excess, length + excess, device=like.device) + grid.lowest_bin(length)
    position = index.to(like.dtype.to_real()) / length
    return index, raised_cosine(position, grid.rolloff).sqrt() if excess else torch.ones_like(position)


def amplify(sent: Tensor, grid: Grid, backoff_db: float, smoothness: float) -> Tensor:
    """`saturate`, with each frame scaled back to the power that it had, so that the SNR keeps its meaning."""
    return at_power_of(sent, saturate(sent, grid, backoff_db, smoothness))


def at_power_of(sent: Tensor, output: Tensor) -> Tensor:
    """Each frame of the `output`, at the power that it was `sent` with."""
    return output * ((total_power(sent, 2) + TINY) / (total_power(output, 2) + TINY)).sqrt()[..., None, None]


def phase_noise(draws: Draws, grid: Grid, linewidth_bins: float) -> Tensor:
    """`[frames, slots, samples]`: a Wiener phase in radians, from 0 at the first sample and on through the prefixes.

    Its variance after t seconds is 2π·linewidth·t, for a full 3 dB linewidth that is given in Doppler bins.
    """
    slots, samples = grid.shape
    walk = draws.normal("phase noise", slots, samples).real
    time = steps(grid.size, walk)
    gaps = (1 + grid.prefix * (time % grid.blocks[1] == 0)) * (time > 0)
    variances = gaps * (2 * math.pi * linewidth_bins * grid.sample_time / slots)
    return (walk.flatten(1) * (2 * variances).sqrt()).cumsum(1).view_as(walk)


def antenna_phases(draws: Draws, antennas: int, deviation_deg: float) -> Tensor:
    """`[frames, antennas]`: each antenna's phasor, Gaussian in angle and new in each frame."""
    return phasor(draws.normal("antenna phase", antennas).real * (math.sqrt(2) * math.radians(deviation_deg)))
