"""The two headline metrics."""

import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths, squared_error
from otfs_torch.inputs.errors import InputError


def ber(decided: Tensor, sent: Tensor) -> Tensor:
    """The bit error rate, as a scalar tensor: the share of `decided` bits `[frames, bits]` that differ from `sent`."""
    if decided.shape != sent.shape:
        raise InputError(f"the bits differ in shape: {list(decided.shape)} and {list(sent.shape)}")
    return (decided != sent).sum(dtype=torch.float64) / sent.numel()


def nmse(estimate: Paths, truth: Paths) -> Tensor:
    """The normalised mean squared error Σ‖Ĥ − H‖²/Σ‖H‖², as a scalar tensor. It is linear, and differentiable.

    The sums run over the frames, and the norm is Frobenius's of the whole channel matrix, antennas included.
    """
    if estimate.weights.shape[::2] != truth.weights.shape[::2]:
        shapes = [list(paths.weights.shape[::2]) for paths in (estimate, truth)]
        raise InputError(f"the paths differ in [frames, antennas]: {shapes[0]} and {shapes[1]}")
    return (squared_error(estimate, truth).sum() / truth.energy.sum()).to(truth.delay.dtype)
