"""Peak-to-average power ratio."""

import torch
from torch import Tensor

from otfs_torch.phy.grid import Grid
from otfs_torch.phy.hardware import oversample
from otfs_torch.phy.maths import power


def papr(samples: Tensor, grid: Grid, oversampling: int = 1) -> Tensor:
    """`[...]`: the linear peak over the mean power of `[..., slots, samples]`, prefixes left out."""
    powers = power(oversample(samples, grid, oversampling) if oversampling > 1 else samples).flatten(-2)
    return torch.amax(powers, -1) / powers.mean(-1)
