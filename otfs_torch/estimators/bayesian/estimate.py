"""From a state of the loop to the channel at the antennas."""

from typing import NamedTuple

import torch
from torch import Tensor

from otfs_torch.channel.array import combine
from otfs_torch.estimators.bayesian.channel_update import on_all_beams
from otfs_torch.estimators.bayesian.state import Problem, State
from otfs_torch.phy import cells
from otfs_torch.phy.maths import Message, phasor, power
from otfs_torch.phy.zak import to_spectrum
from otfs_torch.receivers.beams import Beams


class Estimate(NamedTuple):
    """The `channel` in the window's basis and the power of its `error`, both in the samples' unit.

    `mean` and `variance` are the data's message, and `data` is the linear step's last estimate of it.
    `samples` and `noise` are what the hardware's step gave last, or else empty.
    """

    channel: Tensor
    error: Tensor
    mean: Tensor
    variance: Tensor
    data: Tensor
    samples: Tensor
    noise: Tensor


def estimate_of(problem: Problem, state: State, wide: Beams | None = None) -> Estimate:
    """`wide` beams add what the loop's own leave out."""
    window, beams = problem.window, wide or problem.beams
    heard = problem.hardware.last if problem.hardware else Message(*[state.noise[..., :0]] * 2)
    if wide and problem.hardware:
        wide = wide.hearing(heard)
    coefficients = state.coefficients if wide is None else on_all_beams(problem, state, wide)
    mean, variance = state.data
    data = mean if state.solution is None else state.solution[0] - problem.pilot
    if window.grid.streams > 1:
        order = _order_by_pilots(problem, state)
        by_stream = coefficients.flatten(2).unflatten(1, (-1, window.grid.streams))
        coefficients = (order.mT.unsqueeze(1) @ by_stream).reshape_as(coefficients)
        mean, variance, data = combine(order.mH, mean), combine(power(order).mT, variance), combine(order.mH, data)
    error = state.error.flatten() * beams.scale.flatten()
    return Estimate(problem.at_antennas(coefficients, beams), error, mean, variance, data, *heard)


@torch.no_grad()
def _order_by_pilots(problem: Problem, state: State) -> Tensor:
    """`[frames, streams, streams]`: what to multiply the channel by, so that each pilot has the column that it came by.

    The data alone fits as well with two streams swapped, or with one turned by a right angle.
    """
    window, pilots = problem.window, problem.pilot
    data = window.channel(state.coefficients)(problem.transmitter.waveform.to_spectrum(state.soft.mean))
    left = to_spectrum(state.samples - data)
    response = window.response(state.coefficients).unflatten(1, (-1, window.grid.streams))
    shown = cells.times(cells.hermitian(response), left).flatten(2) @ pilots.flatten(1).mH
    turn = phasor((shown.angle() / (torch.pi / 2)).round() * (torch.pi / 2))
    evidence = 2 * (shown * turn.conj()).real - power(response).sum(1).flatten(2) @ power(pilots).flatten(1).mT
    chosen = evidence == evidence.amax(1, keepdim=True)
    one_each = (chosen.sum(2) == 1).all(1)[:, None, None]
    return torch.where(one_each, chosen * turn, torch.eye(len(pilots), dtype=turn.dtype, device=turn.device))
