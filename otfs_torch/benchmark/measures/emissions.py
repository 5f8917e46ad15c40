"""What a radio engineer measures behind the sender's stages: the EVM, the leakage, and the amplifier's curves."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from otfs_torch.impairments.chain import place_at, through_stages
from otfs_torch.impairments.remedy import beside
from otfs_torch.impairments.stage import Clock, Stage
from otfs_torch.link.link import Link
from otfs_torch.phy.draws import Draws
from otfs_torch.phy.hardware import band
from otfs_torch.phy.maths import TINY, power

_SAMPLES = 2**16
_LEVELS, _POINTS_OF_A_SPECTRUM = 40, 160
_FEWEST_IN_A_LEVEL = 8

Line = list[tuple[float, float]]


class Emissions(NamedTuple):
    """All but the EVM are of the sender's last amplifier, if it has one.

    Attributes:
        evm_db: the error in the band over the signal, after one complex gain for each frame and stream.
        aclr_db: the power in the band over that in the worse of the two bands beside it. It needs three bands' samples.
        am_am, am_pm: the output's mean magnitude and its turn in degrees, against the input's. An RMS input is 1.
        spectrum: in dB over the band's mean, against the frequency in bandwidths from the band's centre.
    """

    evm_db: float | None = None
    aclr_db: float | None = None
    am_am: Line | None = None
    am_pm: Line | None = None
    spectrum: Line | None = None


@torch.no_grad()
def emissions(link: Link, seed: int) -> Emissions:
    """On the first of the run's own frames."""
    scenario, grid, pilot = link.scenario, link.scenario.grid, link.transmitter.pilot
    if not scenario.stages.sender:
        return Emissions()
    draws = Draws(seed, max(1, _SAMPLES // (grid.size * grid.streams)), 0, pilot.device, pilot.dtype.to_real())
    sent = link.transmitter(link.draw_bits(draws)[1]).view(draws.frames, -1, *grid.shape)
    amplified: list[tuple[Tensor, Tensor] | None] = []

    def look(stage: Stage, samples: Tensor, clock: Clock) -> None:
        amplified.append(stage.on_air(samples, clock))

    output = through_stages(scenario.stages.sender, sent, place_at("sender", scenario, draws), look)
    error = beside(output, sent)
    evm_db = _decibels(power(error).sum() / power(output - error).sum())
    if not any(amplified):
        return Emissions(evm_db)
    drive, output = (x.flatten(0, -2).cpu() for x in [pair for pair in amplified if pair][-1])
    aclr_db, spectrum = _spectrum(output, len(band(grid, sent)[0]))
    return Emissions(evm_db, aclr_db, *_curves(drive.flatten(), output.flatten()), spectrum)


def _spectrum(blocks: Tensor, width: int) -> tuple[float | None, Line]:
    length = blocks.shape[1]
    powers = power(torch.fft.fft(blocks)).mean(0).double()
    powers = powers / powers[:width].mean()
    leaked = torch.maximum(powers[width : 2 * width].mean(), powers[-width:].mean())
    first, step = (length - width) // 2, math.ceil(length / _POINTS_OF_A_SPECTRUM)
    offsets = (torch.arange(length, dtype=powers.dtype) - first - (width - 1) / 2) / width
    parts = zip(offsets.split(step), powers.roll(first).split(step), strict=True)
    return -_decibels(leaked) if length >= 3 * width else None, [
        (float(x.mean()), _decibels(y.mean())) for x, y in parts
    ]


def _curves(drive: Tensor, output: Tensor) -> tuple[Line, Line]:
    """The output is scaled to the input's power, as the link does."""
    output, size = output * (power(drive).sum() / power(output).sum()).sqrt(), drive.abs()
    level = (size / size.max() * (_LEVELS - 1)).round()
    levels = [own for index in range(_LEVELS) if (own := level == index).sum() >= _FEWEST_IN_A_LEVEL]
    means = [(float(size[own].mean()), (output[own] * drive[own].sgn().conj()).mean()) for own in levels]
    return [(x, float(y.abs())) for x, y in means], [(x, math.degrees(y.angle())) for x, y in means]


def _decibels(ratio: Tensor) -> float:
    return round(10 * math.log10(float(ratio) + TINY**0.5), 2)
