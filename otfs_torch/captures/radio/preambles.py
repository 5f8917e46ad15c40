"""Finding the preambles in a recording, piece by piece."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from otfs_torch.captures.radio.air import AirFormat
from otfs_torch.captures.radio.resampling import Stretch
from otfs_torch.inputs.sigmf_file import SampleFile
from otfs_torch.phy.maths import TINY, phasor, power, total_power

_PIECE = 2**17  # samples at the format's own rate, over all antennas
_FFT = 2**13
_SYNC_LEVEL = 7.0  # times what noise gives on average
_FALSE_INDEX, _FALSE_SURE = 1e-4, 1e-11  # how often noise passes for an index word, and for one that stands alone
_SKIRT = 0.58


class Preamble(NamedTuple):
    """A sync word that was heard.

    Attributes:
        time: of its frame's start by its strongest path, in chips of the recording.
        frequency: its offset in cycles a chip.
        sync: the share of the power that the sync word explains.
        index, score: the likeliest frame of the loop, and the share that its index word explains.
    """

    time: float
    frequency: float
    sync: float
    index: int  # type: ignore[assignment]
    score: float


@dataclass(frozen=True)
class Tuner:
    """A recording of a loop in the `air` format, of `chip_rate` chips a second, at most `widest` cycles a chip off."""

    file: SampleFile
    air: AirFormat
    chip_rate: float
    widest: float

    @property
    def samples_a_chip(self) -> float:
        """By the recording's own clock."""
        return self.file.rate / self.chip_rate

    @property
    def chips(self) -> float:
        """The recording's length."""
        return len(self.file) / self.samples_a_chip

    def stretch(self, start: float, stop: float, frequency: float | None = None) -> Stretch:
        """From one chip to another, with any known `frequency` offset taken out."""
        width = _SKIRT * (1 + self.air.grid.rolloff) + self.widest * (frequency is None)
        stretch = Stretch(
            self.file, start * self.samples_a_chip, stop * self.samples_a_chip, self.samples_a_chip, width
        )
        if frequency:
            stretch.shift(frequency)
        return stretch

    def level(self, false: float) -> float:
        """The `score` that noise passes with this probability."""
        return 1 - (false / self.air.frames) ** (1 / (self.air.word - 1))

    def is_ours(self, preamble: Preamble) -> bool:
        """Whether its index word is one of this loop's."""
        return preamble.score > self.level(_FALSE_INDEX)

    def is_sure(self, preamble: Preamble) -> bool:
        """Whether it needs no neighbour to confirm it."""
        return preamble.score > self.level(_FALSE_SURE)


