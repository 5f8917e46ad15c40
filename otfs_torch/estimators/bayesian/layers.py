"""The layers of `unfolded_ep`: a channel estimate and expectation propagation, each feeding the other."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel.array import combine
from otfs_torch.channel.window import Window
from otfs_torch.estimators.bayesian.constants import ON_DENSE_POINTS, ON_STREAMS, Constants, Tuner, constants
from otfs_torch.estimators.bayesian.labels import by_pilots
from otfs_torch.estimators.bayesian.prior import (
    Expected,
    Learning,
    Prior,
    Profiles,
    TapProfiles,
    flat_profiles,
    limits_of,
    prior_of,
)
from otfs_torch.estimators.bayesian.scoring import SCORING_STEPS, Information, StreamInformation, scoring_step
from otfs_torch.phy import cells
from otfs_torch.phy.maths import EMPTY, blend, identity, power, sent_to, total_power
from otfs_torch.phy.transmitter import Transmitter
from otfs_torch.phy.zak import to_spectrum
from otfs_torch.receivers.beams import Beams
from otfs_torch.receivers.detectors.core.equaliser import Equaliser, Message
from otfs_torch.receivers.detectors.ep import first_message

FEATURES = 14
_NUDGE = 1.7  # standard deviations of the first estimate
_FIRST_NOISE = 0.03  # of the frame's power: a noise level that is learned starts no higher
_ONSAGER_RANGE = 1e-4, 0.98  # keeps the extrinsic variance positive and finite
_NOISY = 0.1  # the variance from which a factor on the equalised symbols acts in full
_LEFT_OVER = 0.1  # the most of the data's variance that counts as noise on the beams that were left out
_FLAT_SHARE = 0.1  # of those beams' profiles
_ROUNDING = 1e-6  # of a cell's gram, which is singular with more streams than beams
_FURTHEST_STEP = 2.0  # its power, over that of the estimate's error
_QUICK_SCORING = 2  # steps of conjugate gradients
_FEATURE_RANGE = 2e-3, 50


class Schedule(NamedTuple):
    """How a fit runs.

    Attributes:
        layers: in all.
        gaussian: how many of the first make no use of the constellation.
        equaliser_steps: of conjugate gradients, in each of a layer's two solves.
        prior_steps: of learning the prior from the pilot alone, before the first layer.
        learn_noise: take the beams' noise level as an upper limit only, and estimate it in each layer.
        nudge: if not 0, the seed of a fixed pseudo-random error on the first estimate, which gives another start.
        dense: take the plain constants that suit a dense constellation.
        quick: take no probe, fewer steps in the solves of the likelihood, and fewer eigenvectors of the prior.
    """

    layers: int
    gaussian: int
    equaliser_steps: int = 2
    prior_steps: int = 3
    learn_noise: bool = False
    nudge: int = 0
    dense: bool = False
    quick: bool = False


class Head(NamedTuple):
    """A head start: some streams' `coefficients`, and the `mean` and the `variance` of their data. Others have none."""

    coefficients: Tensor
    mean: Tensor
    variance: Tensor


