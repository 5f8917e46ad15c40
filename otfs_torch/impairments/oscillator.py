"""The oscillator: its phase noise, and its frequency offset."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from otfs_torch.impairments.remedy import Evidence, Remedy, cancelling
from otfs_torch.impairments.stage import Clock, Place, Stage
from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError
from otfs_torch.inputs.settings import setting
from otfs_torch.phy import hardware
from otfs_torch.phy.draws import Draws
from otfs_torch.phy.maths import TINY, Message, phasor, power, sent_to, steps, sum_of_products
from otfs_torch.phy.zak import to_spectrum

_PERIOD_FRAMES = 8  # a mask's noise is drawn over so many, so that what is slower than a frame is there too
_PARTS_OF_A_BIN = 32
_LINEWIDTHS = 0.0, *np.geomspace(1e-3, 30, 32).tolist()  # a blind receiver's choice, in Doppler bins
_EVIDENCE = 3.0  # nats, by which phase noise must be likelier than none
_FINE = 4  # steps to a Doppler bin


def _mask(value: Any) -> tuple[tuple[float, ...], ...]:
    points = values.several(values.several(values.number(), 2), 100)(value)
    if any(len(point) != 2 or point[0] <= 0 or point[1] > 0 for point in points):
        raise InputError(
            "expected pairs of an offset above 0 Hz and a level under 0 dBc/Hz, as [[1e3, -80], [1e5, -110]]"
        )
    if len({point[0] for point in points}) < len(points):
        raise InputError("an offset is given twice; keep one")
    return tuple(sorted(points))


@dataclass(frozen=True)
class PhaseNoise(Stage):
    """A Wiener phase of the 3 dB `linewidth_hz`, or a Gaussian one with the spectrum `mask`.

    A mask is straight between its points on logarithmic axes, and flat beyond its ends. The remedy is a Wiener smoother
    of the phase between the samples and the belief, which leaves out each sample's own.
    """

    kind: ClassVar[str] = "phase_noise"
    linewidth_hz: float | None = setting(None, values.number(0, 1e9))
    mask: tuple[tuple[float, ...], ...] | None = setting(None, _mask)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.linewidth_hz is not None and self.mask:
            raise InputError("linewidth_hz and mask are both given; keep one")

    def require_keys(self) -> None:
        if self.linewidth_hz is None and not self.mask:
            self._refuse_missing(["linewidth_hz or mask"])

    def apply(self, samples: Tensor, place: Place) -> Tensor:
        return samples * phasor(place.each_radio(lambda draws: self._phase(draws, place.clock), samples.shape[1]))

    def remedy(self, evidence: Evidence, clock: Clock) -> Remedy:
        heard, mean, size = evidence.heard.mean, evidence.belief.mean, clock.grid.size
        frame_s = clock.grid.doppler_bins / (clock.grid.sample_time * clock.rate_hz)
        fast = steps(size + 1, heard) / 2 > clock.grid.max_doppler + 1  # a channel estimate takes up the rest
        turns = (heard * mean.conj() / evidence.scatter).sum(1).flatten(1)
        strength = (power(mean) / evidence.scatter).sum(1).mean((1, 2)).unsqueeze(1) + TINY
        error, keys = 1 / (4 * size * strength), {}  # a measured phase's, in each bin of the mirrored frame
        if evidence.blind:
            linewidth = _likeliest_linewidth(_mirrored(turns.imag / strength)[:, : size + 1], fast, error)
            keys = {"linewidth_hz": linewidth.flatten() / frame_s}
            spectrum = _wiener_spectrum(linewidth, size, heard)
        elif self.mask:
            spectrum = torch.from_numpy(_bin_powers(self.mask, 1 / (2 * frame_s), size + 1)).to(error)
        else:
            spectrum = _wiener_spectrum((self.linewidth_hz or 0) * frame_s, size, heard)
        gain = spectrum / (spectrum + error)
        missed = (2 * ((1 - gain) * spectrum * fast).sum(1)).clamp_max(1)[:, None, None, None] * evidence.level
        gain = torch.cat([gain, gain[:, 1:-1].flip(1)], 1)
        smooth = torch.fft.ifft(_mirrored(turns) * (gain - gain.mean(1, keepdim=True)), norm="forward")[:, :size]
        turn = ((smooth + 1e-6 * strength) / (power(smooth + 1e-6 * strength) + TINY).sqrt()).view(
            -1, 1, *heard.shape[2:]
        )
        if evidence.through is None:
            turn = torch.ones_like(turn)
        return _turning(evidence, turn, missed)._replace(keys=keys)

    def _phase(self, draws: Draws, clock: Clock) -> Tensor:
        grid = clock.grid
        if not self.mask:
            frame_s = grid.doppler_bins / (grid.sample_time * clock.rate_hz)
            return hardware.phase_noise(draws, grid, (self.linewidth_hz or 0) * frame_s)
        period = 2 * math.ceil(_PERIOD_FRAMES * grid.air_samples / 2)
        bins = draws.normal("phase noise", period // 2 + 1)
        bins = (
            bins * torch.from_numpy(_bin_powers(self.mask, clock.rate_hz / period, bins.shape[1])).to(bins.real).sqrt()
        )
        return torch.fft.irfft(bins, period, norm="forward")[:, clock.ticks(bins).round().long()]


@dataclass(frozen=True)
class FrequencyOffset(Stage):
    """exp(j2π·hz·t), from the frame's first sample on.

    Blind, it is the centre of the pilot's echoes. The channel's own mean Doppler cannot be told from it, so the
    receiver searches a window twice as wide.
    """

    kind: ClassVar[str] = "frequency_offset"
    needs: ClassVar[tuple[str, ...]] = ("hz",)
    hides_the_window: ClassVar[bool] = True
    hz: float = setting(None, values.number(-1e9, 1e9))

    def model(self, samples: Tensor, clock: Clock) -> Tensor:
        return samples * clock.turn(self.hz, samples)

    def remedy(self, evidence: Evidence, clock: Clock) -> Remedy:
        hz = _shift_of_the_pilot(evidence, clock) if evidence.blind else self.hz
        turn, none = clock.turn(hz, evidence.heard.mean), torch.zeros_like(evidence.noise)
        keys = {"hz": hz.flatten().to(none)} if isinstance(hz, Tensor) else {}
        if not (evidence.at_sender and evidence.through):
            return _turning(evidence, turn, none)._replace(keys=keys)
        # An echo carries the phase of the time when it was sent.
        soft, through = evidence.soft.mean, evidence.through
        early = cancelling(evidence, torch.zeros_like(soft), none, through(soft * turn) * turn.conj() - through(soft))
        turned = _turning(evidence._replace(belief=early.belief), turn, none)
        return turned._replace(undo=lambda heard: early.undo(turned.undo(heard)), keys=keys)


def _turning(evidence: Evidence, turn: Tensor, missed: Tensor) -> Remedy:
    return Remedy(
        lambda heard: Message(heard.mean * turn.conj(), heard.variance + missed),
        Message(evidence.belief.mean * turn, evidence.belief.variance + missed),
        Message(evidence.soft.mean * turn, evidence.soft.variance),
    )


def _mirrored(frames: Tensor) -> Tensor:
    """The spectrum of each frame followed by its mirror image, which has no jump at its ends."""
    return torch.fft.fft(torch.cat([frames, frames.flip(1)], 1), norm="forward")


def _wiener_spectrum(linewidth_bins: Tensor | float, size: int, like: Tensor) -> Tensor:
    """`[..., size + 1]`: the power in each bin of a `_mirrored` Wiener phase. Its mean is left free."""
    return linewidth_bins / (math.pi * steps(size + 1, like).clamp_min(0.01).square())


def _likeliest_linewidth(bins: Tensor, fast: Tensor, error: Tensor) -> Tensor:
    """`[frames, 1]` in Doppler bins, by Whittle's likelihood. The white part is as strong as the upper bins show."""
    shown, choices = power(bins), sent_to(_LINEWIDTHS, error)
    white = torch.maximum(shown[:, shown.shape[1] // 2 :].mean(1, keepdim=True), 0.1 * error).unsqueeze(1)
    expected = _wiener_spectrum(choices.unsqueeze(1), shown.shape[1] - 1, error) + white
    cost = ((expected.log() + shown.unsqueeze(1) / expected) * fast).sum(2) / 2 + _EVIDENCE * (choices > 0)
    return choices[cost.argmin(1, keepdim=True)]


@lru_cache(maxsize=32)
def _bin_powers(mask: tuple[tuple[float, ...], ...], spacing_hz: float, count: int) -> np.ndarray:
    """The mask's integral over each bin from 0 Hz up, on one side of the carrier."""
    offsets, levels = np.array(mask).T
    parts = np.abs(np.arange(count)[:, None] + (np.arange(_PARTS_OF_A_BIN) + 0.5) / _PARTS_OF_A_BIN - 0.5)
    return (10 ** (np.interp(np.log(parts * spacing_hz), np.log(offsets), levels) / 10)).mean(1) * spacing_hz


@torch.no_grad()
def _shift_of_the_pilot(evidence: Evidence, clock: Clock) -> Tensor:
    """`[frames, 1, 1, 1]` in Hz, up to half the subcarrier spacing."""
    grid, heard = clock.grid, evidence.heard.mean * evidence.weight
    delays = grid.min_delay + steps(math.ceil(grid.max_delay - grid.min_delay) + 1, heard)
    echoes = grid.delayed(to_spectrum(evidence.pilot[0]).unsqueeze(1), delays).flatten(0, 1)
    count = _FINE * grid.doppler_bins
    shifts = (steps(count, heard) + count // 2) % count / _FINE - count // 2 / _FINE
    # Each quarter of a slot is summed by itself, so that the turn within it costs little.
    parts = [
        (heard[..., part].unsqueeze(2) * echoes[..., part].conj()).sum(-1)
        for part in torch.arange(grid.delay_bins).tensor_split(4)
    ]
    within = phasor(shifts * (-2 * math.pi * grid.delay_bins * grid.sample_time / (4 * grid.doppler_bins)))
    profile = power(sum_of_products(torch.fft.fft(torch.stack(parts), count), (within**x for x in range(4)))).sum(
        (1, 2)
    )
    profile = (profile / (profile.median(1, keepdim=True).values + TINY) - 1).clamp_min(0).square()
    apart = ((shifts.unsqueeze(1) - shifts + grid.doppler_bins / 2) % grid.doppler_bins - grid.doppler_bins / 2).abs()
    shift = shifts[(profile @ (1 - (apart / (grid.max_doppler + 0.5)).square()).clamp_min(0)).argmax(1)]
    return (shift.double() * (clock.rate_hz * grid.sample_time / grid.doppler_bins))[:, None, None, None]
