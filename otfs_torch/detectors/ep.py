"""Expectation propagation between each slot's linear MMSE estimate and the constellation.

With one variance a frame, this is the cross-domain detector of Li, Yuan, Wei and Yuan (arXiv 2101.03822).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.detectors.core.interface import Detection, Detector
from otfs_torch.detectors.core.slots import SlotSystem
from otfs_torch.frontend.observation import Observation
from otfs_torch.inputs import values
from otfs_torch.phy.draws import Draws
from otfs_torch.phy.maths import phasor, total_power
from otfs_torch.phy.transmitter import Transmitter
from otfs_torch.phy.zak import from_bins, to_bins

# Deep fades decide the errors of a dense constellation, and they are the last to converge.
STEPS = {4: 3, 16: 8, 64: 20, 256: 48}


class Message(NamedTuple):
    """A Gaussian belief about the data: a `mean` `[frames, ·, ·]` and one `variance` a frame, `[frames, 1, 1]`."""

    mean: Tensor
    variance: Tensor


class Ep(Detector):
    """Each round solves (HᴴH + σ²/v)·x = Hᴴy + (σ²/v)·m for the prior (m, v), and then weighs the constellation.

    Only extrinsic means and variances pass between the two steps. The first round is `lmmse`. Differentiable.

    Args:
        rounds: of both steps.
        damping: the share of each new message that is taken.
        steps: of conjugate gradients in a round; 0 chooses them by the QAM order.
    """

    def __init__(self, rounds: int = 10, damping: float = 0.7, steps: int = 0) -> None:
        super().__init__()
        self.rounds, self.steps = values.whole(1, 1000)(rounds), values.whole(0, 10_000)(steps)
        self.damping = values.number(0.01, 1)(damping)

    def forward(self, observation: Observation, paths: Paths) -> Detection:
        return self.detect(observation, paths)[0]

    def detect(self, observation: Observation, paths: Paths) -> tuple[Detection, Tensor]:
        """The detection, and `[frames]`: the power an antenna of what the paths leave unexplained, noise included."""
        transmitter, system = observation.transmitter, SlotSystem(observation, paths)
        equaliser = Equaliser(system, self.steps or STEPS[transmitter.qam.order])
        noise = floor = system.noise[:, None, None]
        load = transmitter.data_bins / transmitter.grid.size
        prior = Message(torch.zeros_like(equaliser.matched), torch.full_like(noise, load))
        for _ in range(self.rounds):
            seen, misfit = equaliser(prior, noise)
            # An estimate's error acts as noise. Without this, a higher SNR would trust a wrong channel more.
            noise = torch.maximum(floor, (misfit * noise).sqrt())
            seen = Message(to_bins(seen.mean), seen.variance)
            fresh = weigh_constellation(transmitter, seen)
            prior = Message(
                torch.lerp(prior.mean, from_bins(fresh.mean), self.damping),
                torch.lerp(prior.variance.sqrt(), fresh.variance.sqrt(), self.damping).square(),
            )
        return Detection(transmitter.off_grid(seen.mean), seen.variance.flatten()), misfit.flatten() * system.scale


def weigh_constellation(transmitter: Transmitter, seen: Message) -> Message:
    """What the constellation and the guard add to `seen`, on the delay-Doppler grid."""
    mask = transmitter.data_mask
    soft, doubt = transmitter.qam.posterior(seen.mean, seen.variance)
    share = ((doubt * mask).mean((1, 2), keepdim=True) / seen.variance).clamp(1e-4, 0.95)
    return Message((soft * mask - share * seen.mean) / (1 - share), seen.variance * share / (1 - share))


class Equaliser:
    """The linear step without a matrix: preconditioned conjugate gradients, from the last round's solution.

    The extrinsic message also needs the trace of (HᴴH + ridge)⁻¹. A fixed pseudo-random probe is solved
    beside the data for that, since the one-tap response alone misses the deepest fades.
    """

    def __init__(self, system: SlotSystem, steps: int) -> None:
        self.system, self.steps = system, steps
        self.matched = system.adjoint(system.received)
        self._energy = total_power(system.received, 3)[:, None, None]
        draws = Draws("probe", 1, device=torch.device("cpu"), dtype=system.noise.dtype)
        probe = phasor(2 * math.pi * draws.uniform("phase", *system.grid.shape))
        self._probe = probe.to(self.matched.device, non_blocking=True).expand_as(self.matched)
        self._solution = self._image = torch.zeros_like(self.matched).expand(2, -1, -1, -1)

    def __call__(self, prior: Message, noise: Tensor) -> tuple[Message, Tensor]:
        """The extrinsic message, and the noise level that the residual shows."""
        ridge = noise / prior.variance
        inverse_diagonal = 1 / (self.system.strength + ridge)
        rest = self._solve(torch.stack([self.matched + ridge * prior.mean, self._probe]), ridge, inverse_diagonal)
        data, probed = self._solution
        trace = _dot(self._probe + rest[1], probed).mean(1, keepdim=True) / probed.shape[-1]
        loss = ridge * torch.maximum(trace, inverse_diagonal.mean((1, 2), keepdim=True))
        gain = (1 - loss).clamp_min(1e-4)
        seen = Message(prior.mean + (data - prior.mean) / gain, prior.variance * loss / gain + 1e-9)

        residual = self._energy + _dot(data, self._image[0] - 2 * self.matched).sum(1, keepdim=True)
        freedom = (self.system.received.shape[1] - 1 + loss) * self.system.grid.size
        return seen, residual.clamp_min(1e-6 * self._energy + 1e-20) / (freedom + 1)

    def _solve(self, right: Tensor, ridge: Tensor, inverse_diagonal: Tensor) -> Tensor:
        """Move the solution toward (HᴴH + ridge)⁻¹·right, each slot on its own, and return the residual."""
        rest = right - self._image - ridge * self._solution
        direction = rest * inverse_diagonal
        size = _dot(rest, direction)
        tiny = 1e-12 * _dot(right, right * inverse_diagonal).detach() + 1e-18  # where rounding is all that is left
        for _ in range(self.steps):
            image = self.system.gram(direction)
            bent = image + ridge * direction
            length = size / (_dot(direction, bent).clamp_min(0) + tiny)
            self._solution, self._image = self._solution + length * direction, self._image + length * image
            rest = rest - length * bent
            scaled = rest * inverse_diagonal
            size, last = _dot(rest, scaled), size
            direction = scaled + size / (last + tiny) * direction
        return rest


def _dot(first: Tensor, second: Tensor) -> Tensor:
    """Re(firstᴴ·second) along the last axis, which is kept."""
    parts = (torch.view_as_real(x).flatten(-2) for x in (first, second))
    return torch.linalg.vecdot(*parts).unsqueeze(-1)
