"""Any constellation, as a table of points."""

import cmath
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from otfs_torch.inputs.errors import InputError
from otfs_torch.inputs.values import MAX_POINTS
from otfs_torch.phy.block import Part
from otfs_torch.phy.maths import power
from otfs_torch.phy.qam import QAM, half_spacing_of

_NEGLIGIBLE = -60  # log-odds against the best point; exp is twenty times slower where it underflows
_ALIKE = 1e-6  # of the points' RMS

# DVB-S2 (ETSI EN 302 307-1, 5.4), with the rings of code rate 3/4: each point's radius, and its angle in degrees.
_RINGS: dict[str, list[tuple[float, float]]] = {
    "8psk": [(1, angle) for angle in (45, 0, 180, 225, 90, 315, 135, 270)],
    "16apsk": [
        (radius, mirrored)
        for radius, angle in ((2.85, 45), (2.85, 15), (2.85, 75), (1, 45))
        for mirrored in (angle, -angle, 180 - angle, angle - 180)
    ],
    "32apsk": [
        *((2.84, angle) for angle in (45, 75, -45, -75, 135, 105, -135, -105)),
        *((5.27, angle) for angle in (22.5, 67.5, -45, -90, 135, 90, -157.5, -112.5)),
        *zip((2.84, 1) * 4, (15, 45, -15, -45, 165, 135, -165, -135), strict=True),
        *((5.27, angle) for angle in (0, 45, -22.5, -67.5, 157.5, 112.5, 180, -135)),
    ],
}


