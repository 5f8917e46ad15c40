"""The constants of one layer of `unfolded_ep`, and the features from which a hypernetwork sets them."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from otfs_torch.estimators.bayesian.prior import Learning, PowerProfiles
from otfs_torch.estimators.bayesian.state import Problem, State
from otfs_torch.phy.maths import EMPTY, sent_to
from otfs_torch.phy.transmitter import Transmitter

FEATURES = 14  # of the state, the constellation and the layer; the `Regime` follows them
DENSEST_USUAL = 64  # the QAM order that constants from lower ones still serve
NOISY = 0.1  # the variance from which a factor on the equalised symbols acts in full
_FEATURE_RANGE = 2e-3, 50


class Constants(NamedTuple):
    """Each is `[frames, 1, 1, 1]`.

    `PLAIN` gives the classical algorithm's, and a network's outputs move them.

    Attributes:
        symbol_inflation, fit_inflation: how many times the estimate's error is added to the noise, in each step.
        variance_inflation: the share of the data's variance that is added too, lest deep fades rule the fit.
        symbol_noise, mean_scale, data_variance, error: factors on what the step itself works out.
        symbol_gain, onsager: factors on the equalised symbols, and on the part of them that a message leaves out.
        mean_step, variance_odds: how far a new message replaces the old.
        phase_information, power_information: factors on the Fisher information of the channel's phase and magnitude.
            Under 1, they lengthen that part of the step.
        likelihood: its weight against the prior.
        step, momentum: of the channel; the momentum is less 1.
        rate, noise, floor, pooling: see `Learning`.
    """

    symbol_inflation: Tensor
    fit_inflation: Tensor
    variance_inflation: Tensor
    symbol_noise: Tensor
    mean_scale: Tensor
    data_variance: Tensor
    error: Tensor
    symbol_gain: Tensor
    onsager: Tensor
    mean_step: Tensor
    variance_odds: Tensor
    phase_information: Tensor
    power_information: Tensor
    likelihood: Tensor
    step: Tensor
    momentum: Tensor
    rate: Tensor
    noise: Tensor
    floor: Tensor
    pooling: Tensor

    def learning(self, expected: PowerProfiles | None = None) -> Learning:
        """Those of the prior, with its hyperprior."""
        return Learning(self.rate, self.noise, self.floor, self.pooling, expected)


class Regime(NamedTuple):
    """What sets a link apart for the network. Each is zero in the usual case; `streams` is log₂ of their number."""

    streams: float
    whole_taps: float
    coupled_slots: float
    densest: float

    @classmethod
    def of(cls, transmitter: Transmitter) -> "Regime":
        """That of a link."""
        grid = transmitter.grid
        flags = grid.whole_taps, not grid.format.slots_apart, transmitter.qam.order > DENSEST_USUAL
        return cls(math.log2(grid.streams), *map(float, flags))


# Each constant's plain value, and how far a network's output of 1 moves its logarithm.
PLAIN = {
    **dict.fromkeys(("symbol_inflation", "fit_inflation"), (1.5, 1.0)),
    **dict.fromkeys(("symbol_noise", "mean_scale", "data_variance"), (1.0, 0.4)),
    **dict.fromkeys(("phase_information", "power_information", "likelihood"), (1.0, 0.5)),
    **{"symbol_gain": (1.0, 0.05), "onsager": (1.0, 0.1), "mean_step": (0.8, 0.25), "variance_odds": (4.0, 1.0)},
    **{"variance_inflation": (0.03, 1.0), "error": (1.0, 1.0), "step": (0.85, 0.25), "momentum": (1.0, 0.2)},
    **{"rate": (0.8, 0.3), "noise": (1.3, 0.7), "floor": (0.1, 1.0), "pooling": (3.0, 1.0)},
}
# Several streams lock more slowly under so much inflation, and have the antennas to do without it.
ON_STREAMS = {
    **{"symbol_inflation": 0.3, "fit_inflation": 1.0, "variance_inflation": 0.015, "mean_step": 0.95},
    **{"data_variance": 0.8, "noise": 1.0, "momentum": 1.4},
}
# A dense constellation locks only after a long drift. Momentum speeds that up, and an eager prior ends it.
ON_DENSE_POINTS = {
    **{"symbol_inflation": 0.4, "fit_inflation": 1.0, "variance_inflation": 0.01, "symbol_noise": 1.1},
    **{"momentum": 1.55, "rate": 0.4, "floor": 0.2},
}
# The decoder pulls the symbols in long before their constellation alone would.
WITH_THE_DECODER = {
    **{"symbol_inflation": 0.5, "fit_inflation": 0.7, "variance_inflation": 0.01, "mean_step": 0.95},
    **{"floor": 0.05, "momentum": 1.3},
}
# A pilot on cells of its own leaves a smaller error, and streams that share a beam make the symbols' noise uneven.
WITH_THE_DECODER_ON_STREAMS = WITH_THE_DECODER | {
    **{"symbol_inflation": 0.3, "fit_inflation": 0.5, "variance_inflation": 0.002, "symbol_noise": 1.15}
}


def plain_constants(like: Tensor, changes: Mapping[str, float] | None = None) -> Constants:
    """Those of the classical algorithm, with any `changes`."""
    values = [(changes or {}).get(name, PLAIN[name][0]) for name in Constants._fields]
    return Constants(*sent_to(values, like).view(-1, 1, 1, 1, 1))


def constants(problem: Problem, state: State | None, index: int) -> Constants:
    """Layer −1 is the start from the pilot, and the one after the last is the step to all beams."""
    plain = plain_constants(problem.noise, problem.plain)
    if problem.network is None:
        return plain
    reach = sent_to([PLAIN[name][1] for name in Constants._fields], problem.noise)
    factors = (problem.network(_features(problem, state, index)) * reach).exp()
    return Constants(*(torch.stack(plain) * factors.T[..., None, None, None]))


@torch.no_grad()
def _features(problem: Problem, state: State | None, index: int) -> Tensor:
    """`[frames, FEATURES + len(Regime)]`: free of the samples' scale, and clamped to the range that training covers."""
    qam, streams, strengths = problem.transmitter.qam, problem.window.grid.streams, problem.strengths[1]
    signal = strengths.sum(1, keepdim=True)
    noise, variance = problem.noise, problem.first_message.variance.mean(1, keepdim=True)
    error = scatter = predicted = moved = torch.ones_like(signal)
    if state is not None:
        shown = state.noise, state.data.variance, state.error, state.scatter, state.predicted, state.moved
        noise, variance, error, scatter, predicted, moved = (x.mean(1, keepdim=True) for x in shown)
    margin = signal * (qam.half_spacing / streams) ** 2
    ratios = (
        noise / margin,
        error / margin,
        variance / NOISY,
        scatter / qam.half_spacing**2,
        (scatter / predicted).square(),
        moved / (error + EMPTY),
        (strengths / signal).square().sum(1, keepdim=True).reciprocal() / streams,
        torch.full_like(signal, problem.transmitter.pilot_energy / problem.window.size / streams),
    )
    stages = index < 0, index < problem.gaussian_layers, index == problem.layers - 1, index == problem.layers
    settings = 2 * index / problem.layers - 1, max(qam.bits_per_symbol, 2) / 2 - 2, *map(float, stages)
    columns = torch.stack(ratios, 1).flatten(1).clamp(*_FEATURE_RANGE).log() / 2
    return torch.cat(
        [columns, sent_to([*settings, *Regime.of(problem.transmitter)], columns).expand(len(columns), -1)], 1
    )
