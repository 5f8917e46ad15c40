"""`kind: adc`: a uniform quantiser with an ideal gain control."""

import math
from dataclasses import dataclass
from functools import cache
from typing import ClassVar

import torch
from torch import Tensor

from otfs_torch.impairments.remedy import Evidence, Remedy, cancelling
from otfs_torch.impairments.stage import Clock, Stage
from otfs_torch.inputs import values
from otfs_torch.inputs.settings import setting
from otfs_torch.phy.maths import TINY, Message, pooled, power

_FURTHEST = 4.0  # deviations. A belief that lies further from its cell is taken to lie there
_OPEN = 30.0  # deviations, for the far edge of an outer cell
_NARROW = 0.05  # deviations. A narrower cell is plain noise, and its moments would be lost in rounding
_LEAST_NEWS = 0.03  # the share of a belief's variance that a sample takes away


@dataclass(frozen=True)
class Adc(Stage):
    """Mid-rise, on I and on Q. Each antenna's step in a frame is the best for a Gaussian of its power (Max, 1960).

    Gradients pass straight through. The remedy cuts the belief to the cell that was heard.
    """

    kind: ClassVar[str] = "adc"
    needs: ClassVar[tuple[str, ...]] = ("bits",)
    bits: int = setting(None, values.whole(1, 16))

    def model(self, samples: Tensor, clock: Clock) -> Tensor:
        axes, half = torch.view_as_real(samples.detach().resolve_conj()), 2 ** (self.bits - 1)
        step = best_step(self.bits) * (pooled(power(samples.detach())) / 2 + TINY).sqrt().unsqueeze(-1)
        levels = torch.view_as_complex(((axes / step).floor().clamp(-half, half - 1) + 0.5) * step)
        return levels + (samples - samples.detach())

    def remedy(self, evidence: Evidence, clock: Clock) -> Remedy:
        if evidence.at_sender:  # the soft frame does not show the cells, so their error is noise
            error = torch.full_like(evidence.noise, 0 if evidence.blind else _error(self.bits, best_step(self.bits)))
            return cancelling(evidence, torch.zeros_like(evidence.soft.mean), error)
        heard = torch.view_as_real(evidence.heard.mean.detach().resolve_conj())
        step, peak = _step_and_peak(heard)
        mean, variance = evidence.belief
        spread = (variance.unsqueeze(-1) / 2 + TINY).sqrt()
        low, high = ((heard + side * step - torch.view_as_real(mean.resolve_conj())) / spread for side in (-0.5, 0.5))
        low = low.masked_fill(heard <= step / 2 - peak, -_OPEN)
        high = high.masked_fill(heard >= peak - step / 2, _OPEN)
        shift, left = _truncated(low, high)
        news = (1 - left.mean(-1)).clamp_min(_LEAST_NEWS)
        found = Message(mean + torch.view_as_complex(shift * spread) / news, variance * (1 - news) / news)
        keys = {"bits": (2 * peak / (step + TINY) + 1).log2().round().clamp_max(16).flatten(1).amax(1)}

        def undo(later: Message) -> Message:
            return Message(found.mean + (later.mean - evidence.heard.mean), found.variance + later.variance)

        belief = Message(mean, variance + step.squeeze(-1).square() / 6)
        return Remedy(undo, belief, belief, keys if evidence.blind else {})


@cache
def best_step(bits: int) -> float:
    """For a real Gaussian of variance 1."""
    from scipy.optimize import minimize_scalar  # slow to import

    cells = 2**bits
    return float(minimize_scalar(lambda x: _error(bits, x / cells), bounds=(1, 16), options={"xatol": 1e-9}).x) / cells


def _error(bits: int, step: float) -> float:
    """Its mean squared error: 1 − 2·E[x·q] + E[q²]."""
    edges = step * torch.arange(1, 2 ** (bits - 1), dtype=torch.float64)
    along = step * (_bell(edges.new_zeros(())) + 2 * _bell(edges).sum())
    return float(1 - 2 * along + step**2 / 4 + 4 * step * (edges * torch.special.ndtr(-edges)).sum())


def _step_and_peak(axes: Tensor) -> tuple[Tensor, Tensor]:
    """Of each frame and antenna: the gap between the two smallest magnitudes, and the largest."""
    sizes, over = axes.abs(), (2, 3, 4)
    least, peak = sizes.amin(over, keepdim=True), sizes.amax(over, keepdim=True)
    second = torch.where(sizes > least + 1e-5 * peak, sizes, 3 * peak).amin(over, keepdim=True)
    return second - least, peak


def _truncated(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance of a standard Gaussian between these edges."""
    # Mirrored so that the cell lies mostly below zero, where the distribution function keeps its precision.
    side = torch.where(low + high > 0, -1, 1)
    low, high = torch.minimum(side * low, side * high), torch.maximum(side * low, side * high)
    width, nearer = high - low, (-_FURTHEST - high).clamp_min(0)
    top = high + nearer
    bottom = top - width.clamp_min(_NARROW)
    mass = (torch.erfc(-top / math.sqrt(2)) - torch.erfc(-bottom / math.sqrt(2))) / 2
    mean = (_bell(bottom) - _bell(top)) / mass
    variance = (1 + (bottom * _bell(bottom) - top * _bell(top)) / mass - mean.square()).clamp(0, 1)
    narrow = width < 10 * _NARROW
    middle = (low + high) / 2 * (1 - width.square() / 12)
    return side * torch.where(narrow, middle, mean - nearer), torch.where(narrow, width.square() / 12, variance)


def _bell(x: Tensor) -> Tensor:
    return (x.square() / -2).exp() / math.sqrt(2 * math.pi)
