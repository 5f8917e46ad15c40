"""Data-aided refinement: the detected data becomes the pilot."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from otfs_torch.channel.array import combine
from otfs_torch.channel.paths import Paths
from otfs_torch.estimators.base import Estimator
from otfs_torch.estimators.per_beam.ambiguity import (
    Fit,
    Step,
    acquire,
    align,
    gauss_newton,
    moved,
    search,
    separate_beams,
    slot_spectra,
)
from otfs_torch.inputs import values
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import EMPTY, TINY, identity, phasor, power, ratio, total_power
from otfs_torch.receivers.detectors.core.matched import symbol_variance
from otfs_torch.receivers.layers import LayeredEstimator, Learned, by_name, last
from otfs_torch.receivers.observation import Observation

_SEARCHING_PASSES = 2


class Tuning(NamedTuple):
    """One pass's departures from the plain algorithm, each `[frames, 1]`. All zero leaves it plain.

    Soft symbols absorb part of any error that the paths share, which makes plain steps too short.
    So each step has a length for the path's `own` part, and an extra one for the `common` part.
    """

    log_variance: Tensor
    own_delay: Tensor
    common_delay: Tensor
    own_doppler: Tensor
    common_doppler: Tensor
    own_phase: Tensor
    common_phase: Tensor
    own_level: Tensor
    common_level: Tensor
    trust_in_power: Tensor
    level_offset: Tensor


class _Levels(NamedTuple):
    """Gains are held relative to `scale` `[frames, 1]`, so that no constant depends on the samples' unit.

    On that scale, `surplus` `[frames, beams]` is each beam's power less its noise, and `noise` `[frames]` a beam's.
    """

    scale: Tensor
    surplus: Tensor
    noise: Tensor


class Iterative(Estimator, LayeredEstimator):
    """One path a beam. Each pass combines, softens the symbols, rebuilds the frame and refits against it.

    The refit is a Gauss–Newton step on ‖beam − α·shift(ŝ, l, k)‖² in the gain α, the delay l and the Doppler k, for
    the rebuilt frame ŝ.

    Args:
        passes: of detecting and refitting. With 0, only the pilot is used.
    """

    one_path_a_beam = True

    def __init__(self, passes: int = 12) -> None:
        super().__init__()
        self.passes = values.whole(0, 1000)(passes)

    def first_stage(self, observation: Observation, separated: Tensor) -> tuple[Fit, Tensor]:
        """The estimate from the pilot alone, and its `slot_spectra`. Of the gain, only the phase is kept."""
        return acquire(observation.grid, separated, observation.transmitter.pilot_spectrum)

    def tuning(self, index: int, observation: Observation, thermal: Tensor, distance: Tensor) -> Tuning:
        """The constants of pass `index`, given the symbols' noise level and distance from the constellation."""
        return Tuning(*[torch.zeros_like(thermal).unsqueeze(1)] * len(Tuning._fields))

    def forward(self, observation: Observation) -> Paths:
        return observation.paths(*last(self._each_fit(observation))[0])

    def each_estimate(self, observation: Observation) -> Iterator[tuple[Paths, Learned]]:
        learns = next(self.parameters(), None) is not None
        for fit, tuning in self._each_fit(observation):
            yield observation.paths(*fit), by_name(tuning, observation.frames) if tuning and learns else {}

    def _each_fit(self, observation: Observation) -> Iterator[tuple[Fit, Tuning | None]]:
        grid = observation.grid
        clean, beam_noise = separate_beams(observation)
        fit, spectra = self.first_stage(observation, clean)
        fit, levels = _scale_by_power(observation, fit, clean, beam_noise)
        yield fit._replace(gain=fit.gain * levels.scale.sqrt()), None
        for index in range(self.passes):
            aligned = align(grid, spectra, fit)
            rebuilt, doubt, tuning = self._soft_frame(index, observation, aligned, fit, levels)
            step = gauss_newton(grid, aligned, rebuilt)
            to_gain = _gain_per_correlation(observation, step, doubt, levels)
            fit = _refit(grid, fit, step, step.correlation * to_gain, levels.surplus, doubt, tuning)
            if index < _SEARCHING_PASSES:
                fit = _rescue(fit, step, search(grid, spectra, rebuilt, fine=2), to_gain)
            if index % 2 and index + 1 < self.passes:  # every other pass is enough
                spectra = _cancel_leakage(observation, rebuilt, fit, levels)
            yield fit._replace(gain=fit.gain * levels.scale.sqrt()), tuning

    def _soft_frame(
        self, index: int, observation: Observation, aligned: Tensor, fit: Fit, levels: _Levels
    ) -> tuple[Tensor, Tensor, Tuning]:
        """Combine the beams and soften the symbols: the rebuilt frame, their doubt `[frames, 1]`, and the tuning."""
        transmitter = observation.transmitter
        strength = power(fit.gain).sum(1, keepdim=True)
        combiner = fit.gain.conj() * (levels.scale.rsqrt() / (strength + EMPTY))
        symbols = transmitter.symbols(combine(combiner.unsqueeze(1), aligned).squeeze(1))
        thermal = symbol_variance(levels.noise, strength[:, 0] * transmitter.symbol_energy)
        distance = transmitter.qam.distance(symbols)
        tuning = self.tuning(index, observation, thermal, distance)
        variance = torch.maximum(thermal, distance) * tuning.log_variance[:, 0].exp()
        soft, doubt = transmitter.qam.soften(symbols, variance)
        return transmitter.spectrum(soft), doubt.unsqueeze(1), tuning


