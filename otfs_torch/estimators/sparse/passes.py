"""What the estimators of many paths on any array share: fit the pilot, detect, cancel the data, repeat."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from otfs_torch.channel.array import combine
from otfs_torch.channel.paths import Paths
from otfs_torch.estimators.base import Estimator, pdr_for_streams
from otfs_torch.estimators.bayesian.safe_start import safe_start
from otfs_torch.estimators.sparse.dictionary import Dictionary, refuse_large_grid
from otfs_torch.inputs import values
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import TINY, identity, power, ratio, solve, total_power
from otfs_torch.phy.transmitter import Transmitter
from otfs_torch.receivers.detectors.core.system import LinearSystem
from otfs_torch.receivers.detectors.ep import Ep
from otfs_torch.receivers.observation import Observation

_EP_ROUNDS = 5
_COHERENCE = 3
_WEAK_PILOT = 25  # symbol energies; on so small a grid the first fit would be lost in the data
_SMALLEST_GUARD = 16  # bins; fewer say too little of the noise
_WEAKEST_SIGNAL = 0.05
_FALSE_ALARM_MARGIN = 3.0  # noise alone then passes in about one frame in twenty
_TYPICAL_UNKNOWNS = 8  # in one direction of the array


class Measurement(NamedTuple):
    """The pilot's response, at a power near 1, as the weighted least-squares problem of the atoms' weights.

    Attributes:
        bins: `[frames, antennas, bins]`.
        precision: `[frames, zones]`: one over the power of noise and data in a bin, summed over the antennas.
        directions: `[frames]`, how many directions of the array hold signal.
    """

    bins: Tensor
    precision: Tensor
    directions: Tensor

    @property
    def signal(self) -> Tensor:
        """`[frames]`: the share of the power that is not noise, as the quietest zone shows it."""
        return (1 - 1 / self.precision.amax(1)).clamp_min(_WEAKEST_SIGNAL)


class SparseFit(NamedTuple):
    """`paths`, the `unknowns` `[frames]` that they spent at each antenna, and a `state` to start the next pass from."""

    paths: Paths
    unknowns: Tensor
    state: Any = None


class SparseEstimator(Estimator):
    """Subclasses pick atoms of a `Dictionary`. They need no angles, and the data is never used as a pilot.

    Fractional shifts smear data into a guard. So bins are weighed by the data that can reach them, and each pass
    after the first cancels the data as `ep` detects it.

    Attributes:
        filters_directions: keep only the directions of the array in which the frame shows signal.
    """

    filters_directions = True
    detector = dense_detector = "ep"
    uses_prior = handles_streams = True

    def __init__(self, pilot: Any, passes: int, oversampling: int) -> None:
        super().__init__()
        self.passes, self.oversampling = values.whole(1, 100)(passes), values.whole(2, 16)(oversampling)
        self.pilot = values.name(pilot) if isinstance(pilot, str) else pilot
        # Under the data, a pilot has to outweigh it.
        self.pdr_db = (
            -7.5 if isinstance(pilot, str) and self.pilot in ("guarded", "full_guard", "dmrs", "scattered") else -5.0
        )

    def pdr_for_grid(self, pdr_db: float, grid: Grid) -> float:
        return pdr_for_streams(pdr_db, grid)

    def refuse_unfit(self, grid: Grid) -> None:
        super().refuse_unfit(grid)
        refuse_large_grid(grid)

    def fit(self, dictionary: Dictionary, measurement: Measurement, state: Any) -> SparseFit:
        """One pass's paths. `state` is the last pass's, or `None`."""
        raise NotImplementedError

    def dictionary(self, transmitter: Transmitter) -> Dictionary:
        """The atoms to pick from."""
        return Dictionary(transmitter, self.oversampling)

    def forward(self, observation: Observation) -> Paths:
        return self._passes(observation, learn_noise=False)[0]

    def noise_level(self, observation: Observation) -> Tensor:
        """`[frames]`: σ² from the residual after detection. The observation's own level is taken as its upper limit."""
        return self._passes(observation, learn_noise=True)[1]

    def _passes(self, observation: Observation, learn_noise: bool, state: Any = None) -> tuple[Paths, Tensor]:
        transmitter, size = observation.transmitter, observation.grid.size
        scale = total_power(observation.samples, 3).detach() / size + TINY
        samples = observation.samples * scale.rsqrt()[:, None, None, None]
        noise = limit = (observation.noise_var / scale).clamp_min(1e-8)
        if learn_noise:
            noise = limit.clamp_max(0.1 / observation.antennas)
        dictionary, cleaned = self.dictionary(transmitter), samples
        passes = 1 if dictionary.is_clean and not learn_noise else self.passes
        interference = (1 - noise * observation.antennas).clamp_min(0) * transmitter.symbol_energy
        # Soft symbols leave less of the data than their doubt says, and a weak pilot cannot afford the difference.
        pilot_energy = transmitter.pilot_energy / observation.grid.streams
        weak = pilot_energy < _WEAK_PILOT * transmitter.symbol_energy
        caution = 0.1 if weak else 1.0
        if weak and not dictionary.is_clean:
            scaled = observation.replace(samples=samples, noise_var=noise)
            cleaned, residual, doubt, _ = _cancel(scaled, safe_start(scaled, use_constellation=True))
            interference = _interference(residual, caution * doubt, noise)

        for index in range(passes):
            focus = _signal_filter(samples, noise, pilot_energy)
            focus = focus if self.filters_directions else identity(focus).expand_as(focus)
            measurement = _measure(dictionary, combine(focus, cleaned), focus, noise, interference)
            paths, unknowns, state = self.fit(dictionary, measurement, state)
            paths.error = error = (
                unknowns / (measurement.precision @ dictionary.energies).mean(1) / measurement.directions
            )
            if index + 1 == passes and not learn_noise:
                break
            cleaned, residual, doubt, misfit = _cancel(observation.replace(samples=samples, noise_var=noise), paths)
            if learn_noise:
                spent = unknowns * measurement.directions
                noise = _noise_left(observation, residual, spent, misfit).clamp_min(1e-8).minimum(limit)
            interference = _interference(residual, caution * doubt, noise)
        paths = paths.scaled(scale.sqrt()[:, None, None])
        paths.error = error * scale
        return paths, noise * scale