def find_preambles(tuner: Tuner, start: float = 0, stop: float = math.inf) -> Iterator[Preamble]:
    """In order of time, false ones included. Once an offset is known, the others are tried only where it fails."""
    air, known = tuner.air, None
    step = 1 / (2 * air.word)
    every = step * torch.arange(-math.ceil(tuner.widest / step), math.ceil(tuner.widest / step) + 1)
    size = max(_PIECE // tuner.file.antennas // air.rate, 2 * air.period)
    for first in range(int(start), math.ceil(min(stop, tuner.chips)), size):
        chips = math.ceil(min(size, stop - first, tuner.chips - first))
        piece = _Piece(tuner, first, chips)
        found = list[Preamble]() if known is None else piece.preambles(known)
        if 2 * sum(map(tuner.is_ours, found)) <= chips // air.period:
            found = piece.preambles(every)
        if sure := [preamble.frequency for preamble in found if tuner.is_sure(preamble)]:
            known = torch.tensor(sure).median().view(1)
        yield from found


class _Piece:
    """The preambles whose sync words start in `chips` from `first` on. It reads a little more on both sides."""

    def __init__(self, tuner: Tuner, first: int, chips: int) -> None:
        air = self._air = tuner.air
        self._margin, self._count, self._word = air.rate * air.preamble, air.rate * chips, air.rate * air.word
        start, step = math.floor((first - air.preamble) * tuner.samples_a_chip), tuner.samples_a_chip / air.rate
        self._origin = start / tuner.samples_a_chip
        stretch = tuner.stretch(self._origin, first + chips + air.preamble + 1)
        samples = stretch.evenly(start, self._count + 2 * self._margin, step)
        self._samples = samples / (torch.view_as_real(samples).abs().max() + TINY)
        self._size = max(_FFT, 4 * self._word)
        padded = torch.nn.functional.pad(self._samples, (0, self._size))
        self._spectra = torch.fft.fft(padded.unfold(1, self._size, self._size - self._word))
        in_band = torch.fft.fftfreq(self._size, 1 / air.rate).abs() <= 0.5 + tuner.widest
        total = torch.nn.functional.pad(self._heard(in_band).double().cumsum(0), (1, self._word))
        energy = (total[self._word :] - total[: -self._word])[: samples.shape[1]].clamp_min(0).float()
        self._energy = energy + 1e-4 * energy.mean() + TINY

    def preambles(self, offsets: Tensor) -> list[Preamble]:
        """By the sync word's matched filter at each of the frequency `offsets`."""
        air, time = self._air, torch.arange(self._word) / self._air.rate
        templates = torch.fft.fft(
            air.word_samples(air.sync_tones) * phasor(2 * math.pi * offsets[:, None] * time), self._size
        )
        peak, which = torch.zeros_like(self._energy), torch.zeros_like(self._energy, dtype=torch.int64)
        for tried, template in enumerate(templates.conj().resolve_conj()):
            heard = self._heard(template)
            peak, which = torch.maximum(heard, peak), which.masked_fill_(heard > peak, tried)
        sync = peak / (self._energy * self._word)
        (places,) = (sync[self._margin : self._margin + self._count] > _SYNC_LEVEL / air.word).nonzero(as_tuple=True)
        around = (places + self._margin).unsqueeze(1) + torch.arange(-self._word // 2, self._word // 2 + 1)
        places = places[peak[around].argmax(1) == self._word // 2] + self._margin
        if not len(places):
            return []
        index, score, turn = self._read_index(places, offsets[which[places]])
        before, middle, after = (peak[places + shift].sqrt() for shift in (-1, 0, 1))
        fraction = ((after - before) / (2 * (2 * middle - before - after)).clamp_min(TINY)).clamp(-0.5, 0.5)
        times = self._origin + (places.double() + fraction) / air.rate - air.word_starts[0]
        columns = times, offsets[which[places]] + turn, sync[places], index, score
        return [Preamble(*cells) for cells in zip(*(column.tolist() for column in columns), strict=True)]

    def _heard(self, response: Tensor) -> Tensor:
        filtered = torch.fft.ifft(self._spectra * response)[..., : self._size - self._word]
        return power(filtered).sum(0).flatten()[: self._samples.shape[1]]

    def _read_index(self, places: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The sync word shows the channel, through which each index word is tried.

        Its turn is what the offset lacks.
        """
        air, apart = self._air, self._air.word + self._air.guard
        within = torch.arange(self._word) - air.rate * air.guard // 2 + air.rate * apart * torch.arange(2).unsqueeze(1)
        words = self._samples[:, places[:, None, None] + within] * phasor(
            -2 * math.pi / air.rate * offsets[:, None, None] * within
        )
        sync, index = air.tones_of(words).unbind(2)
        near = (torch.fft.fftfreq(air.word, 1 / air.word) - air.guard / 2).abs() <= air.guard + 1
        channel = torch.fft.fft(torch.fft.ifft(sync * air.sync_tones.conj()) * near)
        matched = (index * channel.conj()).sum(0) @ air.index_tones.mH
        strongest, best = power(matched).max(1)
        score = strongest / (total_power(channel).sum(0) * total_power(index).sum(0) + TINY)
        return best, score, matched.gather(1, best.unsqueeze(1)).squeeze(1).angle() / (2 * math.pi * apart)
