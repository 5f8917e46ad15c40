"""Fisher scoring of a channel, when the frame is known only as a Gaussian."""

import torch
from torch import Tensor

from otfs_torch.estimators.bayesian.prior import Prior
from otfs_torch.phy.maths import EMPTY, conjugate_gradients, power

_STEPS = 4  # of conjugate gradients


class Information:
    """The Fisher information of a one-tap channel h, for a frame that is Gaussian about m with variance v.

    In each time-frequency cell the samples are CN(h·m, v·h·hᴴ + σ²·I). Across h, a change shows against the noise
    alone. Along h, the phase shows only in the mean, and the magnitude in the received power too.
    """

    def __init__(
        self,
        response: Tensor,
        strength: Tensor,
        known: Tensor,
        variance: Tensor,
        noise: Tensor,
        weights: tuple[Tensor, Tensor],
    ) -> None:
        """`response` is h, `[frames, beams, slots, subcarriers]`. The others, |h|², |m|², v and σ², have one beam.

        The `weights` are factors on the information of the phase and of the power.
        """
        received = strength * variance + noise
        own = power(response)
        length = own.sum(1, keepdim=True) + EMPTY
        self._direction = response * length.rsqrt()
        self._phase = known * weights[0] / received
        self._power = 2 * weights[1] * strength * (variance / received).square()
        self._across = (known + strength * variance.square() / received) / noise

        share = _mean(own) / _mean(length)
        across = _mean(self._across)
        self.diagonal = torch.lerp(across, _mean(self._phase + self._power / 2), share) + EMPTY
        phase = _mean(known) / _mean(received) + 1e-4
        along = share * (1 / phase + 1 / (phase + _mean(strength) * 2 * (variance / _mean(received)).square())) / 2
        self._spread = (1 - share).clamp_min(0) / (across + EMPTY) + along + EMPTY
        self._harm = torch.lerp(share, torch.ones_like(share), along / self._spread)

    def __call__(self, change: Tensor) -> Tensor:
        """The information times a change of the response."""
        if change.shape[1] == 1:
            along = (change * self._direction.conj()).real * self._power
            return torch.addcmul(change * self._phase, self._direction, along)
        along = (change * self._direction.conj()).sum(1, keepdim=True)
        along = along * (self._phase - self._across) + along.real * self._power
        return torch.addcmul(change * self._across, self._direction, along)

    def noise(self) -> Tensor:
        """`[frames, beams, 1, 1]`: about the variance with which the frame measures a coefficient."""
        return self._spread / self._phase[0].numel()

    def disturbance(self, error: Tensor) -> Tensor:
        """`[frames, 1, 1]`: the noise that the beams' `error` amounts to once they are combined."""
        return (error * self._harm).sum(1)


def scoring_step(
    prior: Prior, information: Information, coefficients: Tensor, score: Tensor, weight: Tensor
) -> tuple[Tensor, Tensor]:
    """The change that maximises the posterior's quadratic model, and the coefficients as the frame alone shows them.

    `coefficients`, their `score` and the results are in the prior's basis. `weight` is the likelihood's.
    """
    by_slot, by_subcarrier = prior.window.by_slot @ prior.left, prior.right.mT @ prior.window.by_subcarrier
    back_slot, back_subcarrier = by_slot.mH.resolve_conj(), by_subcarrier.mH.resolve_conj()

    def fisher(change: Tensor) -> Tensor:
        return back_slot @ (information(by_slot @ change @ by_subcarrier) @ back_subcarrier)

    ridge = 1 / (prior.variance * weight)
    diagonal = information.diagonal * prior.window.grid.size
    scaling = 1 / (diagonal + ridge)
    tiny = score.real.new_full((), 1e-6)
    change, image = conjugate_gradients(fisher, ridge, scaling, score - ridge * coefficients, _STEPS, tiny, axes=3)
    return change, coefficients + change + (score - image) / diagonal


def _mean(cells: Tensor) -> Tensor:
    return cells.mean((2, 3), keepdim=True)
