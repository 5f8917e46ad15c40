"""A Bayesian channel estimate inside expectation propagation, unfolded into layers with learned constants."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.channel.scenario import Scenario
from otfs_torch.estimators.base import Estimator
from otfs_torch.estimators.bayesian.coded import JointLoop, joint_loop
from otfs_torch.estimators.bayesian.constants import DENSEST_USUAL, ON_DENSE_POINTS, ON_STREAMS, Regime
from otfs_torch.estimators.bayesian.estimate import Estimate, estimate_of
from otfs_torch.estimators.bayesian.hypernetwork import Hypernetwork
from otfs_torch.estimators.bayesian.hyperprior import Hyperprior
from otfs_torch.estimators.bayesian.loop import unfold
from otfs_torch.estimators.bayesian.prior import PowerProfiles
from otfs_torch.estimators.bayesian.restarts import USUAL_BINS, with_restarts
from otfs_torch.estimators.bayesian.state import LAYERS_PER_GAUSSIAN, Network, Problem
from otfs_torch.inputs import values
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import Message
from otfs_torch.phy.qam import density_of
from otfs_torch.receivers.beams import Beams, form_beams
from otfs_torch.receivers.detectors import Detector
from otfs_torch.receivers.layers import LayeredEstimator, Learned, by_name
from otfs_torch.receivers.messages import WarmStart
from otfs_torch.receivers.observation import Observation

_PDR_DB = -11.5, -9.5, -6.0, -4.5  # on one antenna, by `QAM.density`
_RESTART_LAYERS = 20  # at least
_MOST_USUAL_STREAMS = 4  # weights for fewer serve up to these, and lose whole frames on eight
_MOST_STREAMS_HANDED_ON = 2  # with more, wrong symbols of the loop hold each other in place in the detector
_SMALL_GRID_RISE = 1.2  # dB of PDR for each dB that a frame is smaller
_RISE_FOR_STREAMS = 1.0  # dB of PDR for twice the streams
_STRONGEST_PDR_DB = 0.0
_ABSORBED_ERROR = 2  # the symbols have absorbed about as much again as the fit's own error


class UnfoldedEp(Estimator, LayeredEstimator):
    """A superimposed pilot on any array and channel: it needs no guard, no angles and no array geometry.

    With the data Gaussian about EP's extrinsic mean m with variance v, it maximises over H the posterior of
    y ~ CN(H·(pilot + m), v·H·Hᴴ + σ²·I), under a sparse prior on the delays and Dopplers of the search window.

    Each layer takes one round of expectation propagation, one step of Fisher scoring on the channel, and one of
    sparse Bayesian learning on the channel's prior. One small network sets every layer's steps, dampings and priors
    from what the frame shows so far. Untrained, they are plain constants. Trained on a scenario, it also keeps that
    scenario's delay and Doppler profiles as a hyperprior.

    Args:
        layers: the budget of rounds, on one stream up to 16-QAM. 64-QAM takes twice as many, 256-QAM three times,
            and S streams √S times as many.
        retries: the most restarts of a frame that has not converged. They have the plain constants and a budget of
            20 or more, which is slower and safer. Training makes none.
    """

    pilot = "spread"
    pdr_db = _PDR_DB[0]
    detector = dense_detector = "ep"
    weakest_pilot = 12.0
    alternative = "sbl"
    uses_prior = any_array = handles_streams = calls_hardware = True
    free_options = ("layers", "retries")

    def __init__(self, layers: int = 8, retries: int = 6) -> None:
        super().__init__()
        self.layers, self.retries = values.whole(1, 1000)(layers), values.whole(0, 100)(retries)
        self.net = Hypernetwork()
        self.hyperprior: Hyperprior | None = None
        self.register_load_state_dict_pre_hook(_take_any_hyperprior)

    @property
    def told(self) -> str:  # type: ignore[override]
        return (
            "" if self.hyperprior is None else "the delay and Doppler profiles of the scenario that it was trained on"
        )

    def learn_statistics(self, scenarios: Sequence[Scenario]) -> None:
        self.hyperprior = (self.hyperprior or Hyperprior()).to(next(self.parameters()))
        self.hyperprior.measure(scenarios)

    def pdr_for_grid(self, pdr_db: float, grid: Grid) -> float:
        return superimposed_pdr_db(pdr_db, grid)

    def default_pdr_db(self, antennas: int, qam: int) -> float:
        """An array lets the pilot be weaker, and a denser constellation needs a stronger one."""
        return self.pdr_db + _PDR_DB[density_of(qam)] - _PDR_DB[0] - round(min(math.log2(antennas), 2))

    def forward(self, observation: Observation) -> Paths:
        narrow, wide = _beams(observation)
        first = self._first_try(observation, narrow)
        again = self._problem(observation, narrow, max(_RESTART_LAYERS, self.layers), None)
        again = replace(again, steps=again.steps + 1, quick=False)
        restarts = 0 if self.net.is_learning else self.retries
        return _paths(observation, first, with_restarts(first, again, wide, restarts))

    def each_estimate(self, observation: Observation) -> Iterator[tuple[Paths, Learned]]:
        narrow, wide = _beams(observation)
        problem = self._first_try(observation, narrow)
        for state, learned in unfold(problem):
            yield _paths(observation, problem, estimate_of(problem, state, wide)), by_name(learned, observation.frames)

    def loop(self, observation: Observation, detector: Detector) -> JointLoop | None:
        """With the decoder in it, the loop has plain constants and no restarts, and its own symbols are detected."""
        if not detector.calls_hardware:
            return None
        narrow, wide = _beams(observation)
        return joint_loop(observation, narrow, wide, self.layers, self._expected(observation))

    def _first_try(self, observation: Observation, beams: Beams) -> Problem:
        if observation.hardware and observation.hardware.compensator.needs_patience:
            return self._problem(observation, beams, 2 * self.layers, None)
        return self._problem(observation, beams, self.layers, self._network(observation))

    def _problem(self, observation: Observation, beams: Beams, budget: int, network: Network | None) -> Problem:
        grid, qam = observation.grid, observation.transmitter.qam
        layers = math.ceil(budget * max(qam.density, 1) * grid.streams**0.5)
        # Plain constants lock onto dense points only after a long drift, and so do any from 256 points up.
        drifts = qam.is_dense and (network is None or (qam.order > DENSEST_USUAL and self.net.has_met("densest")))
        # Plain constants take short steps long before they have converged.
        is_trained = network is not None and bool(self.is_trained()) and not self.net.is_learning
        may_hurry = is_trained and not drifts and not observation.hardware
        has_room = may_hurry and not qam.density  # the points of 4-QAM lie so far apart that rougher steps find them
        # Coupled slots share a step size. Whole taps fade deeper, and so do streams that arrive alike.
        fades_deeply = grid.whole_taps or grid.streams > 1
        for_coupled_slots = 0 if grid.format.slots_apart else int(fades_deeply) if has_room else 2
        return Problem(
            observation.transmitter,
            beams,
            layers,
            gaussian_layers=0 if drifts else layers // LAYERS_PER_GAUSSIAN,
            steps=(4 if drifts else 2) + for_coupled_slots,
            quick=grid.streams <= (2 if has_room else 1) and not qam.is_dense,
            coarse=may_hurry,
            settles=may_hurry,
            refitted=may_hurry and beams.samples.shape[1] < observation.antennas,
            network=network,
            plain=(ON_STREAMS if grid.streams > 1 else {}) | (ON_DENSE_POINTS if drifts else {}),
            expected=self._expected(observation),
            hardware=observation.hardware and copy.copy(observation.hardware),
        )

    def _expected(self, observation: Observation) -> PowerProfiles | None:
        return None if self.hyperprior is None else self.hyperprior(observation.grid)

    def _network(self, observation: Observation) -> Network | None:
        """Weights lose to the plain constants on whole taps, several streams and 256-QAM, unless trained there."""
        regime = Regime.of(observation.transmitter)
        unseen = any(getattr(regime, name) and not self.net.has_met(name) for name in ("streams", "whole_taps"))
        unseen |= observation.grid.streams > max(self.trained_up_to_streams, _MOST_USUAL_STREAMS)
        too_dense = observation.transmitter.qam.order > max(self.trained_up_to_qam, DENSEST_USUAL)
        return None if (unseen and self.hyperprior is None) or (too_dense and not self.net.is_learning) else self.net


def superimposed_pdr_db(pdr_db: float, grid: Grid) -> float:
    """The pilot must outweigh the data on the window's taps, so a smaller frame gives it a larger share.

    So do several streams, each of whose pilots must stand out of the others' data.
    """
    pdr_db += round(2 * _RISE_FOR_STREAMS * math.log2(grid.streams)) / 2
    rise = _SMALL_GRID_RISE * 10 * math.log10(max(USUAL_BINS / grid.size, 1))
    return min(pdr_db + round(2 * rise) / 2, max(pdr_db, _STRONGEST_PDR_DB))


def _take_any_hyperprior(module: UnfoldedEp, state: dict[str, Tensor], prefix: str, *_: object) -> None:
    """Only weights that were trained on a scenario have one."""
    if f"{prefix}hyperprior.profiles" not in state:
        module.hyperprior = None
    elif module.hyperprior is None:
        module.hyperprior = Hyperprior().to(next(module.parameters()))


def _beams(observation: Observation) -> tuple[Beams, Beams | None]:
    """Those that the loop works on, and all beams if those leave any out."""
    narrow, *wide = form_beams(observation, rough_noise=True)
    return narrow, wide[0] if wide else None


def _paths(observation: Observation, problem: Problem, estimate: Estimate) -> Paths:
    paths = problem.window.paths(estimate.channel)
    paths.error = _ABSORBED_ERROR * estimate.error
    heard = observation.hardware and Message(estimate.samples, estimate.noise)
    mean = estimate.mean * (observation.grid.streams <= _MOST_STREAMS_HANDED_ON)
    paths.warm_start = WarmStart(observation, paths, mean, estimate.data, heard)
    return paths
