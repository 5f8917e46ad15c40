"""The one network that moves every layer's constants."""

from typing import cast

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from otfs_torch.estimators.bayesian.constants import FEATURES, Constants, Regime
from otfs_torch.estimators.networks import correction_net

_WIDTH = 64
_FURTHEST_MOVE = 3  # of its outputs
_STEEPEST_FRAME = 4.0  # dB of a frame's NMSE for a unit of one layer's outputs


class Hypernetwork(nn.Sequential):
    """From a layer's features to the moves of its constants. Untrained, it moves none.

    A regime's weights start at zero, and stay there unless training meets it. Older checkpoints have none.
    """

    def __init__(self) -> None:
        super().__init__(*correction_net(FEATURES, _WIDTH, len(Constants._fields)))
        first = cast(nn.Linear, self[0])
        first.weight = nn.Parameter(with_regimes(first.weight.detach()))
        first.in_features += len(Regime._fields)
        self.register_load_state_dict_pre_hook(_take_older_weights)

    def forward(self, features: Tensor) -> Tensor:
        moves = _FURTHEST_MOVE * torch.tanh(super().forward(features) / _FURTHEST_MOVE)
        if self.training and moves.requires_grad:
            moves.register_hook(_clip_each_frame)
        return moves

    @property
    def is_learning(self) -> bool:
        """Whether this call is part of a training step."""
        return self.training and torch.is_grad_enabled()

    def has_met(self, regime: str) -> bool:
        """Whether it was trained, or is being trained, where this field of `Regime` is not zero."""
        weights = next(self.parameters())[:, FEATURES + Regime._fields.index(regime)]
        return self.is_learning or weights.is_meta or bool(weights.any())


def with_regimes(weight: Tensor) -> Tensor:
    """The first layer's weights, or an optimiser's moments of them, with zeros for the regimes if they have none."""
    return pad(weight, (0, len(Regime._fields))) if weight.shape == (_WIDTH, FEATURES) else weight


def _take_older_weights(_: nn.Module, state: dict[str, Tensor], prefix: str, *__: object) -> None:
    if (key := f"{prefix}0.weight") in state:
        state[key] = with_regimes(state[key])


def _clip_each_frame(gradient: Tensor) -> Tensor:
    """A frame on the edge of converging has a gradient thousands of times the others', and would rule the step."""
    gradient = gradient.nan_to_num(0, 0, 0)
    return gradient / (gradient.norm(dim=1, keepdim=True) * (len(gradient) / _STEEPEST_FRAME)).clamp_min(1)