def _scale_by_power(observation: Observation, fit: Fit, clean: Tensor, beam_noise: Tensor) -> tuple[Fit, _Levels]:
    """Every path is unitary, so a beam's power less its noise is |α|², with no pilot at all."""
    beam_power = total_power(clean, 2) / observation.grid.size
    scale = (beam_power + beam_noise).detach().sum(1, keepdim=True) + TINY
    surplus = (beam_power - beam_noise) / scale
    level = _log_level(torch.maximum(surplus, beam_noise / scale / math.sqrt(observation.grid.size)))
    fit = fit._replace(gain=level.exp() * phasor(_angle(fit.gain * scale.rsqrt())) * observation.active)
    return fit, _Levels(scale, surplus, observation.noise_var / observation.antennas / scale[:, 0])


def _gain_per_correlation(observation: Observation, step: Step, doubt: Tensor, levels: _Levels) -> Tensor:
    """One over the sent frame's energy, part of which soft symbols lack."""
    missing = doubt * (observation.transmitter.symbol_energy * observation.transmitter.data_bins)
    return ratio(levels.scale.rsqrt(), step.energy + missing)


def _cancel_leakage(observation: Observation, rebuilt: Tensor, fit: Fit, levels: _Levels) -> Tensor:
    """The `slot_spectra` of the beams, less what the other paths leak into each."""
    cross_talk = (observation.leakage - identity(observation.leakage)) * levels.scale.sqrt().unsqueeze(-1)
    copies = observation.grid.shift(rebuilt.unsqueeze(1), fit.delay, fit.doppler)
    clean = combine(cross_talk * -fit.gain.unsqueeze(1), copies, onto=observation.beams.clone())
    return slot_spectra(observation.grid, clean, fit.doppler)


def _angle(x: Tensor) -> Tensor:
    present = power(x) > EMPTY**2
    return torch.where(present, x, 1).angle()


def _log_level(strength: Tensor) -> Tensor:
    return (strength + EMPTY).log() / 2


def _refit(grid: Grid, fit: Fit, step: Step, measured: Tensor, surplus: Tensor, doubt: Tensor, tuning: Tuning) -> Fit:
    """Step toward the `measured` gain, and along `step`, as far as `tuning` says."""
    strength = power(fit.gain)
    share = strength / (strength.sum(1, keepdim=True) + EMPTY)

    def stretch(change: Tensor, own: Tensor, common: Tensor) -> Tensor:
        return change * (1 + own) + 2 * common * (share * change).sum(1, keepdim=True)

    phase = _angle(fit.gain) + stretch(_angle(measured * fit.gain.conj()), tuning.own_phase, tuning.common_phase)
    level = _log_level(power(measured))
    change = (level - _log_level(strength)).clamp(-0.3, 0.3)
    level = level + stretch(change, tuning.own_level, tuning.common_level) - change + doubt * tuning.level_offset
    # While the symbols are in doubt, the beams' total power gives the common level better than they do.
    trust = torch.sigmoid((doubt / 0.02 + 1e-4).log() + 2 * tuning.trust_in_power)
    by_power = _log_level(surplus.sum(1, keepdim=True).clamp_min(0))
    level = level + trust * (by_power - _log_level((2 * level).exp().sum(1, keepdim=True))).clamp(-1, 1)
    return moved(
        grid,
        fit._replace(gain=level.exp() * phasor(phase)),
        step,
        stretch(step.delay, tuning.own_delay, tuning.common_delay),
        stretch(step.doppler, tuning.own_doppler, tuning.common_doppler),
    )


def _rescue(fit: Fit, step: Step, peak: Fit, to_gain: Tensor) -> Fit:
    """Move a path off a false peak, where the rebuilt frame shows a clearly higher one elsewhere."""
    apart = torch.maximum((peak.delay - fit.delay).abs(), (peak.doppler - fit.doppler).abs())
    jump = (apart > 0.4) & (power(peak.gain) > 1.2 * power(step.correlation))
    found = peak._replace(gain=peak.gain * to_gain)
    return Fit(*(torch.where(jump, new, old) for new, old in zip(found, fit, strict=True)))
