"""Data-aided estimation of dense channels, in which every beam holds many delays and Dopplers."""

from typing import NamedTuple

import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.detectors.core.matched import symbol_variance
from otfs_torch.estimators.base import Estimator
from otfs_torch.estimators.parts.atoms import Atoms
from otfs_torch.estimators.parts.networks import LayerNets
from otfs_torch.frontend.observation import Observation
from otfs_torch.inputs import values
from otfs_torch.phy.maths import power, ratio, total_power

_FEWEST_TRAINED_ANTENNAS = 8  # with fewer, the learned steps overshoot
_EMPTY = 1e-7  # a power that counts as none, in a frame scaled to power 1


class Tuning(NamedTuple):
    """One pass's departures from the plain algorithm, each `[frames, 1, 1, 1]`. All zero leaves it plain."""

    log_variance: Tensor
    own_step: Tensor
    common_step: Tensor
    momentum: Tensor
    level: Tensor
    log_noise: Tensor
    own_power: Tensor
    nearby_power: Tensor
    separable_power: Tensor
    next_ridge: Tensor


class Joint(Estimator):
    """Fits `Atoms` in each DFT beam, first to the pilot and then to the rebuilt frame. It needs no angles.

    A pass equalises, softens the symbols, takes an expectation-maximisation step on the coefficients,
    and shrinks each by its estimated prior power. Small networks set each pass's constants.
    """

    pilot = "chirp_cross"
    pdr_db = -10.0
    detector = "lmmse"

    def __init__(self, passes: int = 6) -> None:
        super().__init__()
        self.passes = values.whole(1, 100)(passes)
        self.nets = LayerNets(self.passes + 1, len(Tuning._fields))

    def forward(self, observation: Observation) -> Paths:
        grid, transmitter, qam = observation.grid, observation.transmitter, observation.transmitter.qam
        scale = total_power(observation.samples, 3).detach()[:, None, None, None] / grid.size
        to_unit = ratio(torch.ones_like(scale), scale)
        beams = torch.fft.fft(observation.samples * to_unit.sqrt(), dim=1, norm="ortho").transpose(1, 2).contiguous()
        noise = observation.noise_var * to_unit.flatten() + _EMPTY
        atoms = Atoms(grid, beams)

        rebuilt = transmitter.pilot_spectrum.unsqueeze(0)
        copies = atoms.copies(rebuilt)
        tuning = self._tuning(0, observation, noise, noise)
        measured = atoms.project(beams, copies) / transmitter.pilot_energy
        fit = previous = _shrink(measured, _beam_power(beams) / transmitter.pilot_energy, tuning)
        doubt = torch.ones_like(noise)
        # The fit's own error acts as noise. Without it, a higher SNR would trust a wrong channel more.
        floor, few = noise, observation.antennas < _FEWEST_TRAINED_ANTENNAS
        noise = floor.clamp_min((10 if few else 3) / transmitter.pilot_energy / observation.antennas)

        for index in range(1, self.passes + 1):
            # One step of soft interference cancellation, with the MMSE filter of each slot and subcarrier.
            taps, strength = atoms.taps(fit), atoms.strength(fit)
            matched = atoms.gather(beams - taps @ copies, taps)
            ridge = noise / (transmitter.symbol_energy * (doubt + 0.1)) * tuning.next_ridge.flatten().exp()
            equaliser = 1 / (strength + ridge[:, None, None])
            gain = (equaliser * strength).mean((1, 2), keepdim=True) + _EMPTY
            equalised = rebuilt + matched * (equaliser / gain)
            symbols = transmitter.symbols(equalised)

            usable = gain.flatten().square() / ((equaliser.square() * strength).mean((1, 2)) + _EMPTY)
            thermal = symbol_variance(floor if few else noise, usable * transmitter.symbol_energy)
            distance = qam.distance(symbols)
            tuning = self._tuning(index, observation, thermal, distance)
            variance = torch.maximum(thermal, distance) * tuning.log_variance.flatten().exp()
            soft, doubt = qam.soften(symbols, variance)
            doubt = doubt.clamp_max(1)
            rebuilt = transmitter.spectrum(soft)

            # Soft symbols absorb part of any error that the beams share, so that part gets a longer step.
            # Without `gain` it would overshoot on the strong subcarriers of a channel that fades.
            absorbed = (doubt / variance).clamp_max(1)[:, None, None]
            boost = absorbed * gain * (1 + tuning.common_step.squeeze(1))
            residual = beams - taps @ atoms.copies(rebuilt - boost * (equalised - rebuilt))
            copies = atoms.copies(rebuilt)
            missing = doubt[:, None, None, None] * (transmitter.symbol_energy * transmitter.data_bins)
            energy = total_power(rebuilt, 2)[:, None, None, None] + missing
            slope = atoms.project(residual, copies) - (1 + boost.unsqueeze(1) + tuning.level) * missing * fit
            measured = fit + slope * ((0.9 + tuning.own_step / 2) / energy) + (fit - previous) * (tuning.momentum / 2)
            previous, fit = fit, _shrink(measured, _beam_power(residual) / energy, tuning)
            left = _beam_power(residual).mean((1, 2, 3)) * (0.8 + 1 / observation.antennas)
            noise = torch.maximum(floor, torch.maximum(left, 0.7 * noise))
        paths = atoms.paths(torch.fft.ifft(fit * scale.sqrt(), dim=1, norm="ortho"))
        paths.error = (noise - floor) * scale.flatten()
        return paths

    def _tuning(self, index: int, observation: Observation, thermal: Tensor, distance: Tensor) -> Tuning:
        learned = self.nets(index, observation, thermal, distance) * (observation.antennas >= _FEWEST_TRAINED_ANTENNAS)
        return Tuning(*learned[..., None, None].split(1, 1))


def _beam_power(signals: Tensor) -> Tensor:
    return total_power(signals).mean(1)[..., None, None] / signals.shape[-1]


def _shrink(measured: Tensor, noise: Tensor, tuning: Tuning) -> Tensor:
    """Wiener shrinkage, with each coefficient's power estimated from itself and from those like it."""
    noise = noise * tuning.log_noise.exp() + _EMPTY**2
    own = power(measured) / noise
    by_delay = own.mean(3, keepdim=True)  # a cluster has one delay and many Dopplers
    nearby = (own.roll(1, 1) + own.roll(-1, 1)) / 2
    by_beam = own.mean((2, 3), keepdim=True)
    separable = by_beam * own.mean(1, keepdim=True) / (own.mean((1, 2, 3), keepdim=True) + _EMPTY)
    weights = tuning.own_power.exp() / 2, tuning.nearby_power.exp() / 2, tuning.separable_power.exp() / 2
    pooled = (by_delay + weights[0] * own + weights[1] * nearby + weights[2] * separable) / (1 + sum(weights))
    prior = torch.nn.functional.softplus(pooled - 1.2, beta=4)
    return measured * (prior / (prior + 1))
