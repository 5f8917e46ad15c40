"""Linear MMSE channel estimates: under the scenario's statistics, and under those of the frame's true paths."""

import copy
from typing import Any, Self

import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.channel.sampling import typical_channels
from otfs_torch.channel.scenario import Scenario
from otfs_torch.channel.window import Window
from otfs_torch.estimators.sparse.dictionary import Dictionary, WindowDictionary
from otfs_torch.estimators.sparse.passes import Measurement, SparseEstimator, SparseFit
from otfs_torch.inputs.errors import InputError
from otfs_torch.phy.maths import TINY, identity, solve, total_power
from otfs_torch.phy.transmitter import Transmitter
from otfs_torch.receivers.observation import Observation

_MOST_CHANNELS = 8192
_MOST_GAINS = 2**20  # over all those channels
_FLOOR = 1e-7  # of the mean power, so that a tap that was never drawn can still be found


class _LinearMmse(SparseEstimator):
    """ĥ = C·(I + ΦᴴWΦ·C)⁻¹·ΦᴴW·y in the search window's basis, with W the precision of noise and data."""

    def __init__(self, pilot: Any = "guarded", passes: int = 3) -> None:
        super().__init__(pilot, passes, oversampling=2)

    def dictionary(self, transmitter: Transmitter) -> Dictionary:
        return WindowDictionary(transmitter)


class LmmseCe(_LinearMmse):
    """C is the covariance of the scenario's own channels, measured on ones that no evaluation draws.

    On an array, each eigenbeam of the mean spatial covariance has a C of its own. C is scaled to the frame's received
    power, so that the samples' unit does not matter.

    Args:
        pilot: any pilot. The default PDR is −7.5 dB in a guard, and else −5 dB.
        passes: fits; each one after the first cancels the data. One pass is the textbook estimate.
    """

    filters_directions = False
    told = "the channel's second-order statistics"
    _scenario: Scenario | None = None

    def for_scenario(self, scenario: Scenario) -> Self:
        if not scenario.channel.can_be_drawn:
            raise InputError("it needs the channel's statistics, which a capture does not hold; use sbl")
        informed = copy.copy(self)
        informed._scenario = scenario
        return informed

    def fit(self, dictionary: Dictionary, measurement: Measurement, state: None) -> SparseFit:
        if self._scenario is None:
            raise InputError("it has not been told a scenario; build its link with load_method")
        beams, covariances = (x.to(measurement.bins, non_blocking=True) for x in _statistics(self._scenario))
        gram, matched = dictionary.normal_equations(measurement.bins, measurement.precision)
        covariances = covariances * (measurement.signal * len(beams))[:, None, None, None]
        weights, used = _posterior(gram.unsqueeze(1), covariances, (matched @ beams.conj()).mT.unsqueeze(-1))
        return SparseFit(dictionary.paths(weights.squeeze(-1).mT @ beams.mT), used.mean(1))


class Oracle(_LinearMmse):
    """C = Σ_p (mean power of p)·a_p·a_pᴴ, for the true delay and Doppler of each path. Only the gains are unknown.

    For P whole taps in a guard, its NMSE is Σ_p 1/(Ep/σ² + 1/power_p).
    """

    told = "the true delays, Dopplers and mean powers"

    def as_oracle(self) -> "Oracle":
        return self

    def estimate(self, observation: Observation, truth: Paths) -> Paths:
        """The channel, from the pilot and from what it is told of the `truth`."""
        atoms = Window(observation.grid, observation.samples).of_shifts(truth.delay, truth.doppler)
        if truth.stream is not None:
            own = truth.stream.unsqueeze(2) == torch.arange(truth.grid.streams, device=observation.device)
            atoms = (own.unsqueeze(3) * atoms.unsqueeze(2)).flatten(2)
        heard = total_power(observation.samples, 3).detach() / observation.grid.size + TINY
        powers = truth.power if truth.mean_power is None else truth.mean_power
        scaled = powers * (observation.antennas / heard).unsqueeze(1)
        return self._passes(observation, learn_noise=False, state=(atoms.mT * scaled.unsqueeze(1)) @ atoms.conj())[0]

    def fit(self, dictionary: Dictionary, measurement: Measurement, state: Tensor) -> SparseFit:
        gram, matched = dictionary.normal_equations(measurement.bins, measurement.precision)
        weights, used = _posterior(gram, state, matched)
        return SparseFit(dictionary.paths(weights), used, state)


def _posterior(gram: Tensor, covariance: Tensor, matched: Tensor) -> tuple[Tensor, Tensor]:
    """The weights, and how many unknowns the samples decide."""
    unit = identity(gram)
    inverse = solve(unit + gram @ covariance, unit.expand(torch.broadcast_shapes(gram.shape, covariance.shape)))
    return covariance @ (inverse @ matched), gram.shape[-1] - inverse.diagonal(dim1=-2, dim2=-1).real.sum(-1)


def _statistics(scenario: Scenario) -> tuple[Tensor, Tensor]:
    """Measured once while the scenario lives: a sweep and a training build many links in it."""
    if "_statistics" not in vars(scenario):
        vars(scenario)["_statistics"] = _measure_statistics(scenario)
    return vars(scenario)["_statistics"]


@torch.no_grad()
@torch.inference_mode(False)
def _measure_statistics(scenario: Scenario) -> tuple[Tensor, Tensor]:
    """The eigenbeams `[antennas, beams]`, and each one's covariance `[beams, size, size]`, of trace 1 in all."""
    count = min(_MOST_CHANNELS, max(512, _MOST_GAINS // (max(scenario.channel.size, 32) * scenario.antennas)))
    window = Window(scenario.grid, torch.zeros(1, dtype=torch.complex64))
    channels = torch.cat([window.coefficients(paths) for paths in typical_channels(scenario, count)])
    channels = channels.reshape(count, scenario.antennas, -1)
    by_antenna = channels.transpose(0, 1).flatten(1)
    beams = torch.linalg.eigh(by_antenna @ by_antenna.mH)[1]
    on_beams = (beams.mH @ by_antenna).unflatten(1, (count, -1))
    covariances = on_beams.mT @ on_beams.conj() / total_power(on_beams, 3)
    # What a few channels show between the streams is mostly chance.
    covariances = covariances * torch.block_diag(*[torch.ones(window.size, window.size)] * scenario.grid.streams)
    return beams, covariances + _FLOOR / on_beams[:, 0].numel() * identity(covariances)
