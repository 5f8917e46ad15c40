"""The linear step of expectation propagation, without a matrix."""

from typing import NamedTuple

import torch
from torch import Tensor

from otfs_torch.channel.operator import Operator, SlotChannel
from otfs_torch.phy.maths import conjugate_gradients, fixed_phases, identity, real_dot, total_power, whitening

# Deep fades decide the errors of a dense constellation, and they are the last to converge.
STEPS = {2: 2, 4: 2, 16: 8, 64: 16, 256: 36}


class Message(NamedTuple):
    """A Gaussian belief about the data: a `mean` `[frames, ·, ·]`, and a `variance` that broadcasts to it."""

    mean: Tensor
    variance: Tensor


class Equaliser:
    """Solves (HᴴH + σ²/v)·x = Hᴴy + (σ²/v)·m by preconditioned conjugate gradients, from its last solution.

    The extrinsic message also needs the trace of that matrix's inverse. A fixed pseudo-random `probe` is solved
    beside the data for that, since the one-tap response alone misses the deepest fades.

    Attributes:
        solution: `[2, frames, slots, subcarriers]`, for the data and for the probe.
    """

    def __init__(
        self,
        channel: Operator,
        received: Tensor,
        steps: int,
        start: Tensor | None = None,
        pooled: tuple[int, ...] = (1, 2),
    ) -> None:
        """`received` is y, `[frames, antennas, slots, samples]`. `start` is the `solution` for a similar channel.

        A message's variance is a mean over the axes `pooled`.
        """
        self.channel, self.received, self.steps = channel, received, steps
        self._pooled = pooled
        self.matched = channel.adjoint(received)
        self.probe = fixed_phases(*received.shape[-2:]).to(self.matched, non_blocking=True).expand_as(self.matched)
        self.solution = torch.zeros_like(self.matched).expand(2, -1, -1, -1) if start is None else start
        self._image = self.solution if start is None else channel.gram(start)

    def __call__(self, prior: Message, noise: Tensor) -> Message:
        """The extrinsic message, for the `prior` (m, v) in time and frequency and the `noise` σ² `[frames, 1, 1]`."""
        ridge = noise / prior.variance
        scaling = 1 / (self.channel.strength + ridge)
        right = torch.stack([self.matched + ridge * prior.mean, self.probe])
        rest = right - self._image - ridge * self.solution
        axes = self.channel.coupled_axes
        tiny = 1e-12 * real_dot(right, right * scaling, axes).detach() + 1e-18
        change, image = conjugate_gradients(self.channel.gram, ridge, scaling, rest, self.steps, tiny, axes)
        self.solution, self._image = self.solution + change, self._image + image

        data, probed = self.solution
        trace = real_dot(2 * self.probe - self._image[1] - ridge * probed, probed) / probed.shape[-1]
        self._loss = ridge * torch.maximum(*(x.mean(self._pooled, keepdim=True) for x in (trace, scaling)))
        gain = (1 - self._loss).clamp_min(1e-4)
        return Message(prior.mean + (data - prior.mean) / gain, prior.variance * self._loss / gain + 1e-9)

    def misfit(self) -> Tensor:
        """`[frames, 1, 1]`: the noise level that the last solution's residual shows."""
        energy, data = total_power(self.received, 3)[:, None, None], self.solution[0]
        residual = energy + real_dot(data, self._image[0] - 2 * self.matched, 2)
        freedom = (self.received.shape[1] - 1 + self._loss.mean((1, 2), keepdim=True)) * data[0].numel()
        return residual.clamp_min(1e-6 * energy + 1e-20) / (freedom + 1)


class DenseEqualiser(Equaliser):
    """The same step with a variance for each subcarrier, as OFDM needs. It inverts each slot's M × M system."""

    def __init__(self, channel: Operator, received: Tensor) -> None:
        assert isinstance(channel, SlotChannel)
        super().__init__(channel, received, steps=0)
        self._grams = channel.grams()

    def __call__(self, prior: Message, noise: Tensor) -> Message:
        ridge = (noise / prior.variance).expand_as(self.matched.real).clamp_min(1e-6)
        whiten, extra = whitening(self._grams + ridge.unsqueeze(-1) * identity(self._grams))
        ridge = ridge + extra
        rest = self.matched.unsqueeze(-1) - self._grams @ prior.mean.unsqueeze(-1)
        change = (whiten.mH @ (whiten @ rest)).squeeze(-1)
        self.solution = (prior.mean + change).unsqueeze(0)
        self._image = (self._grams @ self.solution.unsqueeze(-1)).squeeze(-1)
        self._loss = ridge * total_power(whiten.mT)
        gain = (1 - self._loss).clamp_min(1e-5)
        return Message(prior.mean + change / gain, noise / ridge * self._loss / gain + 1e-9)
