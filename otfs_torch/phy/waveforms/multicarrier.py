"""OFDM and DFT-spread OFDM, whose slots are OFDM symbols."""

import torch
from torch import Tensor

from otfs_torch.phy import pilots
from otfs_torch.phy.maths import power, steps
from otfs_torch.phy.pilots import Pilot
from otfs_torch.phy.waveforms.unitary import Waveform, leakage_by_axis
from otfs_torch.phy.zak import to_samples, to_spectrum


class DftSpreadOfdm(Waveform):
    """SC-FDMA on the whole band: the symbols are the samples, and each is spread over its slot's subcarriers."""

    name = "dft_s_ofdm"
    needs_frame = "cp"
    keeps_defaults = True
    spread_axes = (-1,)

    def to_samples(self, bins: Tensor) -> Tensor:
        return bins

    def from_samples(self, samples: Tensor) -> Tensor:
        return samples

    def guarded_pilot(self) -> Pilot:
        return pilots.guarded(self.grid)

    def symbol_energies(self, by_sample: Tensor, by_cell: Tensor) -> Tensor:
        return by_sample

    def keep_free(self, pilot: Pilot) -> Tensor:
        """The guard grows to whole delay bins, or to whole slots."""
        assert pilot.guard is not None
        return pilot.guard.any(int(pilot.on_subcarriers), keepdim=True).expand_as(pilot.guard)

    def leakage(self, mask: Tensor, delays: Tensor, dopplers: Tensor) -> Tensor:
        return _within_slots(mask, power(torch.fft.ifft(self.grid.delay_ramp(delays))).mean(0))


class CyclicPrefixOfdm(Waveform):
    """The symbols lie on `[slots, subcarriers]`, from the band's lower edge up."""

    name = "ofdm"
    needs_frame = "cp"
    keeps_defaults = True
    spread_axes = ()

    def to_samples(self, bins: Tensor) -> Tensor:
        return to_samples(self.to_cells(bins))

    def from_samples(self, samples: Tensor) -> Tensor:
        return self.from_cells(to_spectrum(samples))

    def to_spectrum(self, bins: Tensor) -> Tensor:
        return self.to_cells(bins)

    def from_spectrum(self, spectrum: Tensor) -> Tensor:
        return self.from_cells(spectrum)

    def to_cells(self, pooled: Tensor) -> Tensor:
        return pooled.roll(self.grid.lowest_subcarrier, -1)

    def from_cells(self, pooled: Tensor) -> Tensor:
        return pooled.roll(-self.grid.lowest_subcarrier, -1)

    def guarded_pilot(self) -> Pilot:
        return pilots.guarded(self.grid)  # which `keep_free` refuses, with what to use

    def symbol_energies(self, by_sample: Tensor, by_cell: Tensor) -> Tensor:
        return self.from_cells(by_cell)

    def keep_free(self, pilot: Pilot) -> Tensor:
        return pilot.guard if pilot.on_subcarriers and pilot.guard is not None else super().keep_free(pilot)

    def leakage(self, mask: Tensor, delays: Tensor, dopplers: Tensor) -> Tensor:
        return _within_slots(mask, power(torch.fft.fft(self.grid.sample_ramp(dopplers), norm="forward")).mean(0))


def _within_slots(mask: Tensor, across: Tensor) -> Tensor:
    return leakage_by_axis(mask, (steps(len(mask), mask) == 0).to(mask.dtype), across)
