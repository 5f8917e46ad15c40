"""Square QAM with the bit mapping of 3GPP TS 38.211 §5.1."""

import math

import torch
from torch import Tensor

from otfs_torch.inputs.values import qam_order
from otfs_torch.phy.maths import as_pairs, from_pairs, steps


class QAM:
    """A constellation of mean power 1. Symbols are `[frames, symbols]`, bits `[frames, bits]` of int8.

    A `variance` is `[frames]`: the power of the complex Gaussian noise on each symbol. `fit_variance` and `llr`
    also take one for each symbol.
    Even bits set the real part and odd bits the imaginary part, so everything works axis by axis.

    >>> QAM(16).modulate(torch.tensor([[0, 1, 1, 0]])) * 10**0.5
    tensor([[3.-1.j]])
    """

    name = "qam"

    def __init__(self, order: int) -> None:
        self.order = qam_order(order)
        assert self.order > 2, "`constellation` builds BPSK"
        self.bits_per_symbol = int(math.log2(self.order))
        self.half_spacing = half_spacing_of(self.order)
        self._depth = self.bits_per_symbol // 2

    @property
    def density(self) -> int:
        """How close its points lie, by which receivers choose their effort: 0 as in 4-QAM, 1 as in 16-QAM, up to 3."""
        return density_of(self.order)

    @property
    def points(self) -> Tensor:
        """`[order]`: point i carries the bits of i, the highest first."""
        return self.modulate(torch.arange(self.order).unsqueeze(1) >> torch.arange(self.bits_per_symbol).flip(0) & 1)[
            :, 0
        ]

    @property
    def is_dense(self) -> bool:
        """Whether they lie as close as in 64-QAM, where deep fades decide the errors."""
        return self.density >= 2

    def modulate(self, bits: Tensor, dtype: torch.dtype = torch.float32) -> Tensor:
        """Map bits to symbols whose parts have the type `dtype`."""
        signs = 1 - 2 * bits.to(torch.int8)
        # An int16 holds the pair of signs for both axes, and picking pairs whole is much the faster.
        pairs = signs.reshape(-1).view(torch.int16).view(len(bits), -1).unflatten(-1, (-1, self._depth))
        planes = pairs.movedim(-1, 0).clone(memory_format=torch.contiguous_format)
        *outer, level = planes.view(torch.int8)
        for index, sign in enumerate(reversed(outer), 1):
            level = sign * (2**index - level)
        return from_pairs(level.to(dtype) * self.half_spacing)

    def decide(self, symbols: Tensor) -> Tensor:
        """The bits of the nearest constellation points."""
        return self._label(as_pairs(symbols.detach()))

    def soften(self, symbols: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Each symbol's posterior mean, and each frame's mean posterior variance.

        The mean is a smooth step at each decision boundary. That is exact for 4-QAM, close wherever the
        noise rarely spans two boundaries, and several times faster than weighing every level.
        """
        axes = as_pairs(symbols)
        slope = (4 * self.half_spacing / variance)[:, None, None]
        boundaries = self._levels(axes)[1:, None] - self.half_spacing
        halves = (slope * axes.unsqueeze(1) - slope * boundaries).sigmoid_() - 0.5  # tanh is slow on some CPUs
        certainty = torch.linalg.vector_norm(halves, dim=(1, 2)).square() * (4 / axes.shape[-1])
        mean = (halves.sum(1) if self.order > 4 else halves.squeeze(1)) * (2 * self.half_spacing)
        return from_pairs(mean), (len(boundaries) - certainty).clamp_min(0) * (2 * self.half_spacing**2)

    def posterior(self, symbols: Tensor, variance: Tensor, odds: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Each symbol's exact posterior mean and variance, for any shape and a `variance` that broadcasts to it.

        `odds` are a prior, as `level_odds` gives it.
        """
        axes, slope = torch.view_as_real(symbols.resolve_conj()), (2 / variance).unsqueeze(-1)
        if self.order == 4 and odds is None:
            mean = ((axes * (2 * self.half_spacing * slope)).sigmoid() - 0.5) * (2 * self.half_spacing)
            square: Tensor | float = 0.5
        else:
            levels = self._levels(axes)
            stacked = levels.view(-1, *[1] * axes.ndim)
            logits = torch.addcmul(stacked.square() * slope / -2, stacked, axes * slope)
            weights = (logits if odds is None else logits + odds.movedim(-1, 0)).softmax(0)
            mean, square = torch.tensordot(torch.stack([levels, levels.square()]), weights, 1)
        real, imaginary = (square - mean.square()).unbind(-1)
        return torch.view_as_complex(mean), (real + imaginary).clamp_min(0)

    def level_odds(self, llr: Tensor) -> Tensor:
        """`[frames, symbols, 2, levels]`: the log-odds of each level of each axis, from LLRs `[frames, bits]`."""
        return llr.unflatten(1, (-1, self._depth, 2)).mT @ self._labels(llr).to(llr.dtype).mT

    def nearest(self, symbols: Tensor) -> Tensor:
        """The nearest constellation points, for any shape."""
        edge, spacing = 2 ** (self._depth - 1), 2 * self.half_spacing
        axes = torch.view_as_real(symbols.detach().resolve_conj()) / spacing
        return torch.view_as_complex(axes.floor().clamp(-edge, edge - 1).add(0.5) * spacing)

    def distance(self, symbols: Tensor) -> Tensor:
        """`[frames]`: the mean squared distance to the nearest constellation point."""
        axes = as_pairs(symbols) / (2 * self.half_spacing)
        edge = 2 ** (self._depth - 1)
        miss = axes - axes.detach().floor().clamp_(-edge, edge - 1).add_(0.5)
        return torch.linalg.vecdot(miss, miss) * (8 * self.half_spacing**2 / axes.shape[-1])

    def fit_variance(self, symbols: Tensor, floor: Tensor, rounds: int = 12) -> Tensor:
        """The likeliest variance of at least `floor`, by expectation-maximisation. A frame's are scaled alike."""
        axes, floor = as_pairs(symbols), floor.clamp_min(1e-12)
        shape = floor.view(len(floor), -1)
        misses = (axes.unsqueeze(1) - self._levels(axes)[:, None]).square() * (1 / _by_axis(floor))
        nearest = misses.amin(1)
        # Of two levels, only the further one has any excess.
        excess = misses.amax(1) - nearest if self.order == 4 else misses - nearest.unsqueeze(1)
        least = nearest.sum(1, keepdim=True) / symbols.shape[-1]
        factor, excess = least.clamp_min(1), excess.view(len(excess), -1, axes.shape[-1])
        for _ in range(rounds):
            logits = excess * (-1 / factor).unsqueeze(1)
            odds = logits.sigmoid_() if self.order == 4 else logits.softmax(1)
            factor = (least + (odds * excess).sum((1, 2)).unsqueeze(1) / symbols.shape[-1]).clamp_min(1)
        return (shape * factor).view_as(floor)

    def llr(self, symbols: Tensor, variance: Tensor, prior: Tensor | None = None) -> Tensor:
        """Exact log(P(1)/P(0)) of each bit: positive for a one. `prior` LLRs count for the symbol's other bits."""
        axes = as_pairs(symbols)
        if self.order == 4:  # an axis has one bit
            return axes * (-4 * self.half_spacing / _by_axis(variance).squeeze(1))
        odds = self._log_odds(axes, variance)
        if prior is not None:
            odds = odds + self.level_odds(prior).flatten(1, 2).mT
        planes = []
        for label in self._labels(axes).unbind(1):
            zeros, ones = (odds.index_select(1, half).logsumexp(1) for half in label.argsort().chunk(2))
            planes.append((ones - zeros).unflatten(-1, (-1, 2)))
        llr = torch.stack(planes, -2).flatten(1)
        return llr if prior is None else llr - prior

    def _labels(self, like: Tensor) -> Tensor:
        """`[levels, bits of an axis]`."""
        return self._label(self._levels(like).repeat_interleave(2)).view(-1, self._depth, 2).select(-1, 0)

    def _levels(self, like: Tensor) -> Tensor:
        count = 2**self._depth
        return (2 * steps(count, like) + 1 - count) * self.half_spacing

    def _log_odds(self, axes: Tensor, variance: Tensor) -> Tensor:
        """`[frames, levels, axes]`: log-likelihoods, up to a term that all levels share."""
        levels = self._levels(axes).unsqueeze(1)
        slope = 2 * levels / _by_axis(variance)
        return torch.addcmul(slope * levels / -2, slope, axes.unsqueeze(1))

    def _label(self, axes: Tensor) -> Tensor:
        planes = [axes.signbit()]
        for index in range(self._depth - 1, 0, -1):
            axes = 2**index * self.half_spacing - axes.abs()
            planes.append(axes.signbit())
        pairs = torch.stack([plane.contiguous().view(torch.int16) for plane in planes], -1)
        return pairs.flatten(-2).view(torch.int8)


def half_spacing_of(order: int) -> float:
    """Half the distance between neighbours, if so many points fill a square."""
    return min(math.sqrt(1.5 / (order - 1)), 1.0)


def density_of(order: int) -> int:
    """`QAM.density` for so many points."""
    return min(max(round(-math.log2(half_spacing_of(order)) - 0.5), 0), 3)


def _by_axis(variance: Tensor) -> Tensor:
    """`[frames, 1, 1 or axes]`."""
    return variance[:, None, None] if variance.ndim == 1 else variance.repeat_interleave(2, 1).unsqueeze(1)
