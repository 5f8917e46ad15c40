"""An OFDM receiver that estimates and cancels the leakage between subcarriers (inter-carrier interference)."""

import torch
from torch import Tensor

from otfs_torch.channel.operator import Operator
from otfs_torch.channel.paths import Paths
from otfs_torch.channel.window import Window
from otfs_torch.estimators.bayesian.constants import constants
from otfs_torch.estimators.bayesian.prior import flat_profiles, prior_of
from otfs_torch.estimators.ofdm import Ofdm
from otfs_torch.frontend.beams import Beams, form_beams
from otfs_torch.frontend.observation import Observation
from otfs_torch.inputs import values
from otfs_torch.phy.maths import power, total_power
from otfs_torch.phy.transmitter import Transmitter
from otfs_torch.phy.zak import to_spectrum

_CANCELLATIONS = 2  # in each pass


class OfdmIci(Ofdm):
    """Starts from `ofdm`'s estimate, and refits the channel to the whole frame by expectation-maximisation.

    Each pass cancels the leakage with soft symbols, fits the channel with its change inside each OFDM symbol, and
    learns the same sparse prior as `unfolded_ep`. The scheme is that of Mostofi and Cox (IEEE Trans. Wireless
    Commun., 2005), with the search window's basis in place of their straight lines. Its detector is `ep`.

    Args:
        symbols, comb: as for `ofdm`.
        passes: of detecting and refitting.
    """

    detector = dense_detector = "ep"
    uses_prior = True

    def __init__(self, symbols: int = 0, comb: int = 0, passes: int = 12) -> None:
        super().__init__(symbols, comb)
        self.passes = values.whole(1, 100)(passes)

    def forward(self, observation: Observation) -> Paths:
        transmitter, beams = observation.transmitter, form_beams(observation)[-1]
        window, limits = Window(observation.grid, beams.samples), beams.strengths(1.0)
        coefficients, error = self.interpolate(transmitter, window, beams)
        profiles, learning = flat_profiles(window, limits[1]), constants(beams.noise, None).learning
        frame = transmitter.pilot_spectrum.expand_as(beams.samples[:, 0])
        doubt = torch.full_like(frame.real, transmitter.symbol_energy)
        for _ in range(self.passes):
            channel, response = window.channel(coefficients), window.response(coefficients)
            noise = beams.noise + 2 * (error * limits[1]).sum(1) / limits[1].sum(1)
            for _ in range(_CANCELLATIONS):
                frame, doubt = _soft_frame(transmitter, beams, channel, response, frame, doubt, noise)
            left, energy = beams.samples - channel(frame), (power(frame) + doubt).sum((1, 2))[:, None, None, None]
            slope = window.project(left[None], frame[None]) - window.correlate(response * doubt.unsqueeze(1))
            unsure = (power(response) * doubt.unsqueeze(1)).sum((2, 3), keepdim=True)
            level = (total_power(left, 2)[..., None, None] + unsure) / window.grid.size
            measured, spread = coefficients + slope / energy, torch.maximum(level, beams.noise.unsqueeze(1)) / energy
            prior = prior_of(window, profiles)
            profiles = prior.learn(prior.into(measured), spread, learning, limits)
            coefficients, error = prior.shrink(measured, spread), (error * prior.error(spread) + 1e-20).sqrt()
        return self.on_antennas(window, beams, coefficients, error)


def _soft_frame(
    transmitter: Transmitter,
    beams: Beams,
    channel: Operator,
    response: Tensor,
    frame: Tensor,
    doubt: Tensor,
    noise: Tensor,
) -> tuple[Tensor, Tensor]:
    """The frame's posterior mean and variance in each cell, once the leakage of the last `frame` is cancelled."""
    waveform, energy, mask = transmitter.waveform, transmitter.symbol_energy, transmitter.data_mask
    strength = power(response).sum(1) + 1e-8
    neighbours = (doubt.roll(1, -1) + doubt.roll(-1, -1) + doubt.mean(-1, keepdim=True)) / 3
    disturbance = noise + (channel.strength - strength).clamp_min(0) * neighbours
    left = torch.linalg.vecdot(response, to_spectrum(beams.samples - channel(frame)), dim=1)
    # The MMSE filter, and then each symbol's mean gain divided out. With OFDM that is zero forcing.
    weight = 1 / (strength + disturbance / energy)
    gain = waveform.pool(weight * strength) + 1e-6
    equalised = waveform.from_spectrum(frame - transmitter.pilot_spectrum + left * weight / gain)
    variance = waveform.from_cells(waveform.pool(weight * disturbance) / (gain * energy))
    soft, unsure = transmitter.qam.posterior(equalised * energy**-0.5, variance, beams.odds)
    unsure = waveform.to_cells(waveform.pool(unsure * mask)).expand_as(doubt)
    return transmitter.pilot_spectrum + waveform.to_spectrum(soft * mask) * energy**0.5, unsure * energy
