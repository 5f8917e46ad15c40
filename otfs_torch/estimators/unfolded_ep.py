"""A Bayesian channel estimate inside expectation propagation, unfolded into layers with learned constants."""

import math

import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.estimators.base import Estimator
from otfs_torch.estimators.parts.beams import Beams, form_beams
from otfs_torch.estimators.parts.blind import FEATURES, BlindFit, Schedule
from otfs_torch.estimators.parts.networks import correction_net
from otfs_torch.estimators.parts.tuning import Constants
from otfs_torch.frontend.observation import Observation
from otfs_torch.inputs import values

_PDR_DB = {4: -11.5, 16: -9.5, 64: -6.0, 256: -4.5}  # on one antenna
_DEPTH = {4: 1, 16: 1, 64: 2, 256: 3}  # a denser constellation takes longer to lock onto
_ON_LARGE_ARRAYS = 0.625  # of the layers
_UNCONVERGED = 0.03
_STEEPEST_FRAME = 4.0  # dB of a frame's NMSE for a unit of one layer's outputs


class UnfoldedEp(Estimator):
    """A superimposed pilot on any array and channel: it needs no guard, no angles and no array geometry.

    With the data Gaussian about EP's extrinsic mean m with variance v, it maximises over H the posterior of
    y ~ CN(H·(pilot + m), v·H·Hᴴ + σ²·I), under a sparse prior on the delays and Dopplers of the search window.

    Each layer takes one round of expectation propagation, one step of Fisher scoring on the channel, and one of
    sparse Bayesian learning on the channel's prior. One small network sets every layer's steps, dampings and priors
    from what the frame shows so far. Untrained, they are plain constants.

    Args:
        layers: up to 16-QAM. 64-QAM takes twice as many, and 256-QAM three times. Over six antennas take 5/8.
        retries: how often a frame that has not converged is tried again, from another start and with more layers.
            Two tries in three have the plain constants, which are slower and safer. Training makes no retries.
    """

    pilot = "spread"
    pdr_db = _PDR_DB[4]
    detector = dense_detector = "ep"
    weakest_pilot = 12.0
    uses_prior = any_array = True
    free_options = ("layers", "retries")

    def __init__(self, layers: int = 8, retries: int = 6) -> None:
        super().__init__()
        self.layers, self.retries = values.whole(1, 1000)(layers), values.whole(0, 100)(retries)
        self.net = correction_net(FEATURES, 64, len(Constants._fields))

    def default_pdr_db(self, antennas: int, qam: int) -> float:
        """An array lets the pilot be weaker, and a denser constellation needs a stronger one."""
        return self.pdr_db + _PDR_DB[qam] - _PDR_DB[4] - round(min(math.log2(antennas), 2))

    def forward(self, observation: Observation) -> Paths:
        transmitter, beams = observation.transmitter, form_beams(observation)
        depth = _DEPTH[transmitter.qam.order]
        layers = math.ceil(self.layers * depth * (_ON_LARGE_ARRAYS if len(beams) > 1 else 1))
        steps = Schedule._field_defaults["equaliser_steps"] + _coupling_steps(observation) * (depth > 1)
        fit = BlindFit(transmitter, beams[0], Schedule(layers, layers // 6, steps), self._tune)
        coefficients, error = fit.on_antennas(*beams[1:]), fit.error
        if self.retries and not (self.training and torch.is_grad_enabled()) and not error.is_meta:
            coefficients, error = self._retry(observation, beams, fit.misfit(), coefficients, error)
        paths = fit.window.paths(coefficients)
        paths.error = (2 * error * beams[0].scale).flatten()  # the symbols have absorbed about as much again
        return paths

    def _retry(
        self, observation: Observation, beams: list[Beams], misfit: Tensor, coefficients: Tensor, error: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Each frame keeps the try that explains its samples best."""
        depth = _DEPTH[observation.transmitter.qam.order]
        # The Gaussian layers rescue most frames, and are what leads a few astray.
        tries = (
            (Schedule(16 * depth, 2), self._tune),
            (Schedule(24 * depth, 0, 3), None),
            (Schedule(20 * depth, 4, 3), None),
        )
        for attempt in range(self.retries):
            (frames,) = (misfit > _UNCONVERGED).nonzero(as_tuple=True)
            if not len(frames):
                break
            narrow, *wide = (part.of(frames) for part in beams)
            schedule, tuner = tries[attempt % len(tries)]
            steps = schedule.equaliser_steps + _coupling_steps(observation)
            schedule = schedule._replace(equaliser_steps=steps, nudge=attempt + 1)
            fit = BlindFit(observation.transmitter, narrow, schedule, tuner)
            fresh = fit.misfit()
            better = fresh < misfit[frames]
            misfit, coefficients, error = (
                old.index_copy(0, frames[better], new[better])
                for old, new in ((misfit, fresh), (coefficients, fit.on_antennas(*wide)), (error, fit.error))
            )
        return coefficients, error

    def _tune(self, features: Tensor) -> Tensor:
        moves = 3 * torch.tanh(self.net(features) / 3)
        if self.training and moves.requires_grad:
            moves.register_hook(_clip_each_frame)
        return moves


def _coupling_steps(observation: Observation) -> int:
    """More conjugate gradients for coupled slots, which share a step size. With too few, a fit that moves diverges."""
    return 0 if observation.grid.format.slots_apart else 2


def _clip_each_frame(gradient: Tensor) -> Tensor:
    """A frame on the edge of converging has a gradient thousands of times the others', and would rule the step."""
    gradient = gradient.nan_to_num(0, 0, 0)
    return gradient / (gradient.norm(dim=1, keepdim=True) * (len(gradient) / _STEEPEST_FRAME)).clamp_min(1)
