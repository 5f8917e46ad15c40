"""Which estimated channel belongs to which stream.

The data alone fits as well with two streams swapped, or with one turned by a right angle, and where their channels
are alike a fit can lock onto that. The pilots tell.
"""

import torch
from torch import Tensor

from otfs_torch.phy import cells
from otfs_torch.phy.maths import phasor, power


def by_pilots(response: Tensor, left: Tensor, pilots: Tensor) -> Tensor:
    """`[frames, streams, streams]`: what to multiply the channel by, so that each pilot has the column that it came by.

    Args:
        response: `[frames, beams, streams, slots, subcarriers]`.
        left: `[frames, beams, slots, subcarriers]`: what was received, less the data.
        pilots: `[streams, slots, subcarriers]`.
    """
    shown = cells.times(cells.hermitian(response), left).flatten(2) @ pilots.flatten(1).mH
    turn = phasor((shown.angle() / (torch.pi / 2)).round() * (torch.pi / 2))
    evidence = 2 * (shown * turn.conj()).real - power(response).sum(1).flatten(2) @ power(pilots).flatten(1).mT
    chosen = evidence == evidence.amax(1, keepdim=True)
    one_each = (chosen.sum(2) == 1).all(1)[:, None, None]
    return torch.where(one_each, chosen * turn, torch.eye(len(pilots), dtype=turn.dtype, device=turn.device))
