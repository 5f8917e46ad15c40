"""Expectation propagation between the linear MMSE estimate and the constellation.

With one variance a frame, this is the cross-domain detector of Li, Yuan, Wei and Yuan (arXiv 2101.03822).
"""

from collections.abc import Iterator

from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.inputs import values
from otfs_torch.phy.transmitter import Transmitter
from otfs_torch.receivers.detectors.core.brief_equaliser import BriefEqualiser
from otfs_torch.receivers.detectors.core.equaliser import STEPS, DenseEqualiser, Equaliser
from otfs_torch.receivers.detectors.core.interface import Detection, Detector
from otfs_torch.receivers.detectors.core.system import LinearSystem
from otfs_torch.receivers.detectors.ep_loop import EpLoop, until_settled
from otfs_torch.receivers.layers import LayeredDetector, Learned, last
from otfs_torch.receivers.messages import (
    Domain,
    prior_odds,
)
from otfs_torch.receivers.observation import Observation

_STEPS_ON_STREAMS = 6  # at least, with no spare antenna: fades are then deeper than on one of each
_LARGEST_SLOT = 128  # unknowns that are worth inverting


class Ep(Detector, LayeredDetector):
    """Each round solves (HᴴH + σ²/v)·x = Hᴴy + (σ²/v)·m for the prior (m, v), and then weighs the constellation.

    Only extrinsic means and variances pass between the two steps. The first round is `lmmse`. Differentiable.
    Each stream has its own v: one a slot with DFT-s-OFDM, one a symbol with OFDM, and else one a frame.

    A fade that moves within a slot leaves a few of its samples almost unseen, which decides the errors from 64-QAM up.
    So there, with a prefix on each slot and no spare antenna, it inverts each slot and keeps a v for each delay bin.
    In the few frames that still stay wrong, it then searches what the fade has hidden.

    Under `:compensate`, each round ends with the hardware's step, and OFDM takes 6 rounds.

    Where the estimator has left its symbols with the paths, it goes on from those. Unless the taps are whole, a round
    then has fewer steps, and a frame ends once its soft symbols stand still.

    Args:
        rounds: of both steps; 0 takes 10 up to 4-QAM and 14 above, or 4 with OFDM, whose symbols hardly interfere.
        damping: the share of each new message that is taken.
        steps: of conjugate gradients in a round; 0 chooses them by the QAM order. Any other number inverts no slot.
    """

    handles_streams = calls_hardware = True
    alternative = "more :detector.steps and :detector.rounds, or a lower QAM order"

    def __init__(self, rounds: int = 0, damping: float = 0.7, steps: int = 0) -> None:
        super().__init__()
        self.rounds, self.steps = values.whole(0, 1000)(rounds), values.whole(0, 10_000)(steps)
        self.damping = values.number(0.01, 1)(damping)

    def forward(self, observation: Observation, paths: Paths) -> Detection:
        return self.detect(observation, paths)[0]

    def detect(self, observation: Observation, paths: Paths) -> tuple[Detection, Tensor]:
        """The detection, and `[frames]`: the power an antenna of what the paths leave unexplained, noise included."""
        loop = self.loop(observation, paths)
        if loop.may_settle:
            *detection, unexplained = until_settled(loop, self._rounds(loop))
            return Detection(*detection), unexplained
        last(self._each_round(loop)).search_lost_directions()
        return loop.detection, loop.unexplained

    def each_detection(self, observation: Observation, paths: Paths) -> Iterator[tuple[Detection, Learned]]:
        return ((loop.detection, {}) for loop in self._each_round(self.loop(observation, paths)))

    def loop(self, observation: Observation, paths: Paths) -> EpLoop:
        return EpLoop(self, observation, paths)

    def _each_round(self, loop: EpLoop) -> Iterator[EpLoop]:
        odds = prior_odds(loop.observation)
        for index in range(self._rounds(loop)):
            if index:
                loop.weigh(odds)
            loop.linear_step()
            yield loop

    def linear_step(self, system: LinearSystem, transmitter: Transmitter) -> tuple[Equaliser, Domain]:
        """The equaliser that suits the frame, the waveform and the constellation."""
        grid, waveform, qam = system.grid, transmitter.waveform, transmitter.qam
        if not waveform.spread_axes:
            return DenseEqualiser(system.channel, system.received), Domain.cells(waveform)
        no_spare_antenna = grid.streams >= system.received.shape[1]
        invertible = grid.format.slots_apart and grid.streams * grid.delay_bins <= _LARGEST_SLOT and not self.steps
        if qam.is_dense and no_spare_antenna and invertible and waveform.keeps_delay_bins:
            domain = Domain.delay_bins(waveform)
            return DenseEqualiser(system.channel, system.received, domain.axes, in_time=True), domain
        steps = self.steps or max(STEPS[qam.density], _STEPS_ON_STREAMS * (no_spare_antenna and grid.streams > 1))
        probed = grid.streams == 1 or (no_spare_antenna and qam.density > 0)  # each stream costs a probe
        kind = Equaliser if system.channel.has_quick_gram else BriefEqualiser
        equaliser = kind(
            system.channel, system.received, steps, None, waveform.spread_axes, probed, waveform.data_cells
        )
        return equaliser, Domain.cells(waveform)

    def _rounds(self, loop: EpLoop) -> int:
        transmitter, axes = loop.transmitter, loop.domain.axes
        if not axes:
            return self.rounds or (4 if transmitter.grid.streams == 1 and not loop.observation.hardware else 6)
        return self.rounds or (10 if transmitter.qam.density == 0 or axes == (-2,) else 14)