class BlindFit:
    """Fits the channel to frames whose data is unknown. A frame is x = pilot + data on the constellation's scale.

    The channel is never fitted to soft symbols, which on one antenna have absorbed its error. The data is taken as
    Gaussian about the constellation's extrinsic mean, so the received power shows |H| before any symbol is known.

    Attributes:
        coefficients: √Es·H on the beams, in the basis of the `Window`.
        noise, error: σ², and the noise that the estimate's error amounts to. Each has the frames' axes.
    """

    def __init__(
        self,
        transmitter: Transmitter,
        beams: Beams,
        schedule: Schedule,
        tuner: Tuner | None = None,
        expected: Expected | None = None,
        head: Head | None = None,
    ) -> None:
        """`expected` is what is known of the scenario's channels."""
        self._expected = expected
        self.transmitter, self.beams, self.schedule, self._tuner = transmitter, beams, schedule, tuner
        self.window = Window(transmitter.grid, beams.samples)
        self._most_noise = transmitter.grid.for_streams(beams.noise)
        self.noise = self._most_noise.clamp_max(_FIRST_NOISE) if schedule.learn_noise else self._most_noise
        self._pilot = transmitter.pilot_spectrum * transmitter.symbol_energy**-0.5
        mean, variance = first_message(transmitter, beams.odds, beams.samples)
        self._data = self._first = Message(mean, variance.mean((-2, -1), keepdim=True))
        self._soft = torch.zeros_like(mean)
        self.error = self._shown = self._predicted = self._moved = torch.ones_like(self.noise)
        self._from_pilot(head)  # (1)
        self._solution: Tensor | None = None
        for index in range(schedule.layers):
            self._layer(index)

    def on_antennas(self, wide: Beams | None = None) -> Tensor:
        """H at the antennas and in the samples' unit. `wide` beams add what this fit's own leave out."""
        coefficients, beams = (self.coefficients, self.beams) if wide is None else (self._widened(wide), wide)
        if (streams := self.window.grid.streams) > 1:
            by_stream = coefficients.flatten(2).unflatten(1, (-1, streams))
            coefficients = (self._labels().mT.unsqueeze(1) @ by_stream).reshape_as(coefficients)
        return combine(
            self.window.on_links(beams.vectors * (beams.scale / self.transmitter.symbol_energy).sqrt()), coefficients
        )

    @property
    def doubt(self) -> Tensor:
        """`[frames]`: the variance that is left of the data."""
        return self._data.variance.flatten(1).mean(1).nan_to_num(nan=torch.inf)

    @property
    def powers(self) -> Tensor:
        """`[frames, streams]`: of each one's channel."""
        return total_power(self.coefficients, 2).unflatten(1, (-1, self.window.grid.streams)).sum(1)

    def again(self, frames: Tensor, kept: Tensor) -> "BlindFit":
        """A new fit of these `frames`. The streams that are `kept`, `[frames, streams]`, go on from where they are."""
        pairs = zip(self._data, self._first, strict=True)
        data = (torch.where(kept[..., None, None], now[frames], first[frames]) for now, first in pairs)
        head = Head(self.coefficients[frames] * self.window.of_streams(kept, self.beams.samples.shape[1]), *data)
        return BlindFit(self.transmitter, self.beams.of(frames), self.schedule, self._tuner, self._expected, head)

    @torch.no_grad()
    def misfit(self) -> Tensor:
        """`[frames]`: what the channel and the soft symbols leave unexplained beyond the noise, once combined.

        It is relative to the square of half the constellation's spacing. A frame that has converged has none.
        """
        left = self.beams.samples - self.window.channel(self.coefficients)(
            self._pilot + self.transmitter.waveform.to_spectrum(self._soft)
        )
        streams = self.window.grid.streams
        response = self.window.response(self.coefficients).unflatten(1, (-1, streams))
        gram, matched = cells.gram(response), cells.times(cells.hermitian(response), to_spectrum(left))
        inverse = cells.inverse(cells.plus_diagonal(gram, EMPTY + _ROUNDING * cells.diagonal(gram)))
        along = (matched.conj() * cells.times(inverse, matched)).real.sum(1) / min(response.shape[1:3])
        cell = self._strengths[1].sum((1, 2, 3)) * self.transmitter.qam.half_spacing**2 / streams
        return ((along.mean((1, 2)) - self.noise.flatten()) / cell).nan_to_num(nan=torch.inf)

    @torch.no_grad()
    def _labels(self) -> Tensor:
        data = self.window.channel(self.coefficients)(self.transmitter.waveform.to_spectrum(self._soft))
        response = self.window.response(self.coefficients).unflatten(1, (-1, self.window.grid.streams))
        return by_pilots(response, to_spectrum(self.beams.samples - data), self._pilot)

    def _from_pilot(self, head: Head | None) -> None:
        """The first estimate, with the data as noise as far as no prior tells it. A `head` start is taken out first."""
        beams, window = self.beams._replace(noise=self.noise.view(-1, 1, 1)), self.window
        self._strengths = beams.strengths(self.transmitter.symbol_energy)
        self._limits = limits_of(window, self._strengths)
        self._data = self._first if head is None else Message(head.mean, head.variance)
        known, unexplained, start = self._pilot + self._data.mean, self._limits[1], torch.zeros(())
        if head is not None:
            start = head.coefficients
            beams = beams._replace(samples=beams.samples - window.channel(start)(known))
            unexplained = window.of_beams(beams.strengths(self.transmitter.symbol_energy)[1])
        strength = unexplained / window.grid.streams + (0 if head is None else total_power(start, 2)[..., None, None])
        profiles = flat_profiles(window, strength)
        energy = window.of_streams(total_power(known, 2), beams.samples.shape[1])
        measured = start + window.project(beams.samples[None], known[None]) / energy
        noise = (unexplained * _of_frame(self._first.variance) + _of_frame(self.noise)) / energy
        if self.schedule.nudge:
            real, imaginary = np.random.RandomState(self.schedule.nudge).standard_normal((2, *measured.shape[1:]))
            measured = measured + torch.from_numpy(real + 1j * imaginary).to(measured) * (noise / 2).sqrt() * _NUDGE
        tuning = self._constants(-1)
        prior = self._first_prior = self._learn(profiles, measured, noise, self._learning(tuning), self._limits)
        self._profiles, self.coefficients = prior.profiles, prior.shrink(measured, noise)
        self._change = torch.zeros_like(self.coefficients)
        self.error = (
            prior.error(noise).sum(1).view_as(self.noise)
            / min(beams.samples.shape[1], window.grid.streams)
            * tuning.error
        )

    def _layer(self, index: int) -> None:
        """The numbers are those of the equations in docs/unfolded_ep.md."""
        channel = self.window.channel(self.coefficients)
        steps, probed = self.schedule.equaliser_steps, channel.grid.streams == 1 and not self.schedule.quick
        equaliser = Equaliser(channel, self.beams.samples, steps, self._solution, probed=probed)
        tuning, uses_constellation = self._constants(index), index >= self.schedule.gaussian
        if uses_constellation:
            bins, variance = self._equalise(equaliser, tuning)  # (2)
            self._soft, doubt = self._soft_symbols(bins, variance)  # (3)
            self._data = _damped(self._data, self._extrinsic(bins, variance, doubt, tuning), tuning)  # (4), (5)
        information, score = self._likelihood(equaliser, tuning)  # (6)
        prior = prior_of(self.window, self._profiles) if index else self._first_prior
        measured = self._step_channel(prior, information, score, tuning)  # (7)
        self._profiles = prior.learn(measured, information.noise(), self._learning(tuning), self._limits)  # (8)
        self.error = self._tracked_error(prior, information, tuning)  # (9)
        self._solution = equaliser.solution
        if self.schedule.learn_noise and uses_constellation:
            self.noise = torch.minimum((self.noise * equaliser.misfit()).sqrt(), self._most_noise)

    def _equalise(self, equaliser: Equaliser, tuning: Constants) -> Message:
        """The extrinsic LMMSE estimate on the symbols' grid. Its variance never falls below what the symbols show."""
        frame = Message(self._pilot + self._data.mean, self._data.variance)
        seen = equaliser(frame, self.noise + tuning.symbol_inflation * self.error)
        bins = self.transmitter.waveform.from_spectrum(seen.mean - self._pilot)
        with torch.no_grad():
            soft, doubt = self._soft_symbols(bins, seen.variance)
            self._predicted = seen.variance.detach()
            self._shown = (doubt + power(soft - bins)).mean((-2, -1), keepdim=True)
        variance = torch.maximum(seen.variance, self._shown) * tuning.symbol_noise
        return Message(bins * tuning.symbol_gain ** variance.detach().mul(1 / _NOISY).clamp_max(1), variance)

    def _soft_symbols(self, bins: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Each symbol's posterior mean and variance on the constellation."""
        soft, doubt = self.transmitter.qam.posterior(bins, variance, self.beams.odds)
        return soft * self.transmitter.data_mask, doubt * self.transmitter.data_mask

    def _extrinsic(self, bins: Tensor, variance: Tensor, doubt: Tensor, tuning: Constants) -> Message:
        """The posterior without the equaliser's part. One that is vaguer than the first message is drawn toward it."""
        onsager = (doubt.mean((-2, -1), keepdim=True) / variance * tuning.onsager).clamp(*_ONSAGER_RANGE)
        spread = variance * onsager / (1 - onsager)
        mean = self.transmitter.waveform.to_spectrum(blend(bins, self._soft, 1 / (1 - onsager)))
        trust = (self._first.variance / spread).clamp_max(1) * tuning.mean_scale ** spread.detach().clamp_max(1)
        return Message(blend(self._first.mean, mean, trust), spread.minimum(self._first.variance))

    def _likelihood(self, equaliser: Equaliser, tuning: Constants) -> tuple[Information, Tensor]:
        """Its Fisher information and its gradient in the channel, with the data Gaussian about the message."""
        variance = self._data.variance
        level = self.noise + tuning.fit_inflation * self.error + tuning.caution * self._as_received(variance)
        frame = Message(self._pilot + self._data.mean, variance * tuning.data_variance ** (1 - variance.detach()))
        equaliser.steps -= self.schedule.quick
        equaliser(frame, level)
        response, score = self.window.response(self.coefficients), self._score(equaliser, level)
        weights = _of_frame(tuning.phase_information), _of_frame(tuning.power_information)
        information: Information
        if self.window.grid.streams > 1:
            information = StreamInformation(response, *frame, level, weights)
        else:
            in_cells = (x.unsqueeze(1) for x in (equaliser.channel.strength, power(frame.mean), frame.variance, level))
            strength, known, spread, disturbance = in_cells
            information = Information(response, strength, known, spread, disturbance, weights)
        if not len(equaliser.probes):
            score = score - self.window.correlate(information.wiener)  # H·S/σ²
        return information, score

    def _as_received(self, variance: Tensor) -> Tensor:
        """The mean over the streams by their strengths, so that doubt of a weak one does not blur a strong one."""
        if (streams := self.window.grid.streams) == 1:
            return variance
        strength = self._profiles.strength.detach().unflatten(1, (-1, streams)).sum(1)
        return (variance * strength).sum(1, keepdim=True) / strength.sum(1, keepdim=True)

    def _step_channel(self, prior: Prior, information: Information, score: Tensor, tuning: Constants) -> Tensor:
        """One step of Fisher scoring, with momentum. It returns the coefficients as the frame alone shows them."""
        current, weight = prior.into(self.coefficients), _of_frame(tuning.likelihood)
        steps = _QUICK_SCORING if self.schedule.quick else SCORING_STEPS
        change, measured = scoring_step(prior, information, current, prior.into(score), weight, steps)
        step, momentum = _of_frame(tuning.step), _of_frame(tuning.momentum) - 1
        self._change = prior.out_of(change) * step + self._change * momentum
        if self.window.grid.streams > 1:  # without probes, a deep fade can make a step overshoot
            reach = _of_frame(self.error) * (_FURTHEST_STEP * self.window.grid.streams)
            self._change = self._change * (total_power(self._change, 3).view_as(reach) / reach).clamp_min(1).rsqrt()
        self.coefficients = self.coefficients + self._change
        self._moved = total_power(self._change.detach(), 3).view_as(self.noise)
        return measured

    def _tracked_error(self, prior: Prior, information: Information, tuning: Constants) -> Tensor:
        """The geometric mean of the last error and the posterior's."""
        error = information.disturbance(prior.error(information.noise())).view_as(self.noise) * tuning.error
        return (self.error * error + EMPTY**2).sqrt()

    def _score(self, equaliser: Equaliser, level: Tensor) -> Tensor:
        """The likelihood's gradient, (r·x̂ᴴ − H·S)/σ². The probe p stands for the posterior covariance: S ≈ S·p·pᴴ."""
        arrived = equaliser.channel(equaliser.solution)
        residual, sent = (self.beams.samples - arrived[:1]) * (1 / _of_frame(level)), equaliser.solution[:1]
        if len(equaliser.probes):
            residual, sent = torch.cat([residual, -arrived[1:]]), torch.cat([sent, equaliser.probes])
        return self.window.project(residual, sent)

    def _widened(self, wide: Beams) -> Tensor:
        """The coefficients on all `wide` beams. What this fit's beams leave out is fitted to the frame as it stands."""
        assert self._solution is not None
        window, frame, onto = self.window, self._solution[0], wide.vectors.mH @ self.beams.vectors
        energy = window.of_streams(total_power(frame, 2), wide.samples.shape[1]) + 1
        outside, onto = window.on_links(identity(wide.vectors) - onto @ onto.mH), window.on_links(onto)
        measured = combine(outside, window.project(wide.samples[None], frame[None])) / energy
        measured = measured + combine(onto, self.coefficients)
        limits = limits_of(window, wide.strengths(self.transmitter.symbol_energy))
        noise = (_of_frame(self.noise) + limits[1] * _of_frame(self._data.variance).clamp_max(_LEFT_OVER)) / energy

        weights = power(onto) * self._profiles.strength.squeeze(3).mT + EMPTY
        weights = weights / weights.sum(2, keepdim=True)
        shares = ((1 - _FLAT_SHARE) * weights @ x + _FLAT_SHARE / x.shape[-1] for x in self._profiles[1:])
        learning = self._learning(self._constants(self.schedule.layers))
        profiles = type(self._profiles)(limits[1] / window.grid.streams, *shares)
        return self._learn(profiles, measured, noise, learning, limits, fitted=True).shrink(measured, noise)

    def _learn(
        self,
        profiles: Profiles | TapProfiles,
        measured: Tensor,
        noise: Tensor,
        learning: Learning,
        limits: tuple[Tensor, Tensor],
        fitted: bool = False,
    ) -> Prior:
        """A quick fit finds new eigenvectors in every other step, from the second on if the `profiles` are `fitted`."""
        prior = prior_of(self.window, profiles)
        for step in range(self.schedule.prior_steps):
            profiles = prior.learn(prior.into(measured), noise, learning, limits)
            prior = prior_of(self.window, profiles, prior if self.schedule.quick and (step + fitted) % 2 else None)
        return prior

    def _learning(self, tuning: Constants) -> Learning:
        return tuning.learning._replace(expected=self._expected)

    def _constants(self, index: int) -> Constants:
        """Layer −1 is the start from the pilot, and the one after the last is the step to all beams."""
        grid = self.window.grid
        changes = (ON_STREAMS if grid.streams > 1 else {}) | (ON_DENSE_POINTS if self.schedule.dense else {})
        found = constants(self.noise if self._tuner is None else self._features(index), self._tuner, changes)
        return Constants(*map(grid.for_streams, found))

    @torch.no_grad()
    def _features(self, index: int) -> Tensor:
        """`[frames, FEATURES]`: free of the samples' scale, and clamped to the range that training covers."""
        qam, (layers, gaussian), strengths = self.transmitter.qam, self.schedule[:2], self._strengths[1]
        signal = strengths.sum(1).view_as(self.noise)
        cell = qam.half_spacing**2 / self.window.grid.streams**2
        ratios = (
            self.noise / signal / cell,
            self.error / signal / cell,
            self._data.variance * (1 / _NOISY),
            self._shown / qam.half_spacing**2,
            (self._shown / self._predicted).square(),
            self._moved / (self.error + EMPTY),
            (strengths / _of_frame(signal)).square().sum(1).reciprocal() / self.window.grid.streams,
            torch.full_like(signal, self.transmitter.pilot_energy / self.window.size / self.window.grid.streams),
        )
        stages = index < 0, index < gaussian, index == layers - 1, index == layers
        settings = 2 * index / layers - 1, max(qam.bits_per_symbol, 2) / 2 - 2, *map(float, stages)
        columns = torch.stack([_of_frame(x) for x in ratios], 1).flatten(1).clamp(*_FEATURE_RANGE).log() / 2
        return torch.cat([columns, sent_to(settings, columns).expand(len(columns), -1)], 1)


def _of_frame(values: Tensor) -> Tensor:
    """`[frames, 1, 1, 1]`, from a value for each frame or the mean of one for each stream."""
    return values.view(-1, 1, 1, 1) if values.shape[1] == 1 else values.mean(1, keepdim=True)


def _damped(old: Message, new: Message, tuning: Constants) -> Message:
    deviation = (old.variance.sqrt() + tuning.variance_odds * new.variance.sqrt()) / (1 + tuning.variance_odds)
    return Message(blend(old.mean, new.mean, tuning.mean_step), deviation.square())
