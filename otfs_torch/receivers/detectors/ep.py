"""Expectation propagation between the linear MMSE estimate and the constellation.

With one variance a frame, this is the cross-domain detector of Li, Yuan, Wei and Yuan (arXiv 2101.03822).
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.inputs import values
from otfs_torch.phy.maths import blend
from otfs_torch.phy.transmitter import Transmitter
from otfs_torch.phy.waveforms import Waveform
from otfs_torch.receivers.detectors.core.equaliser import STEPS, DenseEqualiser, Equaliser, Message
from otfs_torch.receivers.detectors.core.interface import Detection, Detector
from otfs_torch.receivers.detectors.core.system import LinearSystem
from otfs_torch.receivers.observation import Observation

_CAUTION = 1.2  # symbols scatter about a pooled variance, and the worst of them must not be trusted too soon
_STEPS_ON_STREAMS = 6  # at least, with no spare antenna: fades are then deeper than on one of each
_LARGEST_SLOT = 128  # unknowns that are worth inverting


class Domain(NamedTuple):
    """Where the linear step keeps its messages: the ways there from the symbols' bins, and back.

    A variance is a mean over the `axes`.
    """

    axes: tuple[int, ...]
    mean_to: Callable[[Tensor], Tensor]
    mean_from: Callable[[Tensor], Tensor]
    variance_to: Callable[[Tensor], Tensor]
    variance_from: Callable[[Tensor], Tensor]

    @classmethod
    def cells(cls, own: Waveform) -> Self:
        """Time and frequency."""
        return cls(own.spread_axes, own.to_spectrum, own.from_spectrum, own.to_cells, own.from_cells)

    @classmethod
    def delay_bins(cls, own: Waveform) -> Self:
        """Time, with a variance for each sample of a slot."""
        return cls((-2,), own.to_samples, own.from_samples, torch.positive, torch.positive)

    def pool(self, values: Tensor) -> Tensor:
        """The mean over what shares a variance."""
        return values.mean(self.axes, keepdim=True) if self.axes else values


class Ep(Detector):
    """Each round solves (HᴴH + σ²/v)·x = Hᴴy + (σ²/v)·m for the prior (m, v), and then weighs the constellation.

    Only extrinsic means and variances pass between the two steps. The first round is `lmmse`. Differentiable.
    Each stream has its own v: one a slot with DFT-s-OFDM, one a symbol with OFDM, and else one a frame.

    A fade that moves within a slot leaves a few of its samples almost unseen, which decides the errors from 64-QAM up.
    So there, with a prefix on each slot and no spare antenna, it inverts each slot and keeps a v for each delay bin.

    Args:
        rounds: of both steps; 0 takes 10 up to 4-QAM and 14 above, or 4 with OFDM, whose symbols hardly interfere.
        damping: the share of each new message that is taken.
        steps: of conjugate gradients in a round; 0 chooses them by the QAM order. Any other number inverts no slot.
    """

    handles_streams = True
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
        (equaliser, domain), odds = self.linear_step(system, transmitter), observation.prior_odds()
        noise = floor = system.disturbance
        prior = first_message(transmitter, odds, equaliser.matched, domain)
        rounds = self.rounds or self._usual_rounds(transmitter, domain)
        for index in range(rounds):
            seen = equaliser(prior, noise)
            seen, misfit = Message(domain.mean_from(seen.mean), domain.variance_from(seen.variance)), equaliser.misfit()
            if index + 1 == rounds:
                break
            # An estimate's error acts as noise. Without this, a higher SNR would trust a wrong channel more.
            noise = torch.maximum(floor, (misfit * noise).sqrt())
            fresh = _weigh_constellation(transmitter, seen, odds, domain)
            prior = Message(
                blend(prior.mean, domain.mean_to(fresh.mean), self.damping),
                torch.lerp(prior.variance.sqrt(), domain.variance_to(fresh.variance).sqrt(), self.damping).square(),
            )
        detection = Detection(transmitter.off_grid(seen.mean), transmitter.each_symbol(seen.variance))
        return detection, misfit.flatten() * system.scale

    def linear_step(self, system: LinearSystem, transmitter: Transmitter) -> tuple[Equaliser, Domain]:
        """The equaliser that suits the frame, the waveform and the constellation."""
        grid, waveform, order = system.grid, transmitter.waveform, transmitter.qam.order
        if not waveform.spread_axes:
            return DenseEqualiser(system.channel, system.received), Domain.cells(waveform)
        no_spare_antenna = grid.streams >= system.received.shape[1]
        invertible = grid.format.slots_apart and grid.streams * grid.delay_bins <= _LARGEST_SLOT and not self.steps
        if order >= 64 and no_spare_antenna and invertible and waveform.keeps_delay_bins:
            domain = Domain.delay_bins(waveform)
            return DenseEqualiser(system.channel, system.received, domain.axes, in_time=True), domain
        steps = self.steps or max(STEPS[order], _STEPS_ON_STREAMS * (no_spare_antenna and grid.streams > 1))
        probed = grid.streams == 1 or (no_spare_antenna and order > 4)  # each stream costs a probe
        equaliser = Equaliser(system.channel, system.received, steps, pooled=waveform.spread_axes, probed=probed)
        return equaliser, Domain.cells(waveform)

    @staticmethod
    def _usual_rounds(transmitter: Transmitter, domain: Domain) -> int:
        if not domain.axes:
            return 4 if transmitter.grid.streams == 1 else 6
        return 10 if transmitter.qam.order <= 4 or domain.axes == (-2,) else 14


def first_message(transmitter: Transmitter, odds: Tensor | None, like: Tensor, domain: Domain | None = None) -> Message:
    """What the guard and any prior `odds` say of the data before the samples do; by default in time and frequency."""
    domain, mask = domain or Domain.cells(transmitter.waveform), transmitter.data_mask
    mean = like.new_zeros(len(like), *transmitter.grid.sent_shape)
    doubt = mask.expand_as(mean.real)
    if odds is not None:
        soft, doubt = transmitter.qam.posterior(mean, mask.new_full((), 1e9), odds)
        mean, doubt = domain.mean_to(soft * mask), doubt * mask
    return Message(mean, domain.variance_to(domain.pool(doubt)).clamp_min(1e-5))


def _weigh_constellation(transmitter: Transmitter, seen: Message, odds: Tensor | None, domain: Domain) -> Message:
    """What the constellation, the guard and any prior add to `seen`, on the waveform's grid."""
    mask, variance = transmitter.data_mask, seen.variance * (_CAUTION if domain.axes else 1)
    soft, doubt = transmitter.qam.posterior(seen.mean, variance, odds)
    most = 0.95 if domain.axes else 0.5  # one symbol's share scatters far more than a mean
    share = (domain.pool(doubt * mask) / variance).clamp(1e-4, most)
    return Message(blend(seen.mean, soft * mask, 1 / (1 - share)), variance * share / (1 - share))
