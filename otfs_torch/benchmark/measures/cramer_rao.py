"""The Cramér–Rao bound with the data known, from the Fisher information of the frames that were sent."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.phy.maths import identity, ratio, solve, steps
from otfs_torch.phy.precision import exact
from otfs_torch.phy.zak import to_samples, to_spectrum

_STEP = 1e-5  # bins


class Bound(NamedTuple):
    """Least mean squared errors at σ² = 1; each grows in proportion to σ².

    Attributes:
        channel: `[frames]`, of ‖Ĥ − H‖²/(M·N).
        delay, doppler: `[frames, paths]`, in bins squared.
        sine: the same of sin θ, or 0 where the angles are known.
    """

    channel: Tensor
    delay: Tensor
    doppler: Tensor
    sine: Tensor


@exact
def cramer_rao(
    paths: Paths, sent: Tensor, shifts: bool | str = True, angles: bool = False, plane_waves: bool = True
) -> Bound:
    """The bound for plane waves of unknown gain, and of unknown `shifts` (delay, Doppler) and `angles`.

    With `shifts="doppler"`, the delays are known. Unless they are `plane_waves`, paths have a gain at each antenna.

    Each derivative of H is an antenna vector times a ramp in time times a ramp in frequency, so its
    inner products factor too.
    """
    grid, (frames, count, antennas) = paths.grid, paths.weights.shape
    weights = paths.weights.to(torch.complex128)
    delays, by_delay = _with_slope(grid.block_ramp, paths.delay)
    turns, by_doppler = _with_slope(grid.doppler_ramp, paths.doppler)
    # Three kinds of operator: the path itself, and its derivatives by delay and by Doppler.
    in_frequency = torch.cat([delays, by_delay, delays], 1).to(sent.dtype)
    in_time = torch.cat([turns, turns, by_doppler], 1).to(sent.dtype)
    spectrum = to_spectrum(grid.as_blocks(sent)).unsqueeze(1)
    signals = grid.as_slots(to_samples(spectrum * in_frequency.unsqueeze(2))) * in_time

    gains = [weights] if plane_waves else list(identity(weights)[:, None, None].expand(-1, *weights.shape))
    parameters = [(weights * (shifts is True), 1), (weights, 2)] * bool(shifts)
    parameters += [(part * gain, 0) for gain in gains for part in (1, 1j)]
    parameters += [(weights * (1j * math.pi * steps(antennas, weights)), 0)] * angles
    index = torch.cat([torch.arange(count, device=sent.device) + kind * count for _, kind in parameters])
    spatial = _gram(torch.cat([vector for vector, _ in parameters], 1))

    def with_antennas(gram: Tensor) -> Tensor:
        return (spatial * gram[:, index][:, :, index]).real

    fisher = 2 * with_antennas(_gram(signals))
    metric = with_antennas(_gram(in_time) * _gram(in_frequency)) / (grid.size * grid.blocks[1])
    # Scaled to a unit diagonal, so that the ridge only touches paths that are absent or that coincide.
    unit = ratio(fisher.new_ones(()), fisher.diagonal(dim1=1, dim2=2).sqrt())
    scale = unit.unsqueeze(1) * unit.unsqueeze(2)
    inverse = solve(fisher * scale + 1e-10 * identity(fisher), identity(fisher).expand_as(fisher)) * scale
    variances = inverse.diagonal(dim1=1, dim2=2).unflatten(1, (-1, count))
    delay, doppler = variances[:, :2].unbind(1) if shifts else [variances.new_zeros(frames, count)] * 2
    return Bound((metric * inverse).sum((1, 2)), delay, doppler, variances[:, -1] * angles)


def _with_slope(ramp: Callable[[Tensor], Tensor], shift: Tensor) -> tuple[Tensor, Tensor]:
    """A ramp and its derivative. In double precision a central difference holds that to 1e-9."""
    shift = shift.double()
    return ramp(shift), (ramp(shift + _STEP) - ramp(shift - _STEP)) / (2 * _STEP)


def _gram(vectors: Tensor) -> Tensor:
    flat = vectors.flatten(2).to(torch.complex128)
    return flat.conj() @ flat.mT
