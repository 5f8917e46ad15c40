"""The delay-Doppler grid, and what one path does to a frame on it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from otfs_torch.phy.maths import phasor, steps


@dataclass(frozen=True)
class Grid:
    """A frame of `doppler_bins` (N) slots, each of `delay_bins` (M) samples after its prefix.

    Tensors end in `[slots, samples]`, in `[slots, subcarriers]` or in `[doppler bins, delay bins]`.
    Delays (l) and Dopplers (k) are in bins, and may be fractional.

    Attributes:
        prefix: the cyclic prefix in samples, T_CP·M·Δf.
        centred: subcarriers −M/2…M/2−1 as radios send them, and not the paper's 0…M−1.
        min_delay, max_delay, max_doppler: the window in which a receiver searches.
    """

    delay_bins: int
    doppler_bins: int
    prefix: float
    centred: bool
    min_delay: float
    max_delay: float
    max_doppler: float

    @property
    def shape(self) -> tuple[int, int]:
        """(N, M)."""
        return self.doppler_bins, self.delay_bins

    @property
    def size(self) -> int:
        """M·N."""
        return self.delay_bins * self.doppler_bins

    @property
    def lowest_subcarrier(self) -> int:
        """The index of the subcarrier at the band's lower edge."""
        return -(self.delay_bins // 2) if self.centred else 0

    @property
    def sample_time(self) -> float:
        """One sample's length in slots, T/(M·T')."""
        return 1 / (self.delay_bins + self.prefix)

    @property
    def delay_taps(self) -> range:
        """The whole delays of the integer-tap baselines."""
        return range(math.floor(self.min_delay), math.floor(self.max_delay + 1e-9) + 1)

    @property
    def doppler_taps(self) -> range:
        """The whole Dopplers that cover the window, each bin once."""
        reach = min(math.ceil(self.max_doppler - 1e-9), (self.doppler_bins - 1) // 2)
        return range(-reach, reach + 1)

    def subcarriers(self, like: Tensor) -> Tensor:
        """`[M]`: the subcarrier index f of each FFT bin."""
        lowest = self.lowest_subcarrier
        return (steps(self.delay_bins, like) - lowest) % self.delay_bins + lowest

    def delay_ramp(self, delay: Tensor) -> Tensor:
        """`[..., subcarriers]`: exp(−j2π·f·l/M) for delays `[...]`."""
        return phasor(delay.unsqueeze(-1) * (self.subcarriers(delay) * (-2 * math.pi / self.delay_bins)))

    def slot_ramp(self, doppler: Tensor) -> Tensor:
        """`[..., slots]`: exp(j2π·k·n/N), the Doppler turn from slot to slot."""
        turn = 2 * math.pi / self.doppler_bins
        return phasor(doppler.unsqueeze(-1) * (steps(self.doppler_bins, doppler) * turn))

    def sample_ramp(self, doppler: Tensor) -> Tensor:
        """`[..., samples]`: exp(j2π·k·m·T/(M·N·T')), the Doppler turn inside a slot."""
        turn = 2 * math.pi * self.sample_time / self.doppler_bins
        return phasor(doppler.unsqueeze(-1) * (steps(self.delay_bins, doppler) * turn))

    def turn(self, samples: Tensor, doppler: Tensor) -> Tensor:
        """Apply Dopplers `[...]` to `[..., slots, samples]`."""
        within, between = self.sample_ramp(doppler).unsqueeze(-2), self.slot_ramp(doppler).unsqueeze(-1)
        if doppler.ndim < samples.ndim - 2:  # frames share these Dopplers, so the whole ramp is small
            return samples * (within * between)
        return (samples * within).mul_(between)

    def shift(self, spectrum: Tensor, delay: Tensor, doppler: Tensor) -> Tensor:
        """Send `[..., slots, subcarriers]` through paths of gain 1, to `[..., slots, samples]`."""
        # The transform's scale rides on the ramp, which saves a pass over the frame.
        ramp = self.delay_ramp(delay).unsqueeze(-2) * self.delay_bins**-0.5
        return self.turn(torch.fft.ifft(spectrum * ramp, norm="forward"), doppler)

    def undelay(self, samples: Tensor, delay: Tensor) -> Tensor:
        """Take delays `[...]` out of `[..., slots, samples]`, to `[..., slots, subcarriers]`."""
        return torch.fft.fft(samples).mul_(self.delay_ramp(-delay).unsqueeze(-2) * self.delay_bins**-0.5)

    def unshift(self, samples: Tensor, delay: Tensor, doppler: Tensor) -> Tensor:
        """The inverse and adjoint of `shift`."""
        return self.undelay(self.turn(samples, -doppler), delay)
