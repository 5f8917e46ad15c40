"""The metrics that users call."""

from typing import NamedTuple

import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths, squared_error
from otfs_torch.inputs.errors import InputError
from otfs_torch.phy.maths import ratio

_BARRED = 100.0  # the cost of a pair that cannot match. Any other is from -1 to 1.


def ber(decided: Tensor, sent: Tensor) -> Tensor:
    """The bit error rate, as a scalar tensor: the share of `decided` bits `[frames, bits]` that differ from `sent`."""
    if decided.shape != sent.shape:
        raise InputError(f"the bits differ in shape: {list(decided.shape)} and {list(sent.shape)}")
    return (decided != sent).sum(dtype=torch.float64) / sent.numel()


def nmse(estimate: Paths, truth: Paths) -> Tensor:
    """The normalised mean squared error Σ‖Ĥ − H‖²/Σ‖H‖², as a scalar tensor. It is linear, and differentiable.

    The sums run over the frames, and the norm is Frobenius's of the whole channel matrix, antennas included.
    """
    _check_shapes(estimate, truth)
    return (squared_error(estimate, truth).sum() / truth.precise_energy.sum()).to(truth.delay.dtype)


class PathErrors(NamedTuple):
    """Each is `[frames, true paths]`, and 0 where the true path is not `present`.

    Attributes:
        delay: the estimate less the truth, in bins.
        doppler: likewise.
        gain: the size of the complex gain's error, as a root mean square over the antennas.
        present: whether the true path has any power.
    """

    delay: Tensor
    doppler: Tensor
    gain: Tensor
    present: Tensor


def path_errors(estimate: Paths, truth: Paths) -> PathErrors:
    """Each true path's errors, after matching the paths one for one. They are differentiable.

    Paths match by their stream, their distance in bins, and how alike their weights are at the antennas. Where the
    estimate has too few, a true path that is left over has the shifts' errors of the nearest, and its whole gain as
    that error.
    """
    _check_shapes(estimate, truth)
    partner, matched = _matching(estimate, truth)
    present, weights = truth.power > 0, estimate.weights.take_along_dim(partner.unsqueeze(-1), 1)
    missed = weights * matched.unsqueeze(-1) - truth.weights
    return PathErrors(
        (estimate.delay.gather(1, partner) - truth.delay) * present,
        (estimate.doppler.gather(1, partner) - truth.doppler) * present,
        torch.linalg.vector_norm(missed, dim=-1) * missed.shape[-1] ** -0.5 * present,
        present,
    )


@torch.no_grad()
def _matching(estimate: Paths, truth: Paths) -> tuple[Tensor, Tensor]:
    """`[frames, true paths]`: the index of each one's estimate, and whether it has that to itself."""
    from scipy.optimize import linear_sum_assignment

    def differences(name: str) -> Tensor:
        return getattr(truth, name).unsqueeze(2) - getattr(estimate, name).unsqueeze(1)

    distance = differences("delay").square() + differences("doppler").square()
    powers = (truth.power.unsqueeze(2) + estimate.power.unsqueeze(1)) * truth.weights.shape[2]
    likeness = ratio(2 * (truth.weights @ estimate.weights.to(truth.weights).mH).abs(), powers)
    barred = (truth.power == 0).unsqueeze(2) | (estimate.power == 0).unsqueeze(1)
    if truth.grid.streams > 1:
        barred |= differences("stream") != 0
    cost = (distance / (1 + distance) - likeness).nan_to_num(_BARRED).masked_fill(barred, _BARRED).cpu()
    partner, matched = cost.argmin(2), torch.zeros(cost.shape[:2], dtype=torch.bool)
    for frame, own in enumerate(cost):
        rows, columns = map(torch.from_numpy, linear_sum_assignment(own.numpy()))
        allowed = own[rows, columns] < _BARRED
        partner[frame, rows[allowed]], matched[frame, rows[allowed]] = columns[allowed], True
    return partner.to(truth.delay.device), matched.to(truth.delay.device)


def _check_shapes(estimate: Paths, truth: Paths) -> None:
    if not isinstance(estimate, Paths):
        raise InputError(f"expected an estimate as Paths, found {type(estimate).__name__}")
    if estimate.weights.shape[::2] != truth.weights.shape[::2]:
        shapes = [list(paths.weights.shape[::2]) for paths in (estimate, truth)]
        raise InputError(f"the paths differ in [frames, antennas]: {shapes[0]} and {shapes[1]}")
