"""The Cramér–Rao bound with the data known, from the Fisher information of the frames that were sent."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.phy.maths import identity, ratio, solve, steps
from otfs_torch.phy.zak import to_samples, to_spectrum


class Bound(NamedTuple):
    """Least mean squared errors at σ² = 1; each grows in proportion to σ².

    Attributes:
        channel: `[frames]`, of ‖Ĥ − H‖²/(M·N).
        delay, doppler: `[frames, paths]`, in bins squared.
    """

    channel: Tensor
    delay: Tensor
    doppler: Tensor


def cramer_rao(paths: Paths, sent: Tensor, shifts: bool | str = True, angles: bool = False) -> Bound:
    """The bound for plane waves of unknown gain, and of unknown `shifts` (delay, Doppler) and `angles`.

    With `shifts="doppler"`, the delays are known.

    Each derivative of H is an antenna vector times a ramp in time times a ramp in frequency, so its
    inner products factor too.
    """
    grid, (frames, count, antennas) = paths.grid, paths.weights.shape
    slots, size = grid.shape
    weights = paths.weights.to(torch.complex128)
    time = (steps(slots, sent)[:, None] + steps(size, sent) * grid.sample_time) * (2j * math.pi / slots)
    frequency = grid.subcarriers(sent) * (-2j * math.pi / size)
    delays = grid.delay_ramp(paths.delay)
    turns = grid.slot_ramp(paths.doppler).unsqueeze(-1) * grid.sample_ramp(paths.doppler).unsqueeze(-2)

    # Three kinds of operator: the path itself, and its derivatives by delay and by Doppler.
    in_frequency = torch.cat([delays, delays * frequency, delays], 1)
    in_time = torch.cat([turns, turns, turns * time], 1)
    signals = to_samples(to_spectrum(sent).unsqueeze(1) * in_frequency.unsqueeze(2)) * in_time
    parameters = [(weights, 0), (1j * weights, 0)] + [(weights * (shifts is True), 1), (weights, 2)] * bool(shifts)
    parameters += [(weights * (1j * math.pi * steps(antennas, weights)), 0)] * angles
    index = torch.cat([torch.arange(count, device=sent.device) + kind * count for _, kind in parameters])
    spatial = _gram(torch.cat([vector for vector, _ in parameters], 1))

    def with_antennas(gram: Tensor) -> Tensor:
        return (spatial * gram[:, index][:, :, index]).real

    fisher = 2 * with_antennas(_gram(signals))
    metric = with_antennas(_gram(in_time) * _gram(in_frequency)) / (grid.size * size)
    # Scaled to a unit diagonal, so that the ridge only touches paths that are absent or that coincide.
    unit = ratio(fisher.new_ones(()), fisher.diagonal(dim1=1, dim2=2).sqrt())
    scale = unit.unsqueeze(1) * unit.unsqueeze(2)
    inverse = solve(fisher * scale + 1e-10 * identity(fisher), identity(fisher).expand_as(fisher)) * scale
    variances = inverse.diagonal(dim1=1, dim2=2).unflatten(1, (-1, count))
    delay, doppler = variances[:, 2:4].unbind(1) if shifts else [variances.new_zeros(frames, count)] * 2
    return Bound((metric * inverse).sum((1, 2)), delay, doppler)


def _gram(vectors: Tensor) -> Tensor:
    flat = vectors.flatten(2).to(torch.complex128)
    return flat.conj() @ flat.mT
