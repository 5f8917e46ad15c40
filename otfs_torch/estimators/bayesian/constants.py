"""The constants of one layer of `unfolded_ep`."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from torch import Tensor

from otfs_torch.estimators.bayesian.prior import Learning
from otfs_torch.phy.maths import sent_to


class Constants(NamedTuple):
    """Each is `[frames, 1, 1]`.

    `PLAIN` gives the classical algorithm's, and a network's outputs move them.

    Attributes:
        symbol_inflation, fit_inflation: how many times the estimate's error is added to the noise, in each step.
        caution: the share of the data's variance that is added too, which keeps deep fades from ruling the fit.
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
    caution: Tensor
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

    @property
    def learning(self) -> Learning:
        """Those of the prior."""
        return Learning(*(getattr(self, name).view(-1, 1, 1, 1) for name in ("rate", "noise", "floor", "pooling")))


# Each constant's plain value, and how far a network's output of 1 moves its logarithm.
PLAIN = {
    **dict.fromkeys(("symbol_inflation", "fit_inflation"), (1.5, 1.0)),
    **dict.fromkeys(("symbol_noise", "mean_scale", "data_variance"), (1.0, 0.4)),
    **dict.fromkeys(("phase_information", "power_information", "likelihood"), (1.0, 0.5)),
    **{"symbol_gain": (1.0, 0.05), "onsager": (1.0, 0.1), "mean_step": (0.8, 0.25), "variance_odds": (4.0, 1.0)},
    **{"caution": (0.03, 1.0), "error": (1.0, 1.0), "step": (0.85, 0.25), "momentum": (1.0, 0.2)},
    **{"rate": (0.8, 0.3), "noise": (1.3, 0.7), "floor": (0.1, 1.0), "pooling": (3.0, 1.0)},
}
# Several streams lock more slowly under so much caution, and have the antennas to do without it.
ON_STREAMS = {
    **{"symbol_inflation": 0.3, "fit_inflation": 1.0, "caution": 0.015, "mean_step": 0.95},
    **{"data_variance": 0.8, "noise": 1.0, "momentum": 1.4},
}
# A dense constellation locks only after a long drift. Momentum speeds that up, and an eager prior ends it.
ON_DENSE_POINTS = {
    **{"symbol_inflation": 0.4, "fit_inflation": 1.0, "caution": 0.01, "symbol_noise": 1.1},
    **{"momentum": 1.55, "rate": 0.4, "floor": 0.2},
}

Tuner = Callable[[Tensor], Tensor]


def constants(features: Tensor, tuner: Tuner | None, changes: Mapping[str, float] | None = None) -> Constants:
    """The plain constants with any `changes`, moved by what `tuner` makes of the `features` `[frames, ·]`."""
    plain = [((changes or {}).get(name, PLAIN[name][0]), PLAIN[name][1]) for name in Constants._fields]
    values, reach = sent_to(plain, features).T
    moved = values[None] if tuner is None else values * (tuner(features) * reach).exp()
    return Constants(*moved.T.contiguous()[..., None, None])
