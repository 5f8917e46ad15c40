"""The rounds of the detector `ep` on some frames, and when a frame needs no more of them."""

import copy
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.phy.maths import identity, of_frames, pooled, power, total_power
from otfs_torch.phy.transmitter import Transmitter
from otfs_torch.receivers.compensation import Belief
from otfs_torch.receivers.detectors.core.cell_equaliser import CellEqualiser, has_large_array
from otfs_torch.receivers.detectors.core.equaliser import DenseEqualiser, Equaliser
from otfs_torch.receivers.detectors.core.interface import Detection
from otfs_torch.receivers.detectors.core.lost_directions import with_lost_directions
from otfs_torch.receivers.detectors.core.system import LinearSystem
from otfs_torch.receivers.messages import (
    Domain,
    Message,
    WarmStart,
    damped,
    extrinsic,
    first_message,
    prior_odds,
    symbol_posterior,
)
from otfs_torch.receivers.observation import Observation

if TYPE_CHECKING:
    from otfs_torch.receivers.detectors.ep import Ep

_VARIANCE_INFLATION = 1.2  # symbols scatter about a pooled variance, and the worst of them must not be trusted too soon
_STEPS_WHEN_WARM = 0.4  # of the usual ones
_STANDS_OUT, _SPOILT_INFLATION = 1.3, 2.5  # of a delay bin's scatter: over the variance, and what it is then taken as
_HARDWARE_DAMPING = 0.5  # undamped, a converter's step can swing between two states
_SETTLED = 0.01  # the squared change of all of a frame's soft symbols in a round, in squared spacings
_ROUNDS_A_GUESS = 2  # new guesses mend the fades of correlated antennas
_WORTH_DROPPING = 0.5  # the share of running frames under which the others are left out


class EpLoop:
    """The rounds of `Ep` on some frames, as a `Loop`.

    Attributes:
        prior, noise: what the next linear step takes.
        seen, shown: what the last one gave: the symbols on the waveform's grid, and the noise that its residual shows.
        soft: the symbols' posterior means, after `weigh`.
        guess: on a large array, that of the `CellEqualiser` which `take_paths` makes.
    """

    equaliser: Equaliser
    seen: Message
    shown: Tensor
    soft: Tensor

    def __init__(self, detector: "Ep", observation: Observation, paths: Paths) -> None:
        self.detector, self.observation, self.transmitter = detector, observation, observation.transmitter
        start = WarmStart.of(observation, paths)
        # Whole taps fade deeper, and need every step.
        self._is_brief = bool(start) and not (detector.steps or observation.grid.whole_taps)
        self._is_light = self._is_brief and not observation.hardware  # whose step needs every round, and the probes
        by_cell = has_large_array(observation) and self.transmitter.waveform.spread_axes and not detector.rounds
        self.guess = start.solution if start and self._is_light and by_cell else None
        self.take_paths(paths)
        self.prior = first_message(self.transmitter, prior_odds(observation), self.equaliser.solution[0], self.domain)
        if start:
            # With the loop's own small variance, a wrong symbol in a deep fade would stay wrong.
            mean = self.domain.mean_to(self.transmitter.waveform.from_spectrum(start.mean))
            self.prior = Message(mean, self.prior.variance)
            self.equaliser.start_from(start.solution)
            if observation.hardware and start.heard:
                observation.hardware.last = self._hear(start.heard)
        self.noise = self.system.disturbance

    @property
    def detection(self) -> Detection:
        """`seen`, for the data alone."""
        return Detection(self.transmitter.off_grid(self.seen.mean), self.transmitter.each_symbol(self.seen.variance))

    @property
    def may_settle(self) -> bool:
        """Whether a frame needs no more rounds once its `soft` symbols stand still."""
        takes_all = self.detector.rounds or isinstance(self.equaliser, DenseEqualiser) or self.noise.is_meta
        return self._is_light and not takes_all

    @property
    def unexplained(self) -> Tensor:
        """`[frames]`: `shown`, in the samples' unit."""
        return self.shown.flatten() * self.system.scale

    def take_paths(self, paths: Paths) -> None:
        """Go on with another channel."""
        guess, waveform = self.guess, self.transmitter.waveform
        self.paths, self.system = paths, LinearSystem(self.observation, paths, guess=guess)
        if guess is not None:
            axes, self.domain = waveform.spread_axes, Domain.cells(waveform)
            self.equaliser = CellEqualiser(self.system.channel, self.system.received, guess, axes, waveform.data_cells)
            return
        self.equaliser, self.domain = self.detector.linear_step(self.system, self.transmitter)
        if self._is_brief:
            self.equaliser.steps = max(2, round(_STEPS_WHEN_WARM * self.equaliser.steps))
        if self._is_light and not self.transmitter.qam.density:
            self.equaliser.drop_probes()
            self.equaliser.is_rough = True
        if self.observation.hardware:
            self._hear(self.observation.hardware.last)

    def linear_step(self) -> None:
        """Set `seen` and `shown`."""
        linear, self.shown = self.equaliser(self.prior, self.noise), self.equaliser.misfit()
        self.seen = Message(self.domain.mean_from(linear.mean), self.domain.variance_from(linear.variance))

    def search_lost_directions(self) -> None:
        """Where it inverts one stream's slots in time, mend the frames that a deep fade has left wrong."""
        equaliser, seen = self.equaliser, self.seen
        if (
            isinstance(equaliser, DenseEqualiser)
            and equaliser.in_time
            and seen.mean.shape[1] == 1
            and not seen.mean.is_meta
        ):
            noise = self.system.disturbance
            frames, symbols = with_lost_directions(self.transmitter, seen, equaliser.grams, equaliser.matched, noise)
            self.seen = Message(seen.mean.index_copy(0, frames, symbols), seen.variance)

    def equalise(self) -> Detection:
        self.linear_step()
        return self.detection

    def weigh(self, odds: Tensor | None) -> None:
        hardware = self.observation.hardware
        by_bin = hardware and self.domain.axes == (-2, -1) and self.transmitter.waveform.keeps_delay_bins
        symbols, fresh = _weigh_constellation(
            self.transmitter, self.seen, odds, self.domain, hardware.erases if by_bin else None
        )
        self.prior = damped(self.prior, fresh, self.detector.damping, self.detector.damping)
        self.soft = symbols.mean
        if hardware:
            system, paths = self.system, self.paths
            mean, variance = self.equaliser.prediction(self.prior, self.noise)
            to_antennas, predicted = identity(paths.weights) * system.scale.sqrt()[:, None, None], mean + system.pilot
            belief = Belief.of(
                self.transmitter, system.channel, to_antennas, lambda: paths, symbols, Message(predicted, variance)
            )
            self._hear(hardware(belief, _HARDWARE_DAMPING))
        # An estimate's error acts as noise. Without this, a higher SNR would trust a wrong channel more.
        self.noise = torch.maximum(self.system.disturbance, (self.shown * self.noise).sqrt())

    def paths_of(self, frames: Tensor) -> Paths:
        return self.paths.of(frames)

    def of(self, frames: Tensor) -> "EpLoop":
        part = copy.copy(self)
        part.observation, part.noise = self.observation.of(frames), self.noise[frames]
        part.prior = of_frames(self.prior, frames)
        part.guess = None if self.guess is None else self.guess[frames]
        part.take_paths(self.paths.of(frames))
        part.equaliser.take_over(self.equaliser, frames)
        return part

    def _hear(self, heard: Message) -> Message:
        self.system.hear(*heard)
        self.equaliser.hear(self.system.received)
        return heard


