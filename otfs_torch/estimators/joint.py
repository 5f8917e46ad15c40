"""Data-aided estimation of dense channels, in which every beam holds many delays and Dopplers."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.channel.scenario import Scenario
from otfs_torch.estimators.base import Estimator
from otfs_torch.estimators.bayesian.safe_start import safe_start
from otfs_torch.estimators.networks import LayerNets
from otfs_torch.estimators.sparse.atoms import Atoms
from otfs_torch.inputs import values
from otfs_torch.phy.maths import power, ratio, total_power
from otfs_torch.phy.pilots import spread
from otfs_torch.phy.qam import density_of
from otfs_torch.phy.zak import inverse_zak, to_spectrum
from otfs_torch.receivers.detectors.core.matched import symbol_variance
from otfs_torch.receivers.layers import LayeredEstimator, Learned, by_name, last
from otfs_torch.receivers.observation import Observation

_FEWEST_ANTENNAS = 12  # fewer do not average the data out of the pilot
_WEAKEST_PILOT = 40  # in symbol energies
_LOWEST_NOISE = 1e-3  # of the frame's power: about what the atoms leave out
_FLOORS_UP_TO = 1, 2, 8, math.inf  # antennas, by `QAM.density`
_FLOORS_ABOVE_DB = 15  # SNR, with the array's gain
_LOCKED = 0.4  # the symbols' distance from the constellation over its half spacing, both squared; 2/3 is chance
_FAINT = 1e-7  # of the frame's power: too little to divide by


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


class Joint(Estimator, LayeredEstimator):
    """Fits `Atoms` in each DFT beam, first to the pilot and then to the rebuilt frame. It needs no angles.

    A pass equalises, softens the symbols, takes an expectation-maximisation step on the coefficients,
    and shrinks each by its estimated prior power. Small networks set each pass's constants.

    On a small array or grid the pilot alone is too poor a start. There the passes begin from the `safe_start`, with
    plain constants, and a frame that they lead astray keeps that start.
    """

    pilot = "chirp_cross"
    pdr_db = -10.0
    detector = "lmmse"

    def __init__(self, passes: int = 6) -> None:
        super().__init__()
        self.passes = values.whole(1, 100)(passes)
        self.nets = LayerNets(self.passes + 1, len(Tuning._fields))

    def floor_warning(self, scenario: Scenario, qam: int, snr_db: float) -> str | None:
        high = snr_db + 10 * math.log10(scenario.antennas) > _FLOORS_ABOVE_DB
        if high and scenario.shares_beams and scenario.antennas <= _FLOORS_UP_TO[density_of(qam)]:
            return "it assumes an array that averages the data out of its pilot, and floors here; use unfolded_ep"
        return None

    def forward(self, observation: Observation) -> Paths:
        return last(self._each_state(observation))[0].paths()

    def each_estimate(self, observation: Observation) -> Iterator[tuple[Paths, Learned]]:
        return ((state.paths(), by_name(tuning, observation.frames)) for state, tuning in self._each_state(observation))

    def _each_state(self, observation: Observation) -> Iterator[tuple["_State", Tuning]]:
        transmitter, weak, state = observation.transmitter, _is_weak(observation), _State(observation)
        tuning = self._tuning(0, observation, state.thermal_noise, state.thermal_noise)
        start = state.start_safely() if weak else state.start_from_pilot(tuning)
        yield state, tuning
        for index in range(1, self.passes + 1):
            equalised, gain, thermal = state.equalise(tuning)
            symbols = transmitter.symbols(equalised)
            distance = transmitter.qam.distance(symbols)
            tuning = self._tuning(index, observation, thermal, distance)
            variance = torch.maximum(thermal, distance) * tuning.log_variance.flatten().exp()
            state.soften(symbols, variance)
            state.refit(equalised, gain, variance, tuning)
            if weak and index == self.passes:
                state.fall_back(*start, locked=distance < _LOCKED * transmitter.qam.half_spacing**2)
            yield state, tuning

    def _tuning(self, index: int, observation: Observation, thermal: Tensor, distance: Tensor) -> Tuning:
        learned = self.nets(index, observation, thermal, distance) * (not _is_weak(observation))  # they overshoot there
        return Tuning(*learned[..., None, None].split(1, 1))


def _is_weak(observation: Observation) -> bool:
    return observation.antennas < _FEWEST_ANTENNAS or observation.transmitter.pilot_energy < _WEAKEST_PILOT


class _State:
    """What the passes carry, on DFT beams `[frames, slots, beams, samples]` at a total power of 1.

    Attributes:
        fit: the coefficients of the `Atoms`.
        rebuilt, doubt: the frame from soft symbols, and their variance `[frames]`.
        noise: `[frames]`. The fit's own error counts too, or a higher SNR would trust a wrong channel more.
    """

    def __init__(self, observation: Observation) -> None:
        self.observation, self.transmitter = observation, observation.transmitter
        self.scale = total_power(observation.samples, 3).detach()[:, None, None, None] / observation.grid.size
        self.to_unit = ratio(torch.ones_like(self.scale), self.scale)
        self.beams = self._on_beams(observation.samples)
        lowest = max(_LOWEST_NOISE, 10 * _LOWEST_NOISE / observation.antennas)
        self.thermal_noise = self.noise = (observation.noise_var * self.to_unit.flatten()).clamp_min(lowest)
        self.atoms = Atoms(observation.grid, self.beams)
        self.rebuilt, self.doubt = self.transmitter.pilot_spectrum.unsqueeze(0), torch.ones_like(self.noise)
        self.copies = self.atoms.copies(self.rebuilt)

    def start_from_pilot(self, tuning: Tuning) -> tuple[Tensor, Tensor]:
        """Fit the pilot, with the data as noise. Returns the fit and its noise."""
        energy = self.transmitter.pilot_energy
        measured = self.atoms.correlations(self.beams, self.copies) / energy
        self.fit = self.previous = _shrink(measured, _beam_power(self.beams) / energy, tuning)
        self.noise = self.noise.clamp_min(3 / energy / self.observation.antennas)
        return self.fit, self.noise

    def start_safely(self) -> tuple[Tensor, Tensor]:
        """Fit the atoms to what the `safe_start` makes of a white frame. Returns the fit and its noise."""
        grid, start = self.observation.grid, safe_start(self.observation)
        white = inverse_zak(spread(grid).symbols.to(self.beams, non_blocking=True)).expand(len(self.beams), -1, -1)
        target, copies = self._on_beams(start.forward(white)), self.atoms.copies(to_spectrum(white))
        self.fit = self.atoms.correlations(target, copies) / grid.size
        for _ in range(2):
            self.fit = (
                self.fit + self.atoms.correlations(target - self.atoms.taps(self.fit) @ copies, copies) / grid.size
            )
        assert start.error is not None
        self.previous, self.noise = self.fit, self.thermal_noise + start.error * self.to_unit.flatten()
        return self.fit, self.noise

    def equalise(self, tuning: Tuning) -> tuple[Tensor, Tensor, Tensor]:
        """One step of soft interference cancellation, with the MMSE filter of each slot and subcarrier.

        Returns the frame, the filter's mean gain, and the symbols' noise variance.
        """
        energy, strength = self.transmitter.symbol_energy, self.atoms.strength(self.fit)
        self.taps = self.atoms.taps(self.fit)
        matched = self.atoms.gather(self.beams - self.taps @ self.copies, self.taps)
        ridge = self.noise / (energy * (self.doubt + 0.1)) * tuning.next_ridge.flatten().exp()
        equaliser = 1 / (strength + ridge[:, None, None])
        gain = (equaliser * strength).mean((1, 2), keepdim=True) + _FAINT
        usable = gain.flatten().square() / ((equaliser.square() * strength).mean((1, 2)) + _FAINT)
        return self.rebuilt + matched * (equaliser / gain), gain, symbol_variance(self.thermal_noise, usable * energy)

    def soften(self, symbols: Tensor, variance: Tensor) -> None:
        """Rebuild the frame from the symbols' posterior means."""
        soft, doubt = self.transmitter.qam.soften(symbols, variance)
        self.rebuilt, self.doubt = self.transmitter.spectrum(soft), doubt.clamp_max(1)
        self.copies = self.atoms.copies(self.rebuilt)

    def refit(self, equalised: Tensor, gain: Tensor, variance: Tensor, tuning: Tuning) -> None:
        """One expectation-maximisation step on the coefficients, and their shrinkage."""
        # Soft symbols absorb part of any error that the beams share, so that part gets a longer step.
        # Without `gain` it would overshoot on the strong subcarriers of a channel that fades.
        absorbed = (self.doubt / variance).clamp_max(1)[:, None, None]
        boost = absorbed * gain * (1 + tuning.common_step.squeeze(1))
        residual = self.beams - self.taps @ self.atoms.copies(self.rebuilt - boost * (equalised - self.rebuilt))
        missing = self.doubt[:, None, None, None] * (self.transmitter.symbol_energy * self.transmitter.data_bins)
        energy = total_power(self.rebuilt, 2)[:, None, None, None] + missing
        slope = (
            self.atoms.correlations(residual, self.copies)
            - (1 + boost.unsqueeze(1) + tuning.level) * missing * self.fit
        )
        change = slope * ((0.9 + tuning.own_step / 2) / energy) + (self.fit - self.previous) * (tuning.momentum / 2)
        left = _beam_power(residual)
        self.previous, self.fit = self.fit, _shrink(self.fit + change, left / energy, tuning)
        shown = left.mean((1, 2, 3)) * (0.8 + 1 / self.observation.antennas)
        self.noise = torch.maximum(self.thermal_noise, torch.maximum(shown, 0.7 * self.noise))

    def fall_back(self, start: Tensor, noise: Tensor, locked: Tensor) -> None:
        """Return to the start where the symbols are not `locked`, and the fit has strayed far beyond its error."""
        strayed = ~locked & ~(total_power(self.fit - start, 3) < 2 * (noise - self.thermal_noise))
        self.fit = torch.where(strayed[:, None, None, None], start, self.fit)
        self.noise = torch.where(strayed, noise, self.noise)

    def paths(self) -> Paths:
        """The fit at the antennas, with its error."""
        paths = self.atoms.paths(torch.fft.ifft(self.fit * self.scale.sqrt(), dim=1, norm="ortho"))
        paths.error = (self.noise * self.scale.flatten() - self.observation.noise_var).clamp_min(0)
        return paths

    def _on_beams(self, samples: Tensor) -> Tensor:
        return torch.fft.fft(samples * self.to_unit.sqrt(), dim=1, norm="ortho").transpose(1, 2).contiguous()


def _beam_power(signals: Tensor) -> Tensor:
    return total_power(signals).mean(1)[..., None, None] / signals.shape[-1]


def _shrink(measured: Tensor, noise: Tensor, tuning: Tuning) -> Tensor:
    """Wiener shrinkage, with each coefficient's power estimated from itself and from those like it."""
    noise = noise * tuning.log_noise.exp() + _FAINT**2
    own = power(measured) / noise
    by_delay = own.mean(2, keepdim=True)  # a cluster has one delay and many Dopplers
    nearby = (own.roll(1, 1) + own.roll(-1, 1)) / 2
    by_beam = own.mean((2, 3), keepdim=True)
    separable = by_beam * own.mean(1, keepdim=True) / (own.mean((1, 2, 3), keepdim=True) + _FAINT)
    weights = tuning.own_power.exp() / 2, tuning.nearby_power.exp() / 2, tuning.separable_power.exp() / 2
    pooled = (by_delay + weights[0] * own + weights[1] * nearby + weights[2] * separable) / (1 + sum(weights))
    prior = torch.nn.functional.softplus(pooled - 1.2, beta=4)
    return measured * (prior / (prior + 1))
