"""Expectation propagation between the linear MMSE estimate and the constellation.

With one variance a frame, this is the cross-domain detector of Li, Yuan, Wei and Yuan (arXiv 2101.03822).
"""

import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.detectors.core.equaliser import STEPS, DenseEqualiser, Equaliser, Message
from otfs_torch.detectors.core.interface import Detection, Detector
from otfs_torch.detectors.core.system import LinearSystem
from otfs_torch.frontend.observation import Observation
from otfs_torch.inputs import values
from otfs_torch.phy.transmitter import Transmitter

_CAUTION = 1.2  # symbols scatter about a pooled variance, and the worst of them must not be trusted too soon


class Ep(Detector):
    """Each round solves (HᴴH + σ²/v)·x = Hᴴy + (σ²/v)·m for the prior (m, v), and then weighs the constellation.

    Only extrinsic means and variances pass between the two steps. The first round is `lmmse`. Differentiable.
    The variance v is one a slot with DFT-s-OFDM, one a symbol with OFDM, and else one a frame.

    Args:
        rounds: of both steps; 0 takes 10 up to 4-QAM and 14 above, or 4 with OFDM, whose symbols hardly interfere.
        damping: the share of each new message that is taken.
        steps: of conjugate gradients in a round; 0 chooses them by the QAM order.
    """

    alternative = "more :detector.steps and :detector.rounds, or a lower QAM order"

    def __init__(self, rounds: int = 0, damping: float = 0.7, steps: int = 0) -> None:
        super().__init__()
        self.rounds, self.steps = values.whole(0, 1000)(rounds), values.whole(0, 10_000)(steps)
        self.damping = values.number(0.01, 1)(damping)

    def forward(self, observation: Observation, paths: Paths) -> Detection:
        return self.detect(observation, paths)[0]

    def detect(self, observation: Observation, paths: Paths) -> tuple[Detection, Tensor]:
        """The detection, and `[frames]`: the power an antenna of what the paths leave unexplained, noise included."""
        transmitter, system = observation.transmitter, LinearSystem(observation, paths)
        waveform, odds = transmitter.waveform, observation.prior_odds()
        steps = self.steps or STEPS[transmitter.qam.order]
        if waveform.spread_axes:
            equaliser = Equaliser(system.channel, system.received, steps, pooled=waveform.spread_axes)
        else:
            equaliser = DenseEqualiser(system.channel, system.received)
        noise = floor = system.disturbance
        prior = first_message(transmitter, odds, equaliser.matched)
        rounds = self.rounds or (4 if not waveform.spread_axes else 10 if transmitter.qam.order <= 4 else 14)
        for index in range(rounds):
            seen = equaliser(prior, noise)
            seen, misfit = (
                Message(waveform.from_spectrum(seen.mean), waveform.from_cells(seen.variance)),
                equaliser.misfit(),
            )
            if index + 1 == rounds:
                break
            # An estimate's error acts as noise. Without this, a higher SNR would trust a wrong channel more.
            noise = torch.maximum(floor, (misfit * noise).sqrt())
            fresh = _weigh_constellation(transmitter, seen, odds)
            prior = Message(
                torch.lerp(prior.mean, waveform.to_spectrum(fresh.mean), self.damping),
                torch.lerp(prior.variance.sqrt(), waveform.to_cells(fresh.variance).sqrt(), self.damping).square(),
            )
        detection = Detection(transmitter.off_grid(seen.mean), transmitter.each_symbol(seen.variance))
        return detection, misfit.flatten() * system.scale


def first_message(transmitter: Transmitter, odds: Tensor | None, like: Tensor) -> Message:
    """What the guard and any prior `odds` say of the data before the samples do, in time and frequency."""
    waveform, mask, mean = transmitter.waveform, transmitter.data_mask, torch.zeros_like(like)
    doubt = mask.expand_as(mean.real)
    if odds is not None:
        soft, doubt = transmitter.qam.posterior(mean, mask.new_full((), 1e9), odds)
        mean, doubt = waveform.to_spectrum(soft * mask), doubt * mask
    return Message(mean, waveform.to_cells(waveform.pool(doubt)).clamp_min(1e-5))


def _weigh_constellation(transmitter: Transmitter, seen: Message, odds: Tensor | None) -> Message:
    """What the constellation, the guard and any prior add to `seen`, on the waveform's grid."""
    mask, pooled = transmitter.data_mask, bool(transmitter.waveform.spread_axes)
    variance = seen.variance * (_CAUTION if pooled else 1)
    soft, doubt = transmitter.qam.posterior(seen.mean, variance, odds)
    most = 0.95 if pooled else 0.5  # one symbol's share scatters far more than a mean
    share = (transmitter.waveform.pool(doubt * mask) / variance).clamp(1e-4, most)
    return Message((soft * mask - share * seen.mean) / (1 - share), variance * share / (1 - share))