def in_passes(estimate: Callable[[Observation], Paths], observation: Observation, passes: int) -> Paths:
    """For a one-pass `estimate` on a fixed lattice: each further pass adds its estimate of what the last has missed.

    Without the pilot and the detected data, the samples are a frame that went through the estimate's error.
    """
    paths = estimate(observation)
    for _ in range(passes - 1):
        residual = _cancel(observation, paths)[1]
        missed = estimate(observation.replace(samples=residual, noise_var=observation.noise_var))
        paths = Paths(paths.grid, paths.delay, paths.doppler, paths.weights + missed.weights, paths.rays, paths.stream)
        paths.error = missed.error
    return paths


def _signal_filter(samples: Tensor, noise: Tensor, pilot_energy: float) -> Tensor:
    """`[frames, antennas, antennas]`: keeps each direction of the array by p²/(p² + e²), for its signal power p.

    The data shows those directions far better than the pilot could. e is about the larger of the error that a
    direction's fit would add, and what noise alone can show of p. The strongest direction is kept whole.
    """
    flat = samples.flatten(2)
    antennas, size = flat.shape[1:]
    signal = flat @ flat.mH / size
    signal = signal - noise[:, None, None] * identity(signal)
    edge = (noise * max(_TYPICAL_UNKNOWNS / pilot_energy, 3 * (antennas / size) ** 0.5)).clamp_min(1e-5)[:, None, None]
    half = solve(signal + 1j * edge * identity(signal), signal)
    strongest = total_power(signal, 2)[:, None, None]
    return (half + half.mH) / 2 * (1 + edge.square() / strongest.clamp_min(1e-4 * edge.square()))


def _measure(
    dictionary: Dictionary, focused: Tensor, focus: Tensor, noise: Tensor, interference: Tensor
) -> Measurement:
    directions = total_power(focus, 2).clamp_min(1)
    # Data beside a guard looks like paths at the window's edge, which does more harm than noise of its power.
    leakage = dictionary.leakage * (_COHERENCE if len(dictionary.zones) > 1 else 1)
    disturbance = (noise * directions).unsqueeze(1) + interference.unsqueeze(1) * leakage
    # The floor keeps the normal equations within single precision.
    floor = 1e-6 * dictionary.energies[:, 0].sum()
    return Measurement(
        dictionary.waveform.from_samples(focused).flatten(2), 1 / torch.maximum(disturbance, floor), directions
    )


def _cancel(observation: Observation, paths: Paths) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The samples less the data, and less the pilot too; the power of the data's doubt; and `ep`'s noise level."""
    transmitter, qam = observation.transmitter, observation.transmitter.qam
    (symbols, variance), misfit = Ep(_EP_ROUNDS).detect(observation, paths)
    odds = None if observation.prior is None else qam.level_odds(observation.prior)
    soft, doubt = qam.posterior(
        symbols, transmitter.fitted_variance(symbols, variance, rounds=2).view(len(symbols), -1), odds
    )
    system = LinearSystem(observation, paths)
    data = system.channel(transmitter.waveform.to_spectrum(transmitter.by_stream(soft)))
    size = system.scale.sqrt()[:, None, None, None]
    gain = system.channel.strength.mean((-2, -1)) * system.scale.unsqueeze(1)
    doubt = (doubt.unflatten(1, (gain.shape[1], -1)).mean(2) * gain).sum(1)
    return observation.samples - data * size, (system.received - data) * size, doubt, misfit


def _interference(residual: Tensor, doubt: Tensor, noise: Tensor) -> Tensor:
    """`[frames]`: the power that the data still has once it is cancelled."""
    return doubt + (total_power(residual, 3) / residual[0, 0].numel() - noise * residual.shape[1]).clamp_min(0)


def _noise_left(observation: Observation, residual: Tensor, spent: Tensor, misfit: Tensor) -> Tensor:
    """Soft symbols absorb noise, so a guard shows it best. Of its bins, the fit has `spent` some."""
    transmitter = observation.transmitter
    bins = observation.grid.size - transmitter.data_bins // observation.grid.streams
    if bins < _SMALLEST_GUARD or not transmitter.guarded:
        return misfit
    guard = 1 - observation.grid.each_stream(transmitter.data_mask)[0]
    left = (power(transmitter.waveform.from_samples(residual)) * guard).sum((1, 2, 3))
    return ratio(left, (bins * observation.antennas - spent).clamp_min(bins / 2))


def whole_tap_level(dictionary: Dictionary, directions: Tensor) -> Tensor:
    """`[frames]`: the SNR above which a whole tap is more likely a path than the noise's highest peak."""
    return 1 + (math.log(len(dictionary.delay)) + _FALSE_ALARM_MARGIN - 1) * directions.rsqrt()
