"""What expectation propagation cannot do at a high SNR: find the one or two numbers that a deep fade has hidden.

The error of LMMSE is then an unknown complex number times a known vector. EP takes it for independent noise on each
symbol, and stays wrong. So that number is searched, for the best fit to the constellation.
"""

import torch
from torch import Tensor

from otfs_torch.phy.maths import Message, eigh, power, steps
from otfs_torch.phy.transmitter import Transmitter

_ASTRAY = 0.25  # of half the spacing, squared: a delay bin's mean distance from the constellation; 2/3 is chance
_LOST = 0.01  # a direction's posterior variance
_MOST_LOST, _SWEEPS = 12, 2
_REACH = 3.0  # deviations
_TOUCHED = 128  # the symbols that a direction moves most
_NEARER = 0.8


@torch.no_grad()
def with_lost_directions(
    transmitter: Transmitter, seen: Message, grams: Tensor, matched: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """The indices of the frames that it mends, and their symbols. It waits for the device.

    Args:
        seen: one stream's symbols on the waveform's grid.
        grams, matched: each slot's HᴴH `[frames, slots, M, M]` and Hᴴy `[frames, 1, slots, M]`, in time.
    """
    distance = _distance(transmitter, seen.mean)
    by_bin = distance.mean(-2).flatten(1) / transmitter.qam.half_spacing**2
    mended = {}
    for frame in ((by_bin.amax(1) > _ASTRAY) & (by_bin.amin(1) < _ASTRAY / 2)).nonzero()[:, 0].tolist():
        symbols = _searched(transmitter, grams[frame], matched[frame, 0], noise[frame].flatten())
        if symbols is not None and _distance(transmitter, symbols).sum() < _NEARER * distance[frame].sum():
            mended[frame] = symbols
    frames = torch.tensor(list(mended), dtype=torch.int64, device=matched.device)
    return frames, torch.stack(list(mended.values())).unsqueeze(1) if mended else seen.mean[:0]


def _searched(transmitter: Transmitter, grams: Tensor, matched: Tensor, noise: Tensor) -> Tensor | None:
    strengths, directions = eigh(grams.to(torch.complex128))
    strengths, directions = strengths.clamp_min(0).to(noise), directions.to(matched)
    variance, waveform = noise / (strengths + noise), transmitter.waveform
    if not 0 < len(lost := (variance > _LOST).nonzero()) <= _MOST_LOST:
        return None
    along = (directions.mH @ matched.unsqueeze(-1)) / (strengths + noise).unsqueeze(-1)
    symbols = waveform.from_samples((directions @ along).squeeze(-1)).flatten()
    for slot, index in _SWEEPS * lost[variance[*lost.T].argsort(descending=True)].tolist():
        samples = torch.zeros_like(matched)
        samples[slot] = directions[slot, :, index]
        direction = waveform.from_samples(samples).flatten() * transmitter.data_mask.flatten()
        sizes, touched = direction.abs().topk(min(_TOUCHED, len(direction)))
        reach, step = _REACH * variance[slot, index].sqrt(), transmitter.qam.half_spacing / (2 * sizes[0])
        axis = (steps(2 * (count := int(reach / step) + 1) + 1, noise) - count) * step
        tried = torch.complex(*torch.meshgrid(axis, axis, indexing="ij")).flatten()
        cost = transmitter.qam.distance(symbols[touched] + tried.unsqueeze(1) * direction[touched])
        symbols = symbols + tried[cost.argmin()] * direction
        left = (transmitter.qam.nearest(symbols) - symbols) * direction.conj()
        symbols = symbols + left.sum() / power(direction).sum() * direction
    return symbols.view_as(matched)


def _distance(transmitter: Transmitter, symbols: Tensor) -> Tensor:
    return power(symbols - transmitter.qam.nearest(symbols)) * transmitter.data_mask
