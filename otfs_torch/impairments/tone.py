"""`kind: tone`: a leaked carrier, or a narrowband interferer."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, pad

from otfs_torch.impairments.remedy import Evidence, Remedy, cancelling, fitted_terms, in_decibels
from otfs_torch.impairments.stage import Clock, Place, Stage
from otfs_torch.inputs import values
from otfs_torch.inputs.settings import setting
from otfs_torch.phy.maths import TINY, phasor, pooled, power, steps

_FINE = 2  # steps to a bin, in the search
_STANDS_OUT = 9.0  # nats beyond the highest peak that chance gives
_NEWTON_STEPS = 3


@dataclass(frozen=True)
class Tone(Stage):
    """A sinusoid at `hz` from the carrier, with a new phase in each frame and at each antenna.

    The remedy fits its amplitude, and takes it out. Without a belief that is a notch one bin wide.
    """

    kind: ClassVar[str] = "tone"
    needs: ClassVar[tuple[str, ...]] = ("hz", "power_db")
    hz: float = setting(None, values.number(-1e12, 1e12))
    power_db: float = setting(None, values.number(-200, 100))

    def apply(self, samples: Tensor, place: Place) -> Tensor:
        phase = phasor(2 * math.pi * place.draws[0].uniform("phase", samples.shape[1]))[..., None, None]
        return samples + 10 ** (self.power_db / 20) * phase * place.clock.turn(self.hz, samples)

    def remedy(self, evidence: Evidence, clock: Clock) -> Remedy:
        hz = _strongest_line(evidence, clock) if evidence.blind else self.hz
        found = hz.isfinite() if isinstance(hz, Tensor) else True
        tone = clock.turn(hz.nan_to_num() if isinstance(hz, Tensor) else hz, evidence.heard.mean) * found
        told = 1e3 if evidence.blind else 10 ** (self.power_db / 10)
        remedy, level = (_through_the_channel if evidence.at_sender else _notch)(evidence, tone, told)
        if not isinstance(hz, Tensor):
            return remedy
        keys = {
            "hz": hz.flatten().to(level),
            "power_db": in_decibels(level).masked_fill(hz.flatten().isnan(), math.nan),
        }
        return remedy._replace(keys=keys)


def _notch(evidence: Evidence, tone: Tensor, expected: float) -> tuple[Remedy, Tensor]:
    """The remedy, and the tone's power."""
    error = evidence.usual_scatter / evidence.heard.mean[0, 0].numel()
    measured = pooled(evidence.residual * tone.conj() * evidence.weight)
    share = expected / (expected + error)
    change = measured * share * tone
    return cancelling(evidence, change, error * share * pooled(power(tone)), change), power(measured)


def _through_the_channel(evidence: Evidence, tone: Tensor, expected: float) -> tuple[Remedy, Tensor]:
    soft, none = evidence.soft.mean, torch.zeros_like(evidence.noise)
    if evidence.through is None:  # the channel turns it into lines all over the Doppler window
        return cancelling(evidence, torch.zeros_like(soft), none + expected * (not evidence.blind)), none
    each = torch.eye(soft.shape[1], device=soft.device)[:, None, :, None, None] * tone.expand_as(soft)
    amplitudes = fitted_terms(evidence, each, none.new_full((len(each),), expected))
    return cancelling(evidence, (amplitudes * each).sum(0), none), power(amplitudes).mean(0)


@torch.no_grad()
def _strongest_line(evidence: Evidence, clock: Clock) -> Tensor:
    """`[frames, 1, 1, 1]` in Hz, or NaN where none stands out of the residual.

    Since a prefix need not be whole samples, the turn from slot to slot is searched apart from that within a slot.
    """
    grid, left = clock.grid, evidence.residual * evidence.weight
    if evidence.at_sender and evidence.through and evidence.back:
        left = evidence.back((evidence.heard.mean - evidence.through(evidence.soft.mean)) * evidence.weight)
    shape = [_FINE * side for side in grid.shape]
    lines = power(torch.fft.fft2(left, shape)).mean(1)
    usual = torch.maximum(lines.median(1, keepdim=True).values / math.log(2), pooled(lines) / 2)
    if evidence.through is None:  # a pilot may have lines of its own, anywhere in the Doppler window
        reach = min(math.ceil(_FINE * grid.max_doppler), shape[0] // 2)
        own = pad(power(torch.fft.fft2(evidence.pilot, shape)).sum(1, keepdim=True), (0, 0, reach, reach), "circular")
        usual = usual + max_pool2d(own, (2 * reach + 1, 1), 1)[0] * evidence.level.mean(1)
    height, place = (lines / (usual + TINY)).flatten(1).max(1)
    turns = [
        (index / side)[:, None, None, None].to(lines)
        for index, side in zip(torch.unravel_index(place, shape), shape, strict=True)
    ]
    slots, samples = (steps(side, lines) - (side - 1) / 2 for side in grid.shape)
    for _ in range(_NEWTON_STEPS):
        aligned = left * phasor(-2 * math.pi * (turns[0] * slots.unsqueeze(1) + turns[1] * samples))
        mean = pooled(aligned)
        for axis, time in enumerate((slots.unsqueeze(1), samples)):
            slope = (pooled(aligned * time) * mean.conj()).imag.sum(1, keepdim=True)
            turns[axis] = turns[axis] + slope / (
                2 * math.pi * time.square().mean() * power(mean).sum(1, keepdim=True) + TINY
            )
    lowest = grid.lowest_subcarrier / grid.delay_bins
    coarse, by_slot = (turns[1].double() - lowest) % 1 + lowest, turns[0].double()
    cycles = (by_slot + (coarse / grid.sample_time - by_slot).round()) * grid.sample_time
    stands_out = height > math.log(lines[0].numel()) + _STANDS_OUT
    return (cycles * clock.rate_hz).masked_fill(~stands_out[:, None, None, None], math.nan)
