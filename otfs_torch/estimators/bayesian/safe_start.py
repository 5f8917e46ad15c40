"""For receivers whose own first step fails: the plain layers of `unfolded_ep`, which lean on the pilot least."""

import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.estimators.bayesian.channel_update import from_pilot
from otfs_torch.estimators.bayesian.constants import ON_STREAMS, constants
from otfs_torch.estimators.bayesian.estimate import estimate_of
from otfs_torch.estimators.bayesian.loop import layer, solve
from otfs_torch.estimators.bayesian.state import Problem
from otfs_torch.receivers.beams import Beams, form_beams
from otfs_torch.receivers.observation import Observation

_CONSTELLATION_LAYERS = 8
_GAUSSIAN_LAYERS = 6
_LOWEST_NOISE = 0.005  # of the frame's power: so coarse an estimate only gets less steady with less
_FIRST_NOISE = 0.03  # likewise: a noise level that is learned starts no higher


def safe_start(observation: Observation, use_constellation: bool = False) -> Paths:
    """The likeliest channel with the data taken as Gaussian, and its `error`. It reads the received power too."""
    narrow, *wide = form_beams(observation)
    layers = _GAUSSIAN_LAYERS + (_CONSTELLATION_LAYERS if use_constellation else 0)
    problem = _plain(
        observation, narrow._replace(noise=narrow.noise.clamp_min(_LOWEST_NOISE)), layers, _GAUSSIAN_LAYERS
    )
    estimate = estimate_of(problem, solve(problem), *wide)
    paths = problem.window.paths(estimate.channel)
    paths.error = estimate.error
    return paths


def noise_under_data(observation: Observation) -> Tensor:
    """`[frames]`: σ² from the residual after detection. The observation's own level is taken as its upper limit."""
    beams = form_beams(observation)[0]
    problem = _plain(observation, beams._replace(noise=beams.noise.clamp_max(_FIRST_NOISE)), 20, 3)
    state, most = from_pilot(problem), beams.noise.unsqueeze(1)
    for index in range(problem.layers):
        with_constellation = index >= problem.gaussian_layers
        state, equaliser = layer(problem, state, constants(problem, state, index), with_constellation)
        if with_constellation:
            state = state._replace(noise=torch.minimum((state.noise * equaliser.misfit()).sqrt(), most))
    return state.noise.flatten() * beams.scale.flatten()


def _plain(observation: Observation, beams: Beams, layers: int, gaussian_layers: int) -> Problem:
    plain = ON_STREAMS if observation.grid.streams > 1 else None
    return Problem(observation.transmitter, beams, layers, gaussian_layers, plain=plain)
