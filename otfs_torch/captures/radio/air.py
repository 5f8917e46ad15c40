"""A frame as it goes on the air. Times are in *chips* of 1/(M·Δf), and frequencies in cycles a chip.

    | silence | sync word | index word | prefix, block | prefix, block | …

Each word and block is a sum of tones behind a cyclic prefix, so a path inside the prefix does to it just what the
simulation does, at any fractional delay.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from otfs_torch.phy.grid import Grid
from otfs_torch.phy.hardware import band
from otfs_torch.phy.maths import fixed_phases, steps
from otfs_torch.phy.pulses import raised_cosine

_SHORTEST_WORD = 48
_SHORTEST_GUARD = 4
_QUIET = 8  # chips of silence that no echo reaches


@dataclass(frozen=True)
class AirFormat:
    """A loop of `frames` frames on the `grid`. `identity` seeds its index words, which tell it from other loops."""

    grid: Grid
    frames: int
    identity: int

    @property
    def rate(self) -> int:
        """The samples a chip at which it is modulated and demodulated."""
        return 2 if self.grid.rolloff <= 0.5 else 3

    @property
    def prefix(self) -> int:
        """Rounded up. Zero padding has one too, of next to no power, since its tones are cyclic over the frame."""
        return math.ceil(self.grid.prefix)

    @property
    def guard(self) -> int:
        """The prefix of each word."""
        return max(self.prefix, _SHORTEST_GUARD)

    @property
    def word(self) -> int:
        """The length of each word, and its number of tones."""
        return max(_SHORTEST_WORD, 8 * self.guard)

    @property
    def quiet(self) -> range:
        """Where only noise is heard."""
        return range(self.guard, self.guard + _QUIET)

    @property
    def word_starts(self) -> tuple[int, int]:
        """Of the sync word and of the index word."""
        first = self.quiet.stop + self.guard
        return first, first + self.word + self.guard

    @property
    def preamble(self) -> int:
        """All that comes before the frame."""
        return self.word_starts[1] + self.word

    @property
    def period(self) -> int:
        """From one frame to the next."""
        return self.preamble + self.grid.blocks[0] * (self.prefix + self.grid.blocks[1] + 2 * self._skirt)

    @cached_property
    def sync_tones(self) -> Tensor:
        """`[word]`, in the FFT's order. They are the same in every transmission."""
        return fixed_phases(self.word, seed=1).to(torch.complex64)

    @cached_property
    def index_tones(self) -> Tensor:
        """`[frames, word]`."""
        return fixed_phases(self.frames, self.word, seed=self.identity).to(torch.complex64)

    def word_samples(self, tones: Tensor) -> Tensor:
        """`[..., word]` to `[..., rate·word]`, at a mean power of 1."""
        return _sum_of_tones(
            tones * self.word**-0.5, self.word_frequencies.mul(self.word).round().long(), self.rate * self.word
        )

    @property
    def word_frequencies(self) -> Tensor:
        """Of each tone."""
        return torch.fft.fftfreq(self.word)

    def tones_of(self, samples: Tensor) -> Tensor:
        """The inverse of `word_samples`."""
        spectrum = torch.fft.fft(samples, norm="forward") * self.word**0.5
        return spectrum[..., self.word_frequencies.mul(self.word).round().long()]

    def modulate(self, sent: Tensor, first: int) -> Tensor:
        """Frames `[frames, slots, samples]` from the index `first` on, to `[frames, rate·period]`."""
        grid, rate, length = self.grid, self.rate, self.rate * self.grid.blocks[1]
        bins, shaping = band(grid, sent)
        spectrum = torch.fft.fft(grid.as_blocks(sent), norm="forward")[..., bins % grid.blocks[1]] * shaping
        places = torch.arange(-rate * (self.prefix + self._skirt), length + rate * self._skirt)
        blocks = _sum_of_tones(spectrum, bins, length)[..., places % length] * self._window(places / length)
        tones = torch.stack([self.sync_tones.expand(len(sent), -1), self.index_tones[first : first + len(sent)]], 1)
        words = self.word_samples(tones)[..., torch.arange(-rate * self.guard, rate * self.word)]
        return torch.cat([sent.new_zeros(len(sent), rate * self.quiet.stop), words.flatten(1), blocks.flatten(1)], 1)

    def block_times(self) -> Tensor:
        """`[blocks, samples]`: when a receiver samples the frame."""
        blocks, length = self.grid.blocks
        starts = self.preamble + self.prefix + torch.arange(blocks) * (self.prefix + length + 2 * self._skirt)
        return starts.unsqueeze(1) + self._skirt + self._received_places.double() / self.rate

    def demodulate(self, samples: Tensor) -> Tensor:
        """`[..., blocks, samples]` at the `block_times` to `[..., slots, samples]`, through the matched filters."""
        grid, length = self.grid, self.rate * self.grid.blocks[1]
        places, folded = self._received_places, samples.new_zeros(*samples.shape[:-1], length)
        # Under Doppler the window must be the simulation's, which reaches half a chip past its first and last sample.
        box = ((length + 1) / 2 - (places - (length - self.rate) / 2).abs()).clamp(0, 1)
        window = self._window(places / length) if self._skirt else box
        samples = folded.index_add(-1, places % length, samples * window)
        bins, shaping = band(grid, samples)
        tones = torch.fft.fft(samples, norm="forward")[..., bins] * shaping
        spectrum = tones.new_zeros(*tones.shape[:-1], grid.blocks[1]).index_add(-1, bins % grid.blocks[1], tones)
        return grid.as_slots(torch.fft.ifft(spectrum, norm="forward"))

    @property
    def _skirt(self) -> int:
        """How far the pulse in Doppler reaches past each end of the frame."""
        return math.ceil(self.grid.doppler_rolloff * self.grid.size / 2)

    @property
    def _received_places(self) -> Tensor:
        """The samples that a receiver takes, counted from the end of a block's prefix."""
        return torch.arange(-self.rate * self._skirt - self.rate // 2, self.rate * (self.grid.blocks[1] + self._skirt))

    def _window(self, share: Tensor) -> Tensor:
        rolloff = self.grid.doppler_rolloff
        return raised_cosine(share - 0.5, rolloff).sqrt() if rolloff else torch.ones_like(share)

    def times(self, start: float, chips: int) -> Tensor:
        """The sampling times of so many `chips`."""
        return start + steps(self.rate * chips, torch.zeros((), dtype=torch.float64)) / self.rate


def _sum_of_tones(amplitudes: Tensor, bins: Tensor, length: int) -> Tensor:
    spectrum = amplitudes.new_zeros(*amplitudes.shape[:-1], length).index_add(-1, bins % length, amplitudes)
    return torch.fft.ifft(spectrum, norm="forward")
