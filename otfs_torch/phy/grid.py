"""The delay-Doppler grid, and what one path does to a frame on it."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from otfs_torch.inputs.errors import InputError
from otfs_torch.phy.frames import FRAMES, FrameFormat
from otfs_torch.phy.maths import as_pairs, dirichlet, phasor, steps
from otfs_torch.phy.pulses import aliasing
from otfs_torch.phy.zak import to_samples, to_spectrum


@dataclass(frozen=True)
class Grid:
    """A frame of `doppler_bins` (N) slots, each of `delay_bins` (M) samples, prefixes left out.

    Tensors end in `[slots, samples]`, in `[slots, subcarriers]` or in `[doppler bins, delay bins]`.
    Delays (l) and Dopplers (k) are in bins, and may be fractional. A delay is cyclic within a *block*: a slot if each
    has a prefix, and else the whole frame.

    Attributes:
        prefix: the cyclic prefix in samples, T_CP·M·Δf.
        centred: subcarriers −M/2…M/2−1 as radios send them, and not the paper's 0…M−1.
        min_delay: where the window starts in which a receiver searches.
        max_delay: where it ends.
        max_doppler: its reach on either side of zero.
        frame: "cp" for a prefix on each slot, "rcp" for one before the frame, or "zp" for zeros at each slot's end.
        rolloff: of the matched root-raised-cosine pulse in delay.
        doppler_rolloff: the same in Doppler.
        whole_delays: the receiver is told that the delays are integers.
        whole_dopplers: the same for the Dopplers.
        streams: S, the senders' antennas together. With more than one, what is sent has an axis of S before the slots.
        tx_antennas: how many streams in a row are one user's, and so share their delays and Dopplers.
    """

    delay_bins: int
    doppler_bins: int
    prefix: float
    centred: bool
    min_delay: float
    max_delay: float
    max_doppler: float
    frame: str = "cp"
    rolloff: float = 0.0
    doppler_rolloff: float = 0.0
    whole_delays: bool = False
    whole_dopplers: bool = False
    streams: int = 1
    tx_antennas: int = 1

    @property
    def shape(self) -> tuple[int, int]:
        """(N, M)."""
        return self.doppler_bins, self.delay_bins

    @property
    def stream_axis(self) -> tuple[int, ...]:
        """(S,), or nothing for one stream."""
        return (self.streams,) * (self.streams > 1)

    @property
    def sent_shape(self) -> tuple[int, ...]:
        """(S, N, M), or (N, M) for one stream."""
        return *self.stream_axis, *self.shape

    @property
    def one_stream(self) -> "Grid":
        """The same grid for one of its streams."""
        return self if self.streams == 1 else replace(self, streams=1, tx_antennas=1)

    @property
    def size(self) -> int:
        """M·N."""
        return self.delay_bins * self.doppler_bins

    @property
    def format(self) -> FrameFormat:
        """What `frame` stands for."""
        return FRAMES[self.frame]

    @property
    def blocks(self) -> tuple[int, int]:
        """How many blocks a frame has, and the samples in each."""
        return self.shape if self.format.slots_apart else (1, self.size)

    @property
    def padding(self) -> int:
        """The zeros at the end of each slot."""
        return math.ceil(self.prefix) * self.format.padded

    @property
    def pulsed(self) -> bool:
        """Whether there is a roll-off. A fractional path is then not unitary."""
        return bool(self.rolloff or self.doppler_rolloff)

    @property
    def air_samples(self) -> float:
        """M·N, and the prefixes."""
        return self.size + self.prefix * self.format.prefixes(self.doppler_bins)

    @property
    def time_bandwidth(self) -> float:
        """A frame's duration times its bandwidth, with its prefixes and roll-offs."""
        return self.air_samples * (1 + self.rolloff) * (1 + self.doppler_rolloff)

    @property
    def lowest_subcarrier(self) -> int:
        """The index of the subcarrier at the band's lower edge."""
        return self.lowest_bin(self.delay_bins)

    @property
    def sample_time(self) -> float:
        """One sample's length in slots, T/(M·T')."""
        return 1 / (self.delay_bins + self.prefix * self.format.slots_apart)

    @property
    def delay_taps(self) -> range:
        """The whole delays of the integer-tap baselines."""
        return range(math.floor(self.min_delay), math.floor(self.max_delay + 1e-9) + 1)

    @property
    def doppler_taps(self) -> range:
        """The whole Dopplers that cover the window, each bin once."""
        reach = min(math.ceil(self.max_doppler - 1e-9), (self.doppler_bins - 1) // 2)
        return range(-reach, reach + 1)

    @property
    def whole_taps(self) -> bool:
        """Whether the receiver is told that every path lies on whole bins along both axes."""
        return self.whole_delays and self.whole_dopplers

    @property
    def whole_shifts(self) -> tuple[range | None, range | None]:
        """The delays, and the Dopplers, that a path can have if they are whole."""
        reach = math.floor(self.max_doppler + 1e-9)
        return self.delay_taps if self.whole_delays else None, range(-reach, reach + 1) if self.whole_dopplers else None

    @property
    def middle(self) -> tuple[float, float]:
        """The frame's middle in time and in frequency: a path's phase there is π·(k·time − l·frequency)."""
        (slots, samples), length = self.shape, self.blocks[1]
        time = 1.0 if self.doppler_rolloff else ((slots - 1) + (samples - 1) * self.sample_time) / slots
        return time, 0.0 if self.rolloff else (2 * self.lowest_bin(length) + length - 1) / length

    def each_stream(self, sent: Tensor) -> tuple[Tensor, ...]:
        """Each stream's `[..., N, M]`, of a tensor that ends in the `sent_shape`."""
        return sent.unbind(-3) if self.streams > 1 else (sent,)

    def for_streams(self, shared: Tensor) -> Tensor:
        """`[..., ·, ·]` that holds for all streams alike, so that it broadcasts to the `sent_shape`."""
        return shared.unsqueeze(-3) if self.streams > 1 else shared

    def lowest_bin(self, length: int) -> int:
        """The index at the band's lower edge, in a DFT of this length."""
        return -(length // 2) if self.centred else 0

    def subcarriers(self, like: Tensor, length: int = 0) -> Tensor:
        """`[M]`: the subcarrier index f of each FFT bin. With `length`, those of a DFT that long."""
        length = length or self.delay_bins
        return (steps(length, like) - self.lowest_bin(length)) % length + self.lowest_bin(length)

    def delay_ramp(self, delay: Tensor, length: int = 0) -> Tensor:
        """`[..., subcarriers]`: exp(−j2π·f·l/M) for delays `[...]`, or with `length` in place of M.

        Unless each slot has a prefix, that is a path's response at these subcarriers, but not all that it does.
        """
        index, length = self.subcarriers(delay, length), length or self.delay_bins
        ramp = phasor(delay.unsqueeze(-1) * (index * (-2 * math.pi / length)))
        return ramp * aliasing(-delay, index / length, self.rolloff) if self.rolloff else ramp

    def block_ramp(self, delay: Tensor) -> Tensor:
        """`[..., bins of a block]`: what delays `[...]` multiply each block's DFT by."""
        return self.delay_ramp(delay, self.blocks[1])

    def slot_ramp(self, doppler: Tensor) -> Tensor:
        """`[..., slots]`: exp(j2π·k·n/N), the Doppler turn from slot to slot."""
        turn = 2 * math.pi / self.doppler_bins
        return phasor(doppler.unsqueeze(-1) * (steps(self.doppler_bins, doppler) * turn))

    def sample_ramp(self, doppler: Tensor) -> Tensor:
        """`[..., samples]`: exp(j2π·k·m·T/(M·N·T')), the Doppler turn inside a slot."""
        turn = 2 * math.pi * self.sample_time / self.doppler_bins
        return phasor(doppler.unsqueeze(-1) * (steps(self.delay_bins, doppler) * turn))

    def doppler_ramp(self, doppler: Tensor) -> Tensor:
        """`[..., slots, samples]`: what Dopplers `[...]` multiply the frame by."""
        ramp = self.sample_ramp(doppler).unsqueeze(-2) * self.slot_ramp(doppler).unsqueeze(-1)
        if not self.doppler_rolloff:
            return ramp
        return ramp * aliasing(doppler, steps(self.size, doppler) / self.size - 0.5, self.doppler_rolloff).view_as(ramp)

    def to_blocks(self, spectrum: Tensor) -> Tensor:
        """Each slot's unitary DFT `[..., slots, subcarriers]` to each block's, `[..., blocks, bins]`."""
        return spectrum if self.format.slots_apart else to_spectrum(self.as_blocks(to_samples(spectrum)))

    def from_blocks(self, spectrum: Tensor) -> Tensor:
        """The inverse of `to_blocks`."""
        return spectrum if self.format.slots_apart else to_spectrum(self.as_slots(to_samples(spectrum)))

    def as_blocks(self, samples: Tensor) -> Tensor:
        """`[..., slots, samples]` as `[..., blocks, samples]`."""
        return samples if self.format.slots_apart else samples.flatten(-2).unsqueeze(-2)

    def as_slots(self, samples: Tensor) -> Tensor:
        """The inverse of `as_blocks`."""
        return samples if self.format.slots_apart else samples.squeeze(-2).unflatten(-1, self.shape)

    def delayed(self, spectrum: Tensor, delay: Tensor) -> Tensor:
        """Apply delays `[...]` to `[..., slots, subcarriers]`, to `[..., slots, samples]`."""
        # The transform's scale rides on the ramp, which saves a pass over the frame.
        ramp = self.block_ramp(delay).unsqueeze(-2) * self.blocks[1] ** -0.5
        return self.as_slots(torch.fft.ifft(self.to_blocks(spectrum) * ramp, norm="forward"))

    def undelay(self, samples: Tensor, delay: Tensor) -> Tensor:
        """The adjoint of `delayed`: take delays out of `[..., slots, samples]`, to `[..., slots, subcarriers]`."""
        ramp = self.block_ramp(-delay).unsqueeze(-2) * self.blocks[1] ** -0.5
        return self.from_blocks(torch.fft.fft(self.as_blocks(samples)).mul_(ramp))

    def turn(self, samples: Tensor, doppler: Tensor) -> Tensor:
        """Apply Dopplers `[...]` to `[..., slots, samples]`. Their negatives give the adjoint."""
        if doppler.ndim < samples.ndim - 2 or self.doppler_rolloff:  # the whole ramp is small, or has no factors
            return samples * self.doppler_ramp(doppler)
        return (samples * self.sample_ramp(doppler).unsqueeze(-2)).mul_(self.slot_ramp(doppler).unsqueeze(-1))

    def shift(self, spectrum: Tensor, delay: Tensor, doppler: Tensor) -> Tensor:
        """Send `[..., slots, subcarriers]` through paths of gain 1, to `[..., slots, samples]`."""
        return self.turn(self.delayed(spectrum, delay), doppler)

    def match(self, samples: Tensor, delay: Tensor, doppler: Tensor) -> Tensor:
        """The adjoint of `shift`: each path's matched filter."""
        return self.undelay(self.turn(samples, -doppler), delay)

    def unshift(self, samples: Tensor, delay: Tensor, doppler: Tensor) -> Tensor:
        """The inverse of `shift`, which is also its adjoint. With pulses there is none, and it is refused."""
        if self.pulsed:
            raise InputError(
                "with a roll-off a path is not unitary, so grid.unshift cannot undo it; use its adjoint grid.match, "
                "and divide by the energy of grid.shift's output"
            )
        return self.match(samples, delay, doppler)

    def delay_overlap(self, first: Tensor, second: Tensor) -> Tensor:
        """`[..., p, q]`: the mean of conj(ramp_p)·ramp_q, which is real for phases that count from the `middle`."""
        if self.rolloff:
            return _real_overlap(self.block_ramp(first), self.block_ramp(second))
        length = self.blocks[1]
        return dirichlet((first.unsqueeze(-1) - second.unsqueeze(-2)) * (math.pi / length), length)

    def doppler_overlap(self, first: Tensor, second: Tensor) -> Tensor:
        """The same for Dopplers `[..., p]` and `[..., q]`."""
        if self.doppler_rolloff:
            ramps = (self.doppler_ramp(k).flatten(-2) * phasor(-math.pi * k).unsqueeze(-1) for k in (first, second))
            return _real_overlap(*ramps)
        slots, samples = self.shape
        turn = (first * (math.pi / slots)).unsqueeze(-1) - (second * (math.pi / slots)).unsqueeze(-2)
        return dirichlet(turn, slots) * dirichlet(turn * self.sample_time, samples)


def _real_overlap(first: Tensor, second: Tensor) -> Tensor:
    return as_pairs(first) @ as_pairs(second).mT / first.shape[-1]
