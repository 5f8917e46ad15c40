"""An OFDM receiver that estimates and cancels the leakage between subcarriers (inter-carrier interference)."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from otfs_torch.channel.operator import Operator
from otfs_torch.channel.paths import Paths
from otfs_torch.channel.window import Window
from otfs_torch.estimators.bayesian.constants import plain_constants
from otfs_torch.estimators.bayesian.fisher import CellInformation, scoring_step
from otfs_torch.estimators.bayesian.prior import Profiles, TapProfiles, flat_profiles, limits_of, prior_of
from otfs_torch.estimators.ofdm import Ofdm
from otfs_torch.inputs import values
from otfs_torch.phy import cells
from otfs_torch.phy.maths import of_frames, power
from otfs_torch.phy.transmitter import Transmitter
from otfs_torch.phy.zak import to_samples, to_spectrum
from otfs_torch.receivers.beams import Beams, form_beams
from otfs_torch.receivers.detectors.core.interface import Detection, Detector
from otfs_torch.receivers.detectors.ep_loop import EpLoop
from otfs_torch.receivers.messages import Message, symbol_posterior
from otfs_torch.receivers.observation import Observation

_CANCELLATIONS = 2  # in each pass
# Of the data's information. On an array, unsure data still shows the channel's direction in full, and a step of over
# twice the right size would diverge.
_LEAST_SURE = 0.5
_SHOWN = 0.7  # of the residual around a cell: the least that counts as its noise
_STEP = 0.85


class _SoftFrame(NamedTuple):
    """Each is `[frames, streams, slots, subcarriers]`.

    Attributes:
        mean, doubt: the posterior of what was sent.
        leaked: with one stream's axis: the power that the neighbours' doubt puts into a cell, at each beam.
        sure: 1 less the doubt over the equaliser's variance. It is 0 where the constellation has added nothing.
    """

    mean: Tensor
    doubt: Tensor
    leaked: Tensor
    sure: Tensor


class OfdmIci(Ofdm):
    """Starts from `ofdm`'s estimate, and refits the channel to the whole frame by Fisher scoring.

    Each pass cancels the leakage with soft symbols, fits the channel with its change inside each OFDM symbol, and
    learns the same sparse prior as `unfolded_ep`. Data counts as a pilot only as far as its symbols are sure, since
    guessed ones confirm any estimate. The scheme is that of Mostofi and Cox (IEEE Trans. Wireless
    Commun., 2005), with the search window's basis in place of their straight lines. Its detector is `ep`.

    Args:
        symbols: as for `ofdm`.
        comb: as for `ofdm`.
        passes: of detecting and refitting.
    """

    detector = dense_detector = "ep"
    uses_prior = handles_streams = True

    def __init__(self, symbols: int = 0, comb: int = 0, passes: int = 12) -> None:
        super().__init__(symbols, comb)
        self.passes = values.whole(1, 100)(passes)

    def forward(self, observation: Observation) -> Paths:
        return self._fitted(observation).paths()

    def loop(self, observation: Observation, detector: Detector) -> "_IciLoop | None":
        """Each round has one more pass, and one round of the detector on its channel."""
        if not detector.calls_hardware:
            return None
        fit = self._fitted(observation)
        return _IciLoop(fit, detector.loop(observation, fit.paths()))

    def _fitted(self, observation: Observation) -> "_Fit":
        transmitter, beams = observation.transmitter, form_beams(observation)[-1]
        window = Window(observation.grid, beams.samples)
        profiles = flat_profiles(window, window.of_beams(beams.strengths(1.0)[1]) / window.grid.streams)
        soft = _unknown_frame(transmitter, observation.frames)
        fit = _Fit(transmitter, window, beams, *self.interpolate(transmitter, window, beams), profiles, soft)
        for _ in range(self.passes):
            fit = fit.after_a_pass()
        return fit


class _Fit(NamedTuple):
    """What the passes carry."""

    transmitter: Transmitter
    window: Window
    beams: Beams
    coefficients: Tensor
    error: Tensor
    profiles: Profiles | TapProfiles
    soft: _SoftFrame

    def after_a_pass(self) -> "_Fit":
        transmitter, window, beams, coefficients, error, profiles, soft = self
        channel, response = (
            window.channel(coefficients),
            window.response(coefficients).unflatten(1, (-1, window.grid.streams)),
        )
        strengths = beams.strengths(1.0)
        limits = limits_of(window, strengths)
        # The closer the points, the more cautious: a symbol that is taken as sure too soon stays wrong.
        missed = max(transmitter.qam.bits_per_symbol, 2) * ((error * limits[1]).sum(1) / strengths[1].sum(1)).unsqueeze(
            1
        )
        for _ in range(_CANCELLATIONS):
            soft = _soft_frame(transmitter, beams, channel, response, soft, beams.noise.unsqueeze(1) + missed)
        information, score = _likelihood(transmitter, window, beams, channel, response, soft, missed)
        prior = prior_of(window, profiles)
        change, measured = scoring_step(prior, information, prior.into(coefficients), prior.into(score), torch.ones(()))
        return self._replace(
            coefficients=coefficients + _STEP * prior.out_of(change),
            error=(error * prior.error(information.noise()) + 1e-20).sqrt(),
            profiles=prior.learn(measured, information.noise(), plain_constants(beams.noise).learning(), limits),
            soft=soft,
        )

    def paths(self) -> Paths:
        return Ofdm.on_antennas(self.window, self.beams, self.coefficients, self.error)

    def of(self, frames: Tensor) -> "_Fit":
        profiles, soft = of_frames(self.profiles, frames), of_frames(self.soft, frames)
        return _Fit(*self[:2], self.beams.of(frames), self.coefficients[frames], self.error[frames], profiles, soft)


@dataclass
class _IciLoop:
    """A `receivers.turbo.Loop`."""

    fit: _Fit
    detection: EpLoop

    def equalise(self) -> Detection:
        return self.detection.equalise()

    def weigh(self, odds: Tensor | None) -> None:
        self.detection.weigh(odds)
        beams, hardware = self.fit.beams._replace(odds=odds), self.detection.observation.hardware
        self.fit = self.fit._replace(beams=beams.hearing(hardware.last) if hardware else beams).after_a_pass()
        self.detection.take_paths(self.fit.paths())

    def paths_of(self, frames: Tensor) -> Paths:
        return self.detection.paths_of(frames)

    def of(self, frames: Tensor) -> "_IciLoop":
        return _IciLoop(self.fit.of(frames), self.detection.of(frames))


def _unknown_frame(transmitter: Transmitter, frames: int) -> _SoftFrame:
    mean = transmitter.pilot_spectrum.view(-1, *transmitter.grid.shape).expand(frames, -1, -1, -1)
    doubt = (_data_cells(transmitter) * transmitter.symbol_energy).expand(mean.shape)
    return _SoftFrame(mean, doubt, torch.zeros_like(doubt), torch.zeros_like(doubt))


def _data_cells(transmitter: Transmitter) -> Tensor:
    return transmitter.waveform.to_cells(transmitter.waveform.pool(transmitter.data_mask))


def _left_over(beams: Beams, channel: Operator, soft: _SoftFrame) -> Tensor:
    return to_spectrum(beams.samples - channel(soft.mean))


def _around(values: Tensor) -> Tensor:
    return (values.roll(1, -1) + values + values.roll(-1, -1)) / 3


def _soft_frame(
    transmitter: Transmitter, beams: Beams, channel: Operator, response: Tensor, last: _SoftFrame, noise: Tensor
) -> _SoftFrame:
    """Cancel the `last` frame from the other cells and streams, filter each cell by MMSE, and weigh the constellation.

    `response` is `[frames, beams, streams, slots, subcarriers]`.
    """
    waveform, energy, gram = transmitter.waveform, transmitter.symbol_energy, cells.gram(response)
    neighbours = (last.doubt.roll(1, -1) + last.doubt.roll(-1, -1) + last.doubt.mean(-1, keepdim=True)) / 3
    leaked = (channel.strength - cells.diagonal(gram)).clamp_min(0) * neighbours
    leaked = leaked.sum(1, keepdim=True) / min(response.shape[1:3])
    # A spread symbol's own error is part of every cell's doubt, and a filter that trusted that would diverge.
    assumed = torch.full_like(last.doubt, energy) if waveform.spread_axes else last.doubt
    inverse = cells.inverse(cells.plus_diagonal(gram * assumed.unsqueeze(1), noise + leaked))
    step = cells.times(inverse, cells.times(cells.hermitian(response), _left_over(beams, channel, last)))
    gain = waveform.pool(cells.diagonal(cells.product(inverse, gram))) + 1e-6
    equalised = waveform.from_spectrum(last.mean - transmitter.pilot_spectrum + step / gain) * energy**-0.5
    variance = waveform.from_cells((1 / gain - waveform.pool(assumed)).clamp_min(1e-7) / energy)
    soft, doubt = symbol_posterior(transmitter, Message(equalised, variance), beams.odds)
    mean = transmitter.pilot_spectrum + waveform.to_spectrum(soft) * energy**0.5
    doubt, sure = (
        waveform.to_cells(waveform.pool(x)).expand(mean.shape) for x in (doubt * energy, 1 - doubt / variance)
    )
    return _SoftFrame(mean, doubt, leaked, sure)


def _likelihood(
    transmitter: Transmitter,
    window: Window,
    beams: Beams,
    channel: Operator,
    response: Tensor,
    soft: _SoftFrame,
    missed: Tensor,
) -> tuple[CellInformation, Tensor]:
    """Its observed information and its gradient in the channel. `missed` is the noise that the error makes of data."""
    data = _data_cells(transmitter).expand(soft.mean.shape)
    left = _left_over(beams, channel, soft)
    # Where leakage rules a fade, symbols can be sure and wrong. The residual around them shows it.
    shown = _around(power(left).mean(1, keepdim=True)) * _SHOWN
    weight = 1 / torch.maximum(beams.noise.unsqueeze(1) + soft.leaked + missed * data[:, :1], shown)
    score = window.project(to_samples(left * weight)[None], soft.mean[None])
    score = score - window.correlate((response * (soft.doubt * weight).unsqueeze(1)).flatten(1, 2))
    known = power(soft.mean) * weight
    sure = (known * soft.sure * data).sum((2, 3), keepdim=True) / ((known * data).sum((2, 3), keepdim=True) + 1e-9)
    in_cells = known * torch.lerp(torch.ones_like(data), sure.clamp_min(_LEAST_SURE), data)
    return CellInformation(in_cells.repeat(1, response.shape[1], 1, 1)), score
