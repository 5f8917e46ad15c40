"""Fisher scoring of a channel, when the frame is known only as a Gaussian."""

import torch
from torch import Tensor

from otfs_torch.estimators.bayesian.prior import Prior
from otfs_torch.phy import cells
from otfs_torch.phy.maths import EMPTY, conjugate_gradients, identity, pooled, power, sum_of_products, summed
from otfs_torch.receivers.messages import Message

SCORING_STEPS = 4  # of conjugate gradients
# A one-tap response misses what changes within a slot. Without its information, steps overshoot at high speeds.
_WITHIN_SLOTS = 0.5  # the share of it that is counted, which is enough to keep them stable


class CellInformation:
    """The information that each time-frequency cell has of its own response, `[frames, beams, slots, subcarriers]`.

    Attributes:
        diagonal: `[frames, beams, 1, 1]`, its mean over the cells.
        stride: so many neighbouring subcarriers count as one, which is their `middles`.
    """

    stride = 1

    def __init__(self, in_cells: Tensor) -> None:
        self._in_cells, self.diagonal = in_cells, pooled(in_cells) + EMPTY
        self._spread, self._cells = 1 / self.diagonal, in_cells[0, 0].numel()

    def __call__(self, change: Tensor) -> Tensor:
        """The information times a change of the response."""
        return change * self._in_cells

    def noise(self) -> Tensor:
        """`[frames, beams, 1, 1]`: about the variance with which the frame measures a coefficient."""
        return self._spread / self._cells


class Information(CellInformation):
    """The Fisher information of a one-tap channel h, for a frame that is Gaussian about m with variance v.

    In each time-frequency cell the samples are CN(h·m, v·h·hᴴ + σ²·I). Across h, a change shows against the noise
    alone. Along h, the phase shows only in the mean, and the magnitude in the received power too.
    """

    def __init__(
        self, response: Tensor, strength: Tensor, frame: Message, noise: Tensor, weights: tuple[Tensor, Tensor]
    ) -> None:
        """`response` is h, `[frames, beams, slots, subcarriers]`, and `strength` is |h|² of all beams together.

        The `weights` are factors on the information of the phase and of the power.
        """
        known, variance = power(frame.mean), frame.variance
        received = strength * variance + noise
        own = power(response)
        length = own.sum(1, keepdim=True) + EMPTY
        self._direction = response * length.rsqrt()
        self._back = self._direction.conj().resolve_conj()
        self._response, self._share = response, variance / received
        self._phase = known * weights[0] / received
        self._power = 2 * weights[1] * strength * self._share.square()
        self._across = torch.addcmul(known, strength * variance, self._share) / noise

        share = pooled(own) / pooled(length)
        across = pooled(self._across)
        self.diagonal = torch.lerp(across, pooled(self._phase + self._power / 2), share) + EMPTY
        usual = pooled(strength) * variance + noise
        phase = pooled(known / usual) + 1e-4
        along = share * (1 / phase + 1 / (phase + pooled(strength) * 2 * pooled((variance / usual).square()))) / 2
        self._spread = (1 - share).clamp_min(0) / (across + EMPTY) + along + EMPTY
        self._harm = torch.lerp(share, torch.ones_like(share), along / self._spread)
        self._cells = self._phase[0].numel()

    def __call__(self, change: Tensor) -> Tensor:
        if change.shape[1] == 1:
            along = (change * self._back).real * self._power
            return torch.addcmul(change * self._phase, self._direction, along)
        along = summed(change * self._back, 1).unsqueeze(1)
        along = along * (self._phase - self._across) + along.real * self._power
        return torch.addcmul(change * self._across, self._direction, along)

    @property
    def wiener(self) -> Tensor:
        """The Wiener filter v·h/(v·|h|² + σ²), in the shape of the response."""
        return self._response * self._share

    def disturbance(self, error: Tensor) -> Tensor:
        """`[frames, 1, 1, 1]`: the noise that the beams' `error` amounts to once they are combined."""
        return (error * self._harm).sum(1, keepdim=True)


