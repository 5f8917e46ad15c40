"""A uniform linear array with half-wavelength spacing. Angles are held as their sines."""

import math

from torch import Tensor

from otfs_torch.phy.maths import phasor, steps


def steering(sines: Tensor, antennas: int) -> Tensor:
    """`[..., antennas]`: exp(jπ·i·sin θ) for sines `[...]`."""
    return phasor(sines.unsqueeze(-1) * (math.pi * steps(antennas, sines)))


def combine(matrix: Tensor, signals: Tensor, onto: Tensor | None = None) -> Tensor:
    """`[frames, outputs, inputs]` times `[frames, inputs, slots, samples]`, added `onto` others in place if given."""
    flat = signals.flatten(-2)
    mixed = matrix @ flat if onto is None else onto.flatten(-2).baddbmm_(matrix, flat)
    return mixed.unflatten(-1, signals.shape[-2:])
