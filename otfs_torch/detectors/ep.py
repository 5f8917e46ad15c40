"""Expectation propagation between each slot's linear MMSE estimate and the constellation.

With one variance a frame, this is the cross-domain detector of Li, Yuan, Wei and Yuan (arXiv 2101.03822).
"""

import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.detectors.core.equaliser import STEPS, Equaliser, Message
from otfs_torch.detectors.core.interface import Detection, Detector
from otfs_torch.detectors.core.slots import SlotSystem
from otfs_torch.frontend.observation import Observation
from otfs_torch.inputs import values
from otfs_torch.phy.transmitter import Transmitter
from otfs_torch.phy.zak import from_bins, to_bins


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
        equaliser = Equaliser(system, system.received, self.steps or STEPS[transmitter.qam.order])
        noise = floor = system.noise[:, None, None]
        load = transmitter.data_bins / transmitter.grid.size
        prior = Message(torch.zeros_like(equaliser.matched), torch.full_like(noise, load))
        for _ in range(self.rounds):
            seen = equaliser(prior, noise)
            misfit = equaliser.misfit()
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