class StreamInformation(Information):
    """The same for several streams, where h is a matrix and a cell is CN(h·m, C) with C = h·V·hᴴ + σ²·I.

    A change δ gives C⁻¹·δ·(m·mᴴ + V·hᴴ·W) + W·δᴴ·W, with the Wiener filter W = C⁻¹·h·V. The received covariance
    leaves a rotation among the streams open, which only the mean shows.
    """

    def __init__(
        self, response: Tensor, frame: Message, noise: Tensor, weights: tuple[Tensor, Tensor], stride: int = 1
    ) -> None:
        """`response` is `[frames, beams·streams, slots, subcarriers]`. A `stride` needs one variance a stream."""
        (mean, variance), self.stride = frame, stride
        h = response.unflatten(1, (-1, mean.shape[1]))
        inverse = cells.inverse(cells.plus_diagonal(cells.gram(h), noise / variance))
        self._whole_wiener = cells.product(h, inverse)
        h, inverse, self._wiener = (middles(x, stride).contiguous() for x in (h, inverse, self._whole_wiener))
        self._back, self._noise, self._weight = cells.hermitian(h), noise.unsqueeze(1), weights[1].unsqueeze(1)
        parts = mean.unflatten(-1, (-1, stride)).movedim(-1, 0).contiguous()
        known = sum_of_products(parts.unsqueeze(3), parts.conj().resolve_conj().unsqueeze(2))
        energy, known = cells.diagonal(known) / stride, known * (weights[0].unsqueeze(1) / stride)
        self._moments = (known + cells.plus_diagonal(inverse * -self._noise, variance) * self._weight) * (
            1 / self._noise
        )

        # Each is `[frames, beams, streams, 1, 1]` from here on.
        spanned = (self._wiener * h.conj()).real.sum(2, keepdim=True).clamp(0, 1 - 1e-6)
        moments, variance, rank = (
            cells.diagonal(self._moments).clamp_min(0).unsqueeze(1),
            variance.unsqueeze(1),
            min(h.shape[1:3]),
        )
        self.diagonal = pooled((1 - spanned) * moments).flatten(1, 2) + EMPTY
        share, strength = pooled(spanned) + EMPTY, pooled(power(h))
        share = (share * rank / share.sum(1, keepdim=True)).clamp_max(1)
        received = (strength * variance).sum(2, keepdim=True) + self._noise
        phase = pooled(energy.unsqueeze(1) / received) + 1e-4
        along = (
            share * (1 / phase + 1 / (phase + 2 * pooled(variance * (received - self._noise) / received.square()))) / 2
        )
        spread = (1 - share) / (pooled(moments) + EMPTY) + along + EMPTY
        harm = (share + (1 - share) * along / spread) / rank
        self._spread, self._harm, self._cells = spread.flatten(1, 2), harm.flatten(1, 2), mean[0, 0].numel()

    @property
    def wiener(self) -> Tensor:
        return self._whole_wiener.flatten(1, 2)

    def __call__(self, change: Tensor) -> Tensor:
        change = change.unflatten(1, self._wiener.shape[1:3])
        moved = cells.product(change, self._moments)
        inside = cells.product(cells.hermitian(change), self._wiener) * self._weight - cells.product(self._back, moved)
        return (moved + cells.product(self._wiener, inside)).flatten(1, 2)


def middles(values: Tensor, stride: int) -> Tensor:
    """The middle one of each `stride` subcarriers."""
    return values[..., stride // 2 :: stride]


def scoring_step(
    prior: Prior,
    information: CellInformation,
    coefficients: Tensor,
    score: Tensor,
    weight: Tensor,
    steps: int = SCORING_STEPS,
) -> tuple[Tensor, Tensor]:
    """The change that maximises the posterior's quadratic model, and the coefficients as the frame alone shows them.

    `coefficients`, their `score` and the results are in the prior's basis. `weight` is the likelihood's.
    """
    by_slot, stride = prior.window.by_slot @ prior.left, information.stride
    by_subcarrier = prior.right.mT @ (middles(prior.window.by_subcarrier, stride) * stride**0.5)
    back_slot, back_subcarrier = by_slot.mH.resolve_conj(), by_subcarrier.mH.resolve_conj()

    ridge = 1 / (prior.variance * weight)
    diagonal = information.diagonal * prior.window.grid.size
    unseen = (identity(by_slot) - back_slot @ by_slot * (1 / len(prior.window.by_slot))) * (diagonal * _WITHIN_SLOTS)

    def fisher(change: Tensor) -> Tensor:
        return back_slot @ (information(by_slot @ change @ by_subcarrier) @ back_subcarrier) + unseen @ change

    scaling = 1 / (diagonal + ridge)
    change, image = conjugate_gradients(fisher, ridge, scaling, score - ridge * coefficients, steps, 1e-6, (-3, -2, -1))
    return change, coefficients + change + (score - image) * (1 / diagonal)
