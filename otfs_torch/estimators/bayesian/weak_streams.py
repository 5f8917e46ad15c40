"""A weak stream's pilot drowns in a strong one's data, so its fit starts from noise. It needs a second start."""

from collections.abc import Iterator

import torch
from torch import Tensor

from otfs_torch.estimators.bayesian.layers import BlindFit

_WEAK = 0.35  # of the strongest stream's power


def from_strong_to_weak(fit: BlindFit) -> Iterator[tuple[Tensor, BlindFit]]:
    """The frames that have weak streams, each time with a fit that starts from all stronger ones."""
    frames, kept = torch.arange(len(fit.error), device=fit.error.device), torch.zeros_like(fit.powers, dtype=torch.bool)
    for _ in range(kept.shape[1] - 1):
        kept = kept | (fit.powers >= _WEAK * (fit.powers * ~kept).amax(1, keepdim=True))
        (left,) = (~kept.all(1)).nonzero(as_tuple=True)
        if not len(left):
            return
        frames, kept = frames[left], kept[left]
        yield frames, (fit := fit.again(left, kept))
