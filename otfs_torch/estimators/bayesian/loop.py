"""The loop of `unfolded_ep`. The numbers are those of the equations in docs/unfolded_ep.md."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from otfs_torch.estimators.bayesian.channel_update import channel_step, from_pilot
from otfs_torch.estimators.bayesian.constants import NOISY, Constants, constants
from otfs_torch.estimators.bayesian.state import Problem, State
from otfs_torch.phy.maths import blend, of_frames, pooled, power, total_power
from otfs_torch.receivers.compensation import Belief
from otfs_torch.receivers.detectors.core.brief_equaliser import BriefEqualiser
from otfs_torch.receivers.layers import last
from otfs_torch.receivers.messages import Message, damped, extrinsic, symbol_posterior

# A layer's squared change of all of a frame's soft symbols, in squared half spacings; and the power of its channel's
# step, over that of the error.
_STILL_SYMBOLS, _STILL_CHANNEL = 4.0, 0.15
# Where the channel is refitted: the same for each symbol, and over the noise, since the error lags behind quick steps.
_NEARLY_STILL_SYMBOL, _NEARLY_STILL_CHANNEL = 0.04, 2.5
_ONSAGER_RANGE = 1e-4, 0.98  # keeps the extrinsic variance positive and finite


def unfold(problem: Problem, start: State | None = None) -> Iterator[tuple[State, Constants]]:
    """The start, by default from the pilot, and the state after each layer, with the constants that made it."""
    state = start or from_pilot(problem)  # (1)
    yield state, constants(problem, None, -1)
    frames = None  # the indices of those that have not settled; all, while it is None
    for index in range(problem.layers):
        learned, is_last = constants(problem, state, index), index == problem.layers - 1
        new_basis = not (problem.settles and is_last) and not (problem.refitted and index % 2 == 0)
        kind, old = (index >= problem.gaussian_layers, new_basis), state
        if frames is None or is_last:
            state = layer(problem, state, learned, *kind)[0]
        elif len(frames):
            own = of_frames(learned, frames) if problem.network else learned
            state = state.with_frames(frames, layer(problem.of(frames), state.of(frames), own, *kind)[0])
        if problem.settles and problem.gaussian_layers < index < problem.layers - 2 and not state.noise.is_meta:
            frames = _unsettled(problem, old, state)
        yield state, learned


def _unsettled(problem: Problem, old: State, new: State) -> Tensor | None:
    """The indices of the frames that a layer has still moved, or `None` for all. It waits for the device."""
    if problem.refitted:
        symbols, channel = _NEARLY_STILL_SYMBOL * problem.window.grid.size, _NEARLY_STILL_CHANNEL * new.noise
    else:
        symbols, channel = _STILL_SYMBOLS, _STILL_CHANNEL * new.error
    symbols_moved = total_power(new.soft.mean - old.soft.mean, 3) > symbols * problem.transmitter.qam.half_spacing**2
    (frames,) = (symbols_moved | (new.moved > channel).flatten()).nonzero(as_tuple=True)
    return None if len(frames) == len(symbols_moved) else frames


def solve(problem: Problem, start: State | None = None) -> State:
    """The state after the last layer."""
    return last(unfold(problem, start))[0]


def layer(
    problem: Problem, state: State, learned: Constants, with_constellation: bool, new_basis: bool = True
) -> tuple[State, BriefEqualiser]:
    """One round of expectation propagation and one update of the channel. Also the equaliser that both used."""
    equaliser = problem.equaliser(state)
    state = hardware_step(problem, state, equaliser)
    if with_constellation:
        state = constellation_step(
            problem, state, linear_step(problem, state, equaliser, learned), learned, problem.beams.odds
        )
    return channel_step(problem, state, equaliser, learned, new_basis), equaliser


def hardware_step(problem: Problem, state: State, equaliser: BriefEqualiser) -> State:
    """y and σ² as an ideal radio would have them, by what the channel and the data predict."""
    if problem.hardware is None:
        return state
    beams, paths = problem.beams, partial(problem.paths, state.coefficients)
    predicted = equaliser.prediction(
        Message(problem.pilot + state.data.mean, state.data.variance), state.noise + state.error
    )
    belief = Belief.of(
        problem.transmitter, equaliser.channel, beams.vectors * beams.scale.sqrt(), paths, state.soft, predicted
    )
    beams = beams.hearing(problem.hardware(belief))
    equaliser.hear(beams.samples)
    return state._replace(samples=beams.samples, noise=beams.noise.unsqueeze(1))


def linear_step(problem: Problem, state: State, equaliser: BriefEqualiser, learned: Constants) -> Message:
    """(2) z and τ: the extrinsic LMMSE estimate of the data, on the symbols' grid."""
    frame = Message(problem.pilot + state.data.mean, state.data.variance)
    seen = equaliser(frame, state.noise + learned.symbol_inflation * state.error)
    return Message(problem.transmitter.waveform.data_of(seen.mean - problem.pilot), seen.variance)


def constellation_step(
    problem: Problem, state: State, linear: Message, learned: Constants, odds: Tensor | None
) -> State:
    """What the constellation, under any `odds` from the decoder, adds to the `linear` step's estimate."""
    transmitter, first, share = problem.transmitter, problem.first_message, problem.transmitter.waveform.data_share
    with torch.no_grad():
        posterior = symbol_posterior(transmitter, linear, odds)
        scatter = pooled(posterior.variance + power(posterior.mean - linear.mean)) / share
    variance = torch.maximum(linear.variance, scatter) * learned.symbol_noise
    seen = Message(linear.mean * learned.symbol_gain ** (variance.detach() / NOISY).clamp_max(1), variance)
    posterior = symbol_posterior(transmitter, seen, odds)  # (3)

    onsager = (pooled(posterior.variance) / share / variance * learned.onsager).clamp(*_ONSAGER_RANGE)
    mean, variance = extrinsic(seen, posterior.mean, onsager)  # (4)
    trust = (first.variance / variance).clamp_max(1) * learned.mean_scale ** variance.detach().clamp_max(1)
    fresh = Message(blend(first.mean, transmitter.waveform.to_spectrum(mean), trust), variance.minimum(first.variance))

    data = damped(state.data, fresh, learned.mean_step, learned.variance_odds / (1 + learned.variance_odds))  # (5)
    return state._replace(data=data, soft=posterior, scatter=scatter, predicted=linear.variance.detach())
