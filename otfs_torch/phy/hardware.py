"""What real radios add: the amplifier's distortion, the oscillator's phase noise, and each antenna's own phase."""

import math

import torch
from torch import Tensor

from otfs_torch.phy.draws import Draws
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import TINY, phasor, power, steps, total_power

OVERSAMPLING = 4


def rapp(samples: Tensor, backoff_db: float, smoothness: float) -> Tensor:
    """y = x/(1 + (x·x̄/P_sat)^p)^(1/2p), with P_sat = 10^(backoff_db/10) and p the `smoothness` (Rapp, 1991)."""
    drive = (power(samples) + TINY).log() - backoff_db * math.log(10) / 10
    return samples * (torch.nn.functional.softplus(smoothness * drive) / (-2 * smoothness)).exp()


def saturate(sent: Tensor, grid: Grid, backoff_db: float, smoothness: float) -> Tensor:
    """`[frames, slots, samples]` through `rapp` at four times oversampling, less what then lies outside the band."""
    size, lowest = grid.delay_bins, grid.lowest_subcarrier
    ascending = torch.fft.fft(sent, norm="forward").roll(-lowest, -1)
    output = rapp(torch.fft.ifft(ascending, OVERSAMPLING * size, norm="forward"), backoff_db, smoothness)
    return torch.fft.ifft(torch.fft.fft(output, norm="forward")[..., :size].roll(lowest, -1), norm="forward")


def amplify(sent: Tensor, grid: Grid, backoff_db: float, smoothness: float) -> Tensor:
    """`saturate`, with each frame scaled back to the power that it had, so that the SNR keeps its meaning."""
    output = saturate(sent, grid, backoff_db, smoothness)
    return output * ((total_power(sent, 2) + TINY) / (total_power(output, 2) + TINY)).sqrt()[:, None, None]


def phase_noise(draws: Draws, grid: Grid, linewidth_bins: float) -> Tensor:
    """`[frames, slots, samples]`: a Wiener phase in radians, from 0 at the first sample and on through the prefixes.

    Its variance after t seconds is 2π·linewidth·t, for a full 3 dB linewidth that is given in Doppler bins.
    """
    slots, samples = grid.shape
    walk = draws.normal("phase noise", slots, samples).real
    gaps = (1 + grid.prefix * (steps(samples, walk) == 0)).repeat(slots) * (steps(grid.size, walk) > 0)
    variances = gaps * (2 * math.pi * linewidth_bins * grid.sample_time / slots)
    return (walk.flatten(1) * (2 * variances).sqrt()).cumsum(1).view_as(walk)


def antenna_phases(draws: Draws, antennas: int, deviation_deg: float) -> Tensor:
    """`[frames, antennas]`: each antenna's phasor, Gaussian in angle and new in each frame."""
    return phasor(draws.normal("antenna phase", antennas).real * (math.sqrt(2) * math.radians(deviation_deg)))
