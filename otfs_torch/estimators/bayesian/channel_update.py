"""The channel's steps in the loop of `unfolded_ep`. The numbers are those of docs/unfolded_ep.md."""

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel.array import combine
from otfs_torch.estimators.bayesian.constants import Constants, constants
from otfs_torch.estimators.bayesian.fisher import SCORING_STEPS, Information, StreamInformation, scoring_step
from otfs_torch.estimators.bayesian.prior import fitted_prior, flat_profiles, limits_of, prior_of
from otfs_torch.estimators.bayesian.state import Problem, State
from otfs_torch.phy.maths import EMPTY, identity, power, total_power
from otfs_torch.receivers.beams import Beams
from otfs_torch.receivers.detectors.core.brief_equaliser import BriefEqualiser
from otfs_torch.receivers.messages import Message

_RESTART_ERROR = 1.7  # standard deviations of the first estimate
_LEAKED = 0.1  # of the data, into the cells of a scattered pilot
_QUICK_SCORING_STEPS = 2
_STRIDES, _CELLS_A_DELAY = (2, 3, 4), 1.75  # with fewer cells for each delay of the basis, steps go astray
_FURTHEST_STEP = 2.0  # its power, over that of the estimate's error
_LEFT_OVER = 0.1  # the most of the data's variance that counts as noise on the beams that were left out
_OWN_LEAKAGE = 0.5  # the share that counts as noise, of what a correlation spreads from each coefficient to the others
_LAST_STEP = 0.6  # toward the least-squares fit, once the data is sure
_FLAT_SHARE = 0.03  # of those beams' profiles
# See `fitted_prior`. On many beams, eigenvectors are most of the cost.
_AT_THE_START, _AT_A_ROUGH_START, _ON_ALL_BEAMS = (1, 1, 1), (0, 0, 1), (0, 2, 0)


def from_pilot(problem: Problem, seed: int = 0, known: tuple[Tensor, Message] | None = None) -> State:
    """(1) The first estimate, with the data as noise. A `seed` adds a fixed error, which gives another start.

    What is `known` already, as coefficients and a message, is taken out of the samples first.
    """
    window, beams, first = problem.window, problem.beams, problem.first_message
    start, data = known or (beams.samples.new_zeros(1, 1, 1, 1), first)
    frame, limits = problem.pilot + data.mean, limits_of(window, problem.strengths)
    left = beams._replace(samples=beams.samples - window.channel(start)(frame)) if known else beams
    unexplained = window.of_beams(left.strengths(problem.transmitter.symbol_energy)[1])
    energy = window.of_streams(total_power(frame, 2), beams.samples.shape[1])
    measured = start + window.project(left.samples[None], frame[None]) / energy
    exposed = 1 if problem.transmitter.waveform.data_cells is None else _LEAKED
    spread = (unexplained * exposed * first.variance.mean(1, keepdim=True) + problem.noise) / energy
    if seed:
        real, imaginary = np.random.RandomState(seed).standard_normal((2, *measured.shape[1:]))
        measured = (
            measured + torch.from_numpy(real + 1j * imaginary).to(measured) * (spread / 2).sqrt() * _RESTART_ERROR
        )

    learned, noise = constants(problem, None, -1), problem.noise
    profiles = flat_profiles(window, unexplained / window.grid.streams + total_power(start, 2)[..., None, None])
    sharing = _AT_A_ROUGH_START if problem.refitted else _AT_THE_START
    prior = fitted_prior(window, profiles, measured, spread, learned.learning(problem.expected), limits, sharing)
    coefficients, rank = prior.shrink(measured, spread), min(beams.samples.shape[1], window.grid.streams)
    error = prior.error(spread).sum(1, keepdim=True) / rank * learned.error
    at_rest, unknown = torch.zeros_like(coefficients), torch.ones_like(noise)
    no_symbols = Message(torch.zeros_like(first.mean), first.variance)
    return State(
        beams.samples, noise, coefficients, at_rest, prior, error, data, no_symbols, None, unknown, unknown, unknown
    )


def channel_step(
    problem: Problem, state: State, equaliser: BriefEqualiser, learned: Constants, new_basis: bool = True
) -> State:
    """One step of Fisher scoring on the channel, and one of sparse Bayesian learning on its prior.

    Unless it takes a `new_basis`, the prior keeps its eigenvectors.
    """
    window, prior = problem.window, state.prior
    score, information = likelihood(problem, state, equaliser, learned)  # (6)

    current = prior.into(state.coefficients)
    steps = _QUICK_SCORING_STEPS if problem.quick else SCORING_STEPS
    step, measured = scoring_step(prior, information, current, prior.into(score), learned.likelihood, steps)  # (7)
    change = prior.out_of(step) * learned.step + state.change * (learned.momentum - 1)
    if window.grid.streams > 1:  # a deep fade can make a step overshoot
        reach = state.error * (_FURTHEST_STEP * window.grid.streams)
        change = change * (total_power(change, 3).view_as(reach) / reach).clamp_min(1).rsqrt()

    learning, limits = learned.learning(problem.expected), limits_of(window, problem.strengths)
    profiles = prior.learn(measured, information.noise(), learning, limits)  # (8)
    error = information.disturbance(prior.error(information.noise())) * learned.error
    return state._replace(
        coefficients=state.coefficients + change,
        change=change,
        prior=prior_of(window, profiles) if new_basis else prior.of(profiles),
        error=(state.error * error + EMPTY**2).sqrt(),  # (9)
        solution=equaliser.solution,
        moved=total_power(change.detach(), 3).view_as(state.error),
    )


