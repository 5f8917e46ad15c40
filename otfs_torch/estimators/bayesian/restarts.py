"""When the loop of `unfolded_ep` stops, and how it starts again."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from otfs_torch.estimators.bayesian.channel_update import from_pilot
from otfs_torch.estimators.bayesian.estimate import Estimate, estimate_of
from otfs_torch.estimators.bayesian.loop import solve
from otfs_torch.estimators.bayesian.state import LAYERS_PER_GAUSSIAN, Problem, State
from otfs_torch.phy import cells
from otfs_torch.phy.maths import EMPTY, by_frame, of_frames, total_power
from otfs_torch.phy.zak import to_spectrum
from otfs_torch.receivers.beams import Beams
from otfs_torch.receivers.messages import Message

_CONVERGED = 0.03  # the most of `normalised_residual`
_AGREEING = 0.01  # as a share of that residual: the power between two tries' channels. It grows with each restart
_LOOSENING = 4
_SETTLED = 0.7  # of the largest variance among the streams
_WEAK, _UNSURE = 0.35, 0.1  # a stream's power as a share of the strongest, and its variance
_MOST_REFITS = 3  # for such a stream
_ROUNDING = 1e-6  # of a cell's gram, which is singular with more streams than beams
USUAL_BINS = 1024  # the frame on which the constants were chosen


def with_restarts(first: Problem, again: Problem, wide: Beams | None, restarts: int) -> Estimate:
    """Solve the `first` problem. Frames that have not converged are solved `again`, and keep their surest try."""
    state = solve(first)
    best = estimate_of(first, state, wide)
    if not restarts or best.channel.is_meta:
        return best
    residual, coefficients, last = normalised_residual(first, state), state.coefficients, best.channel
    (frames,) = ((residual > _CONVERGED) | _has_a_drowned_stream(best)).nonzero(as_tuple=True)
    for seed in range(1, restarts + 1):
        if not len(frames):
            break
        # Gaussian layers rescue most frames, and are what leads a few astray.
        gaussian_layers = 0 if seed % 2 else again.layers // LAYERS_PER_GAUSSIAN
        problem, old = replace(again.of(frames), gaussian_layers=gaussian_layers), of_frames(best, frames)
        state = solve(problem, from_pilot(problem, seed, _settled_streams(problem, coefficients[frames], old)))
        new = estimate_of(problem, state, wide and wide.of(frames))

        keep = partial(_with_better, frames, _variance(new) < _variance(old))
        best, coefficients = Estimate(*map(keep, best, new)), keep(coefficients, state.coefficients)
        residual = keep(residual, normalised_residual(problem, state))
        apart = torch.minimum(*(_distance(new.channel, other) for other in (old.channel, last[frames])))
        last = last.index_copy(0, frames, new.channel)
        drowned = _has_a_drowned_stream(best)[frames] & (seed < min(problem.window.grid.streams - 1, _MOST_REFITS))
        frames = frames[drowned | ~_has_ended(problem, residual[frames], apart, seed)]
    return best


def _has_ended(problem: Problem, residual: Tensor, apart: Tensor, seed: int) -> Tensor:
    """The residual is small; or two kinds of restart have ended where an earlier try did, so that it is distortion."""
    unit = problem.transmitter.qam.half_spacing**2
    unit *= min(problem.window.grid.size / USUAL_BINS, 1) ** 3  # on a small frame, wrong tries often agree
    agrees = apart < _AGREEING * _LOOSENING**seed * residual * unit
    return (residual <= _CONVERGED) | (agrees & (seed > 1))


def _has_a_drowned_stream(estimate: Estimate) -> Tensor:
    """`[frames]`. A weak stream that has started from noise leaves no residual, and shows only by its variance.

    Fitting it again helps only where another stream is sure enough to be taken out.
    """
    variance = estimate.variance.flatten(1)
    powers = total_power(estimate.channel, 2).unflatten(1, (-1, variance.shape[1])).sum(1)
    is_drowned = (powers < _WEAK * powers.amax(1, keepdim=True)) & (variance > _UNSURE)
    return is_drowned.any(1) & (variance.amin(1) < _UNSURE)


def _with_better(frames: Tensor, better: Tensor, old: Tensor, new: Tensor) -> Tensor:
    return old.index_copy(0, frames, torch.where(by_frame(better, new), new, old[frames]))


def _distance(channel: Tensor, other: Tensor) -> Tensor:
    return total_power(channel - other, 3) / total_power(channel, 3)


def _variance(estimate: Estimate) -> Tensor:
    return estimate.variance.flatten(1).mean(1).nan_to_num(nan=torch.inf)


def _settled_streams(problem: Problem, coefficients: Tensor, best: Estimate) -> tuple[Tensor, Message]:
    """A weak stream's pilot drowns in a strong one's data. So streams that are surer than the worst go on."""
    variance = best.variance.flatten(1)
    settled, first = (
        (variance < _SETTLED * variance.amax(1, keepdim=True)).view_as(best.variance),
        problem.first_message,
    )
    data = Message(torch.where(settled, best.mean, first.mean), torch.where(settled, best.variance, first.variance))
    return coefficients * problem.window.of_streams(settled, problem.beams.samples.shape[1]), data


@torch.no_grad()
def normalised_residual(problem: Problem, state: State) -> Tensor:
    """`[frames]`: what the channel and the soft symbols leave unexplained beyond the noise, once combined.

    It is relative to the square of half the constellation's spacing, as the weakest stream arrives.
    """
    window, transmitter, streams = problem.window, problem.transmitter, problem.window.grid.streams
    frame = problem.pilot + transmitter.waveform.to_spectrum(state.soft.mean)
    left = to_spectrum(state.samples - window.channel(state.coefficients)(frame))
    response = window.response(state.coefficients).unflatten(1, (-1, streams))
    gram, matched = cells.gram(response), cells.times(cells.hermitian(response), left)
    inverse = cells.inverse(cells.plus_diagonal(gram, EMPTY + _ROUNDING * cells.diagonal(gram)))
    along = (matched.conj() * cells.times(inverse, matched)).real.sum(1) / min(response.shape[1:3])
    weakest = cells.diagonal(gram).mean((2, 3)).amin(1)
    # What the hardware's step counts as noise can hide a wrong channel.
    noise = problem.hardware.heard.noise_var / problem.beams.scale.flatten() if problem.hardware else state.noise
    excess = along.mean((1, 2)) - noise.flatten()
    return (excess / (weakest * transmitter.qam.half_spacing**2)).nan_to_num(nan=torch.inf)