class Constellation(Part, QAM):
    """`QAM`'s interface for any 2^m complex `points`, up to 1,024. Point i carries the bits of i, the highest first.

    They are scaled to a mean power of 1, also while they are `trainable`. Its `half_spacing`, by which receivers
    choose their effort, is that of square QAM with as many points.

    >>> Constellation([2, 2j, -2j, -2]).modulate(torch.tensor([[0, 1, 1, 1]]))
    tensor([[ 0.+1.j, -1.+0.j]])
    """

    name = "custom"
    pairs: Tensor

    def __init__(self, points: Any, trainable: bool = False) -> None:
        super().__init__()
        pairs = torch.view_as_real(_checked(points)).to(torch.get_default_dtype())
        if trainable:
            self.pairs = nn.Parameter(pairs)
        else:
            self.register_buffer("pairs", pairs, persistent=False)
        self.order, self.half_spacing = len(pairs), half_spacing_of(len(pairs))
        self.bits_per_symbol = self.order.bit_length() - 1

    @property
    def points(self) -> Tensor:
        """`[order]`, as they are sent."""
        return torch.view_as_complex(self.pairs * self.pairs.square().sum(1).mean().rsqrt())

    def modulate(self, bits: Tensor, dtype: torch.dtype = torch.float32) -> Tensor:
        index = (bits.unflatten(1, (-1, self.bits_per_symbol)).long() << self._places(bits)).sum(-1)
        return self.points.to(bits.device, dtype.to_complex())[index]

    def decide(self, symbols: Tensor) -> Tensor:
        return self._bits_of(self._nearest_index(symbols)).flatten(-2).to(torch.int8)

    def soften(self, symbols: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        mean, doubt = self.posterior(symbols, variance.unsqueeze(1))
        return mean, doubt.mean(1)

    def posterior(self, symbols: Tensor, variance: Tensor, odds: Tensor | None = None) -> tuple[Tensor, Tensor]:
        logits = self._closeness(symbols) / variance.unsqueeze(-1)
        logits = logits if odds is None else logits + odds
        weights = (logits - logits.detach().amax(-1, keepdim=True)).clamp_min(_NEGLIGIBLE).softmax(-1)
        real, imaginary, square = (weights @ self._table(logits)).unbind(-1)
        return torch.complex(real, imaginary), (square - real.square() - imaginary.square()).clamp_min(0)

    def level_odds(self, llr: Tensor) -> Tensor:
        """`[frames, symbols, order]`: the log-odds of each point."""
        labels = self._bits_of(torch.arange(self.order, device=llr.device))
        return llr.unflatten(1, (-1, self.bits_per_symbol)) @ labels.to(llr.dtype).mT

    def nearest(self, symbols: Tensor) -> Tensor:
        return self.points.to(symbols)[self._nearest_index(symbols)]

    def distance(self, symbols: Tensor) -> Tensor:
        return power(symbols - self.nearest(symbols)).mean(-1)

    def fit_variance(self, symbols: Tensor, floor: Tensor, rounds: int = 12) -> Tensor:
        shape, closeness = floor.clamp_min(1e-12).view(len(floor), -1), self._closeness(symbols)
        excess = (closeness.amax(-1, keepdim=True) - closeness) / shape.unsqueeze(-1)
        least = (power(symbols - self.nearest(symbols)) / shape).mean(1, keepdim=True)
        factor = least.clamp_min(1)
        for _ in range(rounds):
            weights = (excess * (-1 / factor).unsqueeze(-1)).clamp_min(_NEGLIGIBLE).softmax(-1)
            factor = (least + torch.linalg.vecdot(weights, excess).mean(1, keepdim=True)).clamp_min(1)
        return (shape * factor).view_as(floor)

    def llr(self, symbols: Tensor, variance: Tensor, prior: Tensor | None = None) -> Tensor:
        logits = self._closeness(symbols) / variance.view(len(symbols), -1, 1)
        if prior is None:
            return _bit_llrs(logits).flatten(1)
        return _bit_llrs(logits + self.level_odds(prior)).flatten(1) - prior

    def _table(self, like: Tensor) -> Tensor:
        """`[order, 3]`: each point's two parts, and its power."""
        points = self.points
        return torch.stack([points.real, points.imag, power(points)], 1).to(like)

    def _closeness(self, symbols: Tensor) -> Tensor:
        """`[..., order]`: minus the squared distance from each point, up to a term that all points share."""
        axes = torch.view_as_real(symbols.resolve_conj())
        table = self._table(axes)
        return nn.functional.linear(axes, 2 * table[:, :2], -table[:, 2])

    def _nearest_index(self, symbols: Tensor) -> Tensor:
        return self._closeness(symbols.detach()).argmax(-1)

    def _places(self, like: Tensor) -> Tensor:
        return torch.arange(self.bits_per_symbol - 1, -1, -1, device=like.device)

    def _bits_of(self, index: Tensor) -> Tensor:
        return (index.unsqueeze(-1) >> self._places(index)) & 1


def named(name: str, points: Any = None, trainable: bool = False) -> Constellation:
    """A constellation that the results call so. Without `points` it is one of DVB-S2's."""
    if points is None:
        points = [cmath.rect(radius, math.radians(angle)) for radius, angle in _RINGS[name]]
    found = Constellation(points, trainable)
    found.name = name
    return found


def _bit_llrs(logits: Tensor) -> Tensor:
    """`[..., 2^m]` to `[..., m]`. Each half of the bits is summed out once, and not once for each other bit."""
    if (count := logits.shape[-1]) == 2:
        return logits.diff()
    square = logits.unflatten(-1, (2 ** ((count.bit_length() - 1) // 2), -1))
    return torch.cat([_bit_llrs(_log_sum(square, -1)), _bit_llrs(_log_sum(square, -2))], -1)


def _log_sum(logits: Tensor, axis: int) -> Tensor:
    best = logits.detach().amax(axis, keepdim=True)
    return (logits - best).clamp_min(_NEGLIGIBLE).exp().sum(axis).log() + best.squeeze(axis)


def _checked(given: Any) -> Tensor:
    array = np.asarray(given.detach().cpu().resolve_conj() if isinstance(given, Tensor) else given)
    if array.dtype.kind in "iuf" and array.ndim == 2 and array.shape[1] == 2:
        array = array[:, 0] + 1j * array[:, 1]
    if array.dtype.kind not in "iufc" or array.ndim != 1:
        raise InputError(f"expected complex points, or columns of I and Q, found {array.dtype} of {list(array.shape)}")
    points = torch.from_numpy(array.astype(np.complex128))
    if not 2 <= len(points) <= MAX_POINTS or len(points).bit_count() != 1:
        raise InputError(
            f"a constellation needs a power of two of points, from 2 to {MAX_POINTS:,}; found {len(points)}"
        )
    if not points.isfinite().all():
        raise InputError(f"point {int(points.isfinite().byte().argmin())} (counting from 0) is NaN or infinite")
    scale = power(points).mean().sqrt()
    if len(twins := ((points.unsqueeze(1) - points).abs() <= _ALIKE * scale).triu(1).nonzero()):
        first, second = twins[0].tolist()
        raise InputError(f"points {first} and {second} (counting from 0) are duplicates; move one of them")
    return points / scale