def likelihood(
    problem: Problem, state: State, equaliser: BriefEqualiser, learned: Constants
) -> tuple[Tensor, Information]:
    """(6) The score g and the Fisher information J of the channel, with the data Gaussian about the message."""
    window, (mean, variance) = problem.window, state.data
    # Weighed by strength, a weak stream's variance does not blur a strong one.
    strength = state.prior.strength.detach().unflatten(1, (-1, window.grid.streams)).sum(1)
    received = (variance * strength).sum(1, keepdim=True) / strength.sum(1, keepdim=True)
    level = state.noise + learned.fit_inflation * state.error + learned.variance_inflation * received
    frame = Message(problem.pilot + mean, variance * learned.data_variance ** (1 - variance.detach()))
    equaliser.steps = problem.steps - 1 if problem.quick else problem.steps
    equaliser(frame, level)
    frame = Message(frame.mean, frame.variance * problem.data_cells)

    response, weights = window.response(state.coefficients), (learned.phase_information, learned.power_information)
    if window.grid.streams > 1:
        information: Information = StreamInformation(response, frame, level, weights, _stride(problem))
    else:
        information = Information(response, equaliser.channel.strength, frame, level, weights)

    arrived, estimate = equaliser.arrived, equaliser.solution[:1]
    residual = (state.samples - arrived[:1]) * (1 / level)
    if problem.probed:  # the probe q stands for the posterior covariance: S ≈ S·q·qᴴ
        score = window.project(torch.cat([residual, -arrived[1:]]), torch.cat([estimate, equaliser.probes]))
    else:
        score = window.project(residual, estimate) - window.correlate(information.wiener)
    return score, information


def _stride(problem: Problem) -> int:
    """The subcarriers that share one Fisher information. The score keeps them all, so the solution stays the same."""
    if not problem.coarse or problem.transmitter.waveform.data_cells is not None:
        return 1
    delays, subcarriers = problem.window.by_subcarrier.shape
    fitting = (x for x in _STRIDES if subcarriers % x == 0 and subcarriers / x >= _CELLS_A_DELAY * delays)
    return max(fitting, default=1)


def on_all_beams(problem: Problem, state: State, wide: Beams) -> Tensor:
    """The coefficients on the `wide` beams. What the loop's beams leave out is fitted to the frame as it stands."""
    window, onto = problem.window, wide.vectors.mH @ problem.beams.vectors
    frame = problem.pilot + state.data.mean if state.solution is None else state.solution[0]
    energy, doubt = total_power(frame, 2) + 1, state.data.variance.mean(1, keepdim=True)
    # The prior has shrunk the loop's coefficients, and is about to shrink them again.
    left = window.project((state.samples - window.channel(state.coefficients)(frame))[None], frame[None])
    step = _LAST_STEP * (1 - doubt).clamp_min(0).square() / window.of_streams(energy, state.samples.shape[1])
    energy = window.of_streams(energy, wide.samples.shape[1])
    outside, onto = window.on_links(identity(wide.vectors) - onto @ onto.mH), window.on_links(onto)
    rest = combine(outside, window.project(wide.samples[None], frame[None])) * (1 / energy)
    measured = rest + combine(onto, state.coefficients + left * step)
    limits = limits_of(window, wide.strengths(problem.transmitter.symbol_energy))
    leaked = total_power(rest.detach(), 2)[..., None, None] * (_OWN_LEAKAGE / window.grid.size)
    noise = (state.noise + limits[1] * doubt.clamp_max(_LEFT_OVER)) / energy + leaked

    strength, *shares = narrow = state.prior.profiles
    weights = power(onto) * strength.squeeze(3).mT + EMPTY
    weights = weights / weights.sum(2, keepdim=True)
    shares = [(1 - _FLAT_SHARE) * weights @ x + _FLAT_SHARE / x.shape[-1] for x in shares]
    profiles = type(narrow)(limits[1] / window.grid.streams, *shares)
    learning = constants(problem, state, problem.layers).learning(problem.expected)
    return fitted_prior(window, profiles, measured, noise, learning, limits, _ON_ALL_BEAMS).shrink(measured, noise)
