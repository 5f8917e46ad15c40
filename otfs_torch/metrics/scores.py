"""The two headline metrics."""

import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths, squared_error
from otfs_torch.inputs.errors import InputError


def ber(decided: Tensor, sent: Tensor) -> Tensor:
    """The share of bits that differ, as a scalar tensor."""
    if decided.shape != sent.shape:
        raise InputError(f"the bits differ in shape: {list(decided.shape)} and {list(sent.shape)}")
    return (decided != sent).sum(dtype=torch.float64) / sent.numel()


def nmse(estimate: Paths, truth: Paths) -> Tensor:
    """‖Ĥ − H‖²/‖H‖² over the whole operator, each summed over the frames: linear, and differentiable."""
    if estimate.weights.shape[::2] != truth.weights.shape[::2]:
        shapes = [list(paths.weights.shape[::2]) for paths in (estimate, truth)]
        raise InputError(f"the paths differ in [frames, antennas]: {shapes[0]} and {shapes[1]}")
    return (squared_error(estimate, truth).sum() / truth.energy.sum()).to(truth.delay.dtype)
