"""Peak-to-average power ratio."""

import torch
from torch import Tensor

from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import power, steps
from otfs_torch.phy.zak import to_samples, to_spectrum


def papr(samples: Tensor, grid: Grid, oversampling: int = 1) -> Tensor:
    """`[frames]`: the linear peak over the mean power of `[frames, slots, samples]`, prefixes left out."""
    if oversampling > 1:
        # The waveform between the samples is the frame advanced by a fraction of one.
        advance = grid.delay_ramp(-steps(oversampling, samples) / oversampling)
        samples = to_samples(to_spectrum(samples).unsqueeze(1) * advance.unsqueeze(1))
    powers = power(samples).flatten(1)
    return torch.amax(powers, 1) / powers.mean(1)
