"""A Bayesian channel estimate inside expectation propagation, unfolded into layers with learned constants."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.channel.scenario import Scenario
from otfs_torch.estimators.base import Estimator
from otfs_torch.estimators.bayesian.constants import Constants, Tuner
from otfs_torch.estimators.bayesian.hyperprior import Hyperprior
from otfs_torch.estimators.bayesian.layers import FEATURES, BlindFit, Schedule
from otfs_torch.estimators.bayesian.prior import Expected
from otfs_torch.estimators.bayesian.retries import DENSE_STEPS, USUAL_BINS, BestTry
from otfs_torch.estimators.networks import correction_net
from otfs_torch.inputs import values
from otfs_torch.phy.grid import Grid
from otfs_torch.receivers.beams import Beams, form_beams
from otfs_torch.receivers.observation import Observation

_PDR_DB = {2: -11.5, 4: -11.5, 16: -9.5, 64: -6.0, 256: -4.5}  # on one antenna
_DEPTH = {2: 1, 4: 1, 16: 1, 64: 2, 256: 3}  # a denser constellation takes longer to lock onto
_ON_LARGE_ARRAYS = 0.625  # of the layers
_ON_WHOLE_TAPS = 2
_SMALL_GRID_RISE = 1.2  # dB of PDR for each dB that a frame is smaller
_RISE_FOR_STREAMS = 1.0  # dB of PDR for twice the streams
_STRONGEST_PDR_DB = 0.0
_LAYERS_PER_GAUSSIAN = 6
_ABSORBED_ERROR = 2  # the symbols have absorbed about as much again as the fit's own error
_DENSEST_TUNED = 64  # the QAM order that constants from lower ones still serve
_FURTHEST_MOVE = 3  # of the network's outputs
_STEEPEST_FRAME = 4.0  # dB of a frame's NMSE for a unit of one layer's outputs


class UnfoldedEp(Estimator):
    """A superimposed pilot on any array and channel: it needs no guard, no angles and no array geometry.

    With the data Gaussian about EP's extrinsic mean m with variance v, it maximises over H the posterior of
    y ~ CN(H·(pilot + m), v·H·Hᴴ + σ²·I), under a sparse prior on the delays and Dopplers of the search window.

    Each layer takes one round of expectation propagation, one step of Fisher scoring on the channel, and one of
    sparse Bayesian learning on the channel's prior. One small network sets every layer's steps, dampings and priors
    from what the frame shows so far. Untrained, they are plain constants. Trained on a scenario, it also keeps that
    scenario's delay and Doppler profiles as a hyperprior.

    Args:
        layers: up to 16-QAM. 64-QAM takes twice as many, and 256-QAM three times. Over six antennas take 5/8,
            whole taps twice as many, and S streams √S times as many.
        retries: how often a frame that has not converged is tried again, from another start and with more layers.
            Two tries in three have the plain constants, which are slower and safer. Training makes no retries.
    """

    pilot = "spread"
    pdr_db = _PDR_DB[4]
    detector = dense_detector = "ep"
    weakest_pilot = 12.0
    alternative = "sbl"
    uses_prior = any_array = handles_streams = True
    free_options = ("layers", "retries")

    def __init__(self, layers: int = 8, retries: int = 6) -> None:
        super().__init__()
        self.layers, self.retries = values.whole(1, 1000)(layers), values.whole(0, 100)(retries)
        self.net = correction_net(FEATURES, 64, len(Constants._fields))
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
        """The pilot must outweigh the data on the window's taps, so a smaller frame gives it a larger share.

        So do several streams, each of whose pilots must stand out of the others' data.
        """
        pdr_db += round(2 * _RISE_FOR_STREAMS * math.log2(grid.streams)) / 2
        rise = _SMALL_GRID_RISE * 10 * math.log10(max(USUAL_BINS / grid.size, 1))
        return min(pdr_db + round(2 * rise) / 2, max(pdr_db, _STRONGEST_PDR_DB))

    def default_pdr_db(self, antennas: int, qam: int) -> float:
        """An array lets the pilot be weaker, and a denser constellation needs a stronger one."""
        return self.pdr_db + _PDR_DB[qam] - _PDR_DB[4] - round(min(math.log2(antennas), 2))

    def forward(self, observation: Observation) -> Paths:
        transmitter, beams = observation.transmitter, form_beams(observation)
        depth = _DEPTH[transmitter.qam.order]
        layers = math.ceil(self.layers * depth * (_ON_LARGE_ARRAYS if len(beams) > 1 else 1))
        layers *= _ON_WHOLE_TAPS if observation.grid.whole_taps else 1
        layers = math.ceil(layers * observation.grid.streams**0.5)
        tuner, quick = self._tuner(observation), _may_be_quick(observation)
        sturdy = quick and transmitter.qam.order <= 4  # its first try converges on coupled slots with no more steps
        steps = Schedule._field_defaults["equaliser_steps"] + (0 if sturdy else _coupling_steps(observation))
        schedule = Schedule(layers, layers // _LAYERS_PER_GAUSSIAN, steps, quick=quick)
        if self._needs_dense_constants(observation):
            schedule = Schedule(layers, 0, DENSE_STEPS + _coupling_steps(observation), dense=True)
        fit = BlindFit(transmitter, beams[0], schedule, tuner, self._expected(observation))
        best = BestTry(fit, beams[1:])
        if self.retries and not (self.training and torch.is_grad_enabled()) and not best.error.is_meta:
            best.retry(self.retries, partial(self._fit_again, observation))
        paths = fit.window.paths(best.coefficients)
        paths.error = _ABSORBED_ERROR * best.error.flatten() * beams[0].scale.flatten()
        return paths

    def _fit_again(self, observation: Observation, beams: Beams, schedule: Schedule, learned: bool) -> BlindFit:
        schedule = schedule._replace(
            layers=schedule.layers * _DEPTH[observation.transmitter.qam.order],
            equaliser_steps=schedule.equaliser_steps + _coupling_steps(observation),
            quick=_may_be_quick(observation),
        )
        tuner = self._tuner(observation) if learned else None
        return BlindFit(observation.transmitter, beams, schedule, tuner, self._expected(observation))

    def _expected(self, observation: Observation) -> Expected | None:
        return None if self.hyperprior is None else self.hyperprior(observation.grid)

    def _tuner(self, observation: Observation) -> Tuner | None:
        """Constants that were not trained for it lose to plain ones on whole taps, several streams and 256-QAM."""
        grid = observation.grid
        unseen = (grid.whole_taps or grid.streams > 1) and self.hyperprior is None
        unseen |= observation.transmitter.qam.order > max(self.trained_up_to_qam, _DENSEST_TUNED)
        return None if unseen and not (self.training and torch.is_grad_enabled()) else self._tune

    def _needs_dense_constants(self, observation: Observation) -> bool:
        return observation.transmitter.qam.order >= 64 and self._tuner(observation) is None

    def _tune(self, features: Tensor) -> Tensor:
        moves = _FURTHEST_MOVE * torch.tanh(self.net(features) / _FURTHEST_MOVE)
        if self.training and moves.requires_grad:
            moves.register_hook(_clip_each_frame)
        return moves


def _take_any_hyperprior(module: UnfoldedEp, state: dict[str, Tensor], prefix: str, *_: object) -> None:
    """Only weights that were trained on a scenario have one."""
    if f"{prefix}hyperprior.profiles" not in state:
        module.hyperprior = None
    elif module.hyperprior is None:
        module.hyperprior = Hyperprior().to(next(module.parameters()))


def _may_be_quick(observation: Observation) -> bool:
    """Denser constellations lose by `Schedule.quick`, and so does a weak one of several streams."""
    return observation.transmitter.qam.order <= 16 and observation.grid.streams == 1


def _coupling_steps(observation: Observation) -> int:
    """More conjugate gradients for coupled slots, which share a step size. With too few, a fit that moves diverges."""
    return 0 if observation.grid.format.slots_apart else 2


def _clip_each_frame(gradient: Tensor) -> Tensor:
    """A frame on the edge of converging has a gradient thousands of times the others', and would rule the step."""
    gradient = gradient.nan_to_num(0, 0, 0)
    return gradient / (gradient.norm(dim=1, keepdim=True) * (len(gradient) / _STEEPEST_FRAME)).clamp_min(1)