def until_settled(loop: EpLoop, rounds: int) -> list[Tensor]:
    """The symbols, their variance and what is `unexplained`, of the round in which each frame settled.

    No frame's result depends on the others. It waits for the device once a round.
    """
    frames = torch.arange(loop.observation.frames, device=loop.observation.device)
    running, soft, ended = frames >= 0, None, []
    for index in range(rounds):
        found = *loop.equalise(), loop.unexplained
        loop.weigh(prior_odds(loop.observation))
        # Dense points stand still at first too, until the prior's variance has fallen to that of the noise.
        if soft is not None and index > loop.transmitter.qam.density:
            moved = total_power((loop.soft - soft).detach(), 3) / (2 * loop.transmitter.qam.half_spacing) ** 2
            ends = running & ((moved < _SETTLED) | (index + 1 == rounds))
            (own,), running = ends.nonzero(as_tuple=True), running & ~ends
            ended.append([x[own] for x in (frames, *found)])
        soft, (left,) = loop.soft, running.nonzero(as_tuple=True)
        if not len(left):
            break
        guesses_again = loop.guess is not None and (index + 1) % _ROUNDS_A_GUESS == 0
        if guesses_again:
            loop.guess = loop.equaliser.solution[0]
        if guesses_again or (loop.guess is None and len(left) < _WORTH_DROPPING * len(running)):
            loop, frames, running, soft = loop.of(left), frames[left], running[left], soft[left]
    order, *columns = map(torch.cat, zip(*ended, strict=True))
    return [column[order.argsort()] for column in columns]


def _weigh_constellation(
    transmitter: Transmitter, seen: Message, odds: Tensor | None, domain: Domain, erases: Tensor | None = None
) -> tuple[Message, Message]:
    """The symbols' posterior, and what the constellation, the guard and any prior add, in the linear step's domain.

    An erased sample spoils the symbols of one delay bin. So in frames where the hardware's step `erases`, a bin whose
    symbols scatter far more than the others' gets a variance of its own.
    """
    seen = Message(seen.mean, seen.variance * (_VARIANCE_INFLATION if domain.axes else 1))
    posterior = symbol_posterior(transmitter, seen, odds)
    most = 0.95 if domain.axes else 0.5  # one symbol's share scatters far more than a mean
    onsager = (domain.pool(posterior.variance) / seen.variance).clamp(1e-4, most)
    if erases is not None:
        scatter = (posterior.variance + power(posterior.mean - seen.mean)).mean(-2, keepdim=True).detach()
        spoilt = erases & (scatter > _STANDS_OUT * seen.variance)
        seen = Message(seen.mean, torch.where(spoilt, _SPOILT_INFLATION * scatter, seen.variance))
        posterior = symbol_posterior(transmitter, seen, odds)
        own = (posterior.variance.mean(-2, keepdim=True) / seen.variance).clamp(1e-4, 0.8)
        onsager = torch.where(spoilt, own, onsager)
    fresh = extrinsic(seen, posterior.mean, onsager)
    variance = fresh.variance if erases is None else pooled(fresh.variance)
    return posterior, Message(domain.mean_to(fresh.mean), domain.variance_to(variance))
