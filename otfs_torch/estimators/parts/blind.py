"""The layers of `unfolded_ep`: a channel estimate and expectation propagation, each feeding the other."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel.array import combine
from otfs_torch.detectors.core.equaliser import Equaliser, Message
from otfs_torch.detectors.ep import first_message
from otfs_torch.estimators.parts.beams import Beams
from otfs_torch.estimators.parts.prior import Expected, Learning, Prior, Profiles, TapProfiles, flat_profiles, prior_of
from otfs_torch.estimators.parts.scoring import Information, scoring_step
from otfs_torch.estimators.parts.tuning import Constants, Tuner, constants
from otfs_torch.estimators.parts.window import Window
from otfs_torch.phy.maths import identity, power, total_power
from otfs_torch.phy.transmitter import Transmitter
from otfs_torch.phy.zak import to_spectrum

FEATURES = 14
_NUDGE = 1.7  # standard deviations of the first estimate
_EMPTY = 1e-10  # a power that counts as none, in a frame scaled to power 1


class Schedule(NamedTuple):
    """How a fit runs.

    Attributes:
        layers: in all.
        gaussian: how many of the first make no use of the constellation.
        equaliser_steps: of conjugate gradients, in each of a layer's two solves.
        prior_steps: of learning the prior from the pilot alone, before the first layer.
        learn_noise: take the beams' noise level as an upper limit only, and estimate it in each layer.
        nudge: if not 0, the seed of a fixed pseudo-random error on the first estimate, which gives another start.
    """

    layers: int
    gaussian: int
    equaliser_steps: int = 2
    prior_steps: int = 3
    learn_noise: bool = False
    nudge: int = 0


class BlindFit:
    """Fits the channel to frames whose data is unknown. A frame is x = pilot + data on the constellation's scale.

    The channel is never fitted to soft symbols, which on one antenna have absorbed its error. The data is taken as
    Gaussian about the constellation's extrinsic mean, so the received power shows |H| before any symbol is known.

    Attributes:
        coefficients: √Es·H on the beams, in the basis of the `Window`.
        noise, error: `[frames, 1, 1]`: σ², and the noise that the estimate's error amounts to.
    """

    def __init__(
        self,
        transmitter: Transmitter,
        beams: Beams,
        schedule: Schedule,
        tuner: Tuner | None = None,
        expected: Expected | None = None,
    ) -> None:
        """`expected` is what is known of the scenario's channels."""
        self._expected = expected
        self.transmitter, self.beams, self.schedule, self._tuner = transmitter, beams, schedule, tuner
        self.window = Window(transmitter.grid, beams.samples)
        self.noise = beams.noise.clamp_max(0.03) if schedule.learn_noise else beams.noise
        self._pilot = transmitter.pilot_spectrum * transmitter.symbol_energy**-0.5
        mean, variance = first_message(transmitter, beams.odds, beams.samples[:, 0])
        self._data = self._first = Message(mean, variance.mean((1, 2), keepdim=True))
        self._soft = torch.zeros_like(mean)
        self.error = self._shown = self._predicted = self._moved = torch.ones_like(self.noise)
        self._from_pilot()
        self._solution: Tensor | None = None
        for index in range(schedule.layers):
            self._layer(index)

    def on_antennas(self, wide: Beams | None = None) -> Tensor:
        """H at the antennas and in the samples' unit. `wide` beams add what this fit's own leave out."""
        coefficients, beams = (self.coefficients, self.beams) if wide is None else (self._widened(wide), wide)
        return combine(beams.vectors * (beams.scale / self.transmitter.symbol_energy).sqrt(), coefficients)

    @torch.no_grad()
    def misfit(self) -> Tensor:
        """`[frames]`: what the channel and the soft symbols leave unexplained beyond the noise, once combined.

        It is relative to the square of half the constellation's spacing. A frame that has converged has none.
        """
        left = self.beams.samples - self.window.channel(self.coefficients)(
            self._pilot + self.transmitter.waveform.to_spectrum(self._soft)
        )
        response = self.window.response(self.coefficients)
        along = power((response.conj() * to_spectrum(left)).sum(1)) / (power(response).sum(1) + _EMPTY)
        cell = self._strengths[1].sum((1, 2, 3)) * self.transmitter.qam.half_spacing**2
        return ((along.mean((1, 2)) - self.noise.flatten()) / cell).nan_to_num(nan=torch.inf)

    def _from_pilot(self) -> None:
        """The first estimate, with the data as noise as far as no prior tells it."""
        beams, known = self.beams._replace(noise=self.noise), self._pilot + self._first.mean
        self._strengths = beams.strengths(self.transmitter.symbol_energy)
        self._profiles = flat_profiles(self.window, self._strengths[1])
        energy = total_power(known, 2)[:, None, None, None]
        measured = self.window.project(beams.samples[None], known[None]) / energy
        noise = (self._strengths[1] * self._first.variance.unsqueeze(1) + self.noise.unsqueeze(1)) / energy
        if self.schedule.nudge:
            real, imaginary = np.random.RandomState(self.schedule.nudge).standard_normal((2, *measured.shape[1:]))
            measured = measured + torch.from_numpy(real + 1j * imaginary).to(measured) * (noise / 2).sqrt() * _NUDGE
        tuning = self._constants(-1)
        prior = self._learn(self._profiles, measured, noise, self._learning(tuning), self._strengths)
        self._profiles, self.coefficients = prior.profiles, prior.shrink(measured, noise)
        self._change = torch.zeros_like(self.coefficients)
        self.error = prior.error(noise).sum(1) * tuning.error

    def _layer(self, index: int) -> None:
        channel = self.window.channel(self.coefficients)
        equaliser = Equaliser(channel, self.beams.samples, self.schedule.equaliser_steps, self._solution)
        tuning = self._constants(index)
        if index >= self.schedule.gaussian:
            self._weigh_symbols(equaliser, tuning)
        self._refit(equaliser, tuning)
        self._solution = equaliser.solution
        if self.schedule.learn_noise and index >= self.schedule.gaussian:
            self.noise = torch.minimum((self.noise * equaliser.misfit()).sqrt(), self.beams.noise)

    def _weigh_symbols(self, equaliser: Equaliser, tuning: Constants) -> None:
        """One round of expectation propagation, whose variance never falls below what the symbols show."""
        qam, mask, old = self.transmitter.qam, self.transmitter.data_mask, self._data
        seen = equaliser(
            Message(self._pilot + old.mean, old.variance), self.noise + tuning.symbol_inflation * self.error
        )
        bins = self.transmitter.waveform.from_spectrum(seen.mean - self._pilot)
        with torch.no_grad():
            soft, doubt = qam.posterior(bins, seen.variance, self.beams.odds)
            self._predicted = seen.variance.detach()
            self._shown = (doubt * mask + power(soft * mask - bins)).mean((1, 2), keepdim=True)
        variance = torch.maximum(seen.variance, self._shown) * tuning.symbol_noise
        bins = bins * tuning.symbol_gain ** variance.detach().mul(10).clamp_max(1)
        soft, doubt = qam.posterior(bins, variance, self.beams.odds)
        self._soft = soft * mask

        share = ((doubt * mask).mean((1, 2), keepdim=True) / variance * tuning.onsager).clamp(1e-4, 0.98)
        spread = variance * share / (1 - share)
        # A message that is vaguer than the first one is drawn toward it.
        scale = (self._first.variance / spread).clamp_max(1) * tuning.mean_scale ** spread.detach().clamp_max(1)
        fresh = self.transmitter.waveform.to_spectrum((self._soft - share * bins) / (1 - share))
        fresh = self._first.mean + (fresh - self._first.mean) * scale
        deviation = (old.variance.sqrt() + tuning.variance_odds * spread.minimum(self._first.variance).sqrt()) / (
            1 + tuning.variance_odds
        )
        self._data = Message(old.mean + (fresh - old.mean) * tuning.mean_step, deviation.square())

    def _refit(self, equaliser: Equaliser, tuning: Constants) -> None:
        """One step of Fisher scoring on the channel, and one of learning its prior."""
        variance = self._data.variance
        level = self.noise + tuning.fit_inflation * self.error + tuning.caution * variance
        frame = Message(self._pilot + self._data.mean, variance * tuning.data_variance ** (1 - variance.detach()))
        equaliser(frame, level)
        cells = equaliser.channel.strength, power(frame.mean), frame.variance, level
        strength, known, spread, disturbance = (cell.unsqueeze(1) for cell in cells)
        weights = tuning.phase_information.unsqueeze(1), tuning.power_information.unsqueeze(1)
        response = self.window.response(self.coefficients)
        information = Information(response, strength, known, spread, disturbance, weights)

        prior = prior_of(self.window, self._profiles)
        current, score = prior.into(self.coefficients), prior.into(self._score(equaliser, level))
        change, measured = scoring_step(prior, information, current, score, tuning.likelihood.unsqueeze(1))
        self._profiles = prior.learn(measured, information.noise(), self._learning(tuning), self._strengths)
        step, momentum = tuning.step.unsqueeze(1), tuning.momentum.unsqueeze(1) - 1
        self._change = prior.out_of(change) * step + self._change * momentum
        self.coefficients = self.coefficients + self._change
        self._moved = total_power(self._change.detach(), 3)[:, None, None]
        error = information.disturbance(prior.error(information.noise())) * tuning.error
        self.error = (self.error * error + _EMPTY**2).sqrt()

    def _score(self, equaliser: Equaliser, level: Tensor) -> Tensor:
        """The likelihood's gradient, (r·x̂ᴴ − H·S)/σ². The probe p stands for the posterior covariance: S ≈ S·p·pᴴ."""
        explained, probed = equaliser.channel(equaliser.solution)
        residual = (self.beams.samples - explained) / level.unsqueeze(1)
        sent = torch.stack([equaliser.solution[0], equaliser.probe])
        return self.window.project(torch.stack([residual, -probed]), sent)

    def _widened(self, wide: Beams) -> Tensor:
        """The coefficients on all `wide` beams. What this fit's beams leave out is fitted to the frame as it stands."""
        assert self._solution is not None
        onto, frame = wide.vectors.mH @ self.beams.vectors, self._solution[0]
        energy = total_power(frame, 2)[:, None, None, None] + 1
        outside = identity(wide.vectors) - onto @ onto.mH
        measured = combine(outside, self.window.project(wide.samples[None], frame[None])) / energy
        measured = measured + combine(onto, self.coefficients)
        strengths = wide.strengths(self.transmitter.symbol_energy)
        noise = (self.noise.unsqueeze(1) + strengths[1] * self._data.variance.unsqueeze(1).clamp_max(0.1)) / energy

        weights = power(onto) * self._profiles.strength.squeeze(3).mT + _EMPTY
        weights = weights / weights.sum(2, keepdim=True)
        shares = (0.9 * weights @ x + 0.1 / x.shape[-1] for x in self._profiles[1:])
        learning = self._learning(self._constants(self.schedule.layers))
        return self._learn(type(self._profiles)(strengths[1], *shares), measured, noise, learning, strengths).shrink(
            measured, noise
        )

    def _learn(
        self,
        profiles: Profiles | TapProfiles,
        measured: Tensor,
        noise: Tensor,
        learning: Learning,
        limits: tuple[Tensor, Tensor],
    ) -> Prior:
        prior = prior_of(self.window, profiles)
        for _ in range(self.schedule.prior_steps):
            prior = prior_of(self.window, prior.learn(prior.into(measured), noise, learning, limits))
        return prior

    def _learning(self, tuning: Constants) -> Learning:
        return tuning.learning._replace(expected=self._expected)

    def _constants(self, index: int) -> Constants:
        """Layer −1 is the start from the pilot, and the one after the last is the step to all beams."""
        return constants(self.noise if self._tuner is None else self._features(index), self._tuner)

    @torch.no_grad()
    def _features(self, index: int) -> Tensor:
        """`[frames, FEATURES]`: free of the samples' scale, and clamped to the range that training covers."""
        qam, (layers, gaussian), strengths = self.transmitter.qam, self.schedule[:2], self._strengths[1]
        signal = strengths.sum(1)
        cell = qam.half_spacing**2
        ratios = (
            self.noise / signal / cell,
            self.error / signal / cell,
            self._data.variance * 10,
            self._shown / cell,
            (self._shown / self._predicted).square(),
            self._moved / (self.error + _EMPTY),
            (strengths / signal.unsqueeze(1)).square().sum(1).reciprocal(),
            torch.full_like(signal, self.transmitter.pilot_energy / self.window.size),
        )
        stages = index < 0, index < gaussian, index == layers - 1, index == layers
        settings = 2 * index / layers - 1, max(qam.bits_per_symbol, 2) / 2 - 2, *map(float, stages)
        columns = [x.clamp(2e-3, 50).log() / 2 for x in ratios] + [torch.full_like(signal, x) for x in settings]
        return torch.cat(columns, 1).squeeze(2)
