"""Matched root-raised-cosine pulses, as in Zak-OTFS."""

import math

import torch
from torch import Tensor


def raised_cosine(position: Tensor, rolloff: float) -> Tensor:
    """R(u): 1 up to |u| = (1 − β)/2, and 0 from (1 + β)/2, for a roll-off β above 0."""
    descent = ((position.abs() - (1 - rolloff) / 2) / rolloff).clamp(0, 1)
    return (1 + torch.cos(math.pi * descent)) / 2


def aliasing(shift: Tensor, position: Tensor, rolloff: float) -> Tensor:
    """Σ_a R(u + a)·exp(j2π·shift·a) over a = −1, 0, 1: what the pulses make of a path's plain ramp.

    `shift` is `[...]` in bins, `position` is u `[length]` from −1/2 to 1/2, and the result `[..., length]`.
    A whole shift gives 1.
    """
    outside, angle = 1 - raised_cosine(position, rolloff), 2 * math.pi * shift.unsqueeze(-1)
    return torch.complex(1 + outside * (angle.cos() - 1), -outside * position.sign() * angle.sin())
