"""Whether a capture's pilot is there, and where. It needs no receiver, so wrong symbols cannot explain it away."""

import math

import torch
from torch import Tensor

from otfs_torch.phy.maths import TINY, fixed_phases, power, steps
from otfs_torch.phy.zak import to_spectrum
from otfs_torch.receivers.observation import Observation

_DECOYS = 6
_SIGNIFICANT = 3.5  # standard deviations
_LEAST_SCATTER = 0.02  # of the logarithm of a decoy's peak
_AS_GOOD = (0.97, 0.6)


def against(seen: Observation, pilot: Tensor) -> Tensor:
    """`[frames, antennas·streams, slots, subcarriers]`: the received spectrum times each stream's conjugate `pilot`."""
    return (seen.grid.for_streams(to_spectrum(seen.samples)) * pilot.conj()).flatten(1, -3)


def pilot_peak(seen: Observation, anywhere: bool = False) -> tuple[float, float]:
    """How far the pilot's peak in the search window stands above those of decoys, and how far chance would put it.

    A decoy has the pilot's power in each cell, and random phases. Both are mean logarithms over the frames.
    `anywhere` searches all delays and Dopplers.
    """
    grid, pilot = seen.grid, seen.transmitter.pilot_spectrum
    width, reach = (
        (grid.delay_bins, grid.doppler_bins / 2) if anywhere else (grid.max_delay - grid.min_delay, grid.max_doppler)
    )
    delays, reach = grid.min_delay + steps(math.ceil(2 * width) + 1, pilot) / 2, math.ceil(2 * reach)
    by_slot, by_subcarrier = grid.slot_ramp((reach - steps(2 * reach + 1, pilot)) / 2), grid.delay_ramp(-delays).mT
    references = [pilot, *(pilot * grid.for_streams(fixed_phases(_DECOYS, *grid.shape)).to(pilot))]
    surfaces = (power(by_slot @ against(seen, x) @ by_subcarrier).sum(1) for x in references)
    own, *others = ((surface.amax((1, 2)) + TINY).log() for surface in surfaces)
    decoys = torch.stack(others)
    scatter = max(float(decoys.var(0).mean().sqrt()), _LEAST_SCATTER)
    return float((own - decoys.mean(0)).mean()), _SIGNIFICANT * scatter * math.sqrt((1 + 1 / _DECOYS) / seen.frames)


def timing_offsets(seen: Observation) -> list[int]:
    """By how many samples to delay the frames, so that most of the pilot's echoes lie in the search window.

    A comb's aliases look as good as the truth, so there are several: each way, the best and the nearest good one.
    """
    grid, size = seen.grid, seen.grid.delay_bins
    by_delay = torch.fft.ifft(against(seen, seen.transmitter.pilot_spectrum))
    surface = power(grid.slot_ramp(-_as_tensor(grid.doppler_taps, by_delay)) @ by_delay).sum(1).amax(1)
    profile = (surface / (surface.sum(1, keepdim=True) + TINY)).sum(0)
    echoes = (profile - profile.median()).clamp_min(0).square().cpu()
    shifts = range(-size // 2, size // 2)
    inside = {shift: float(echoes[[(delay - shift) % size for delay in grid.delay_taps]].sum()) for shift in shifts}
    marks, ways = [share * max(inside.values()) for share in _AS_GOOD], (range(size // 2), range(0, -size // 2, -1))
    found = (next((shift for shift in way if inside[shift] >= mark), 0) for mark in marks for way in ways)
    return [shift for shift in dict.fromkeys(found) if shift]


def _as_tensor(shifts: range, like: Tensor) -> Tensor:
    return steps(len(shifts), like) + shifts[0]
