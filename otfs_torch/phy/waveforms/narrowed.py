"""A waveform on fewer delay bins, spread around the cells of a scattered pilot."""

import torch
from torch import Tensor

from otfs_torch.inputs.errors import InputError
from otfs_torch.phy.pilots import Pilot
from otfs_torch.phy.waveforms.unitary import Waveform
from otfs_torch.phy.zak import to_samples, to_spectrum


def can_be_narrowed(waveform: Waveform) -> bool:
    """Whether it spreads each delay bin by itself, on a frame without padding."""
    return (waveform.keeps_delay_bins or waveform.spread_axes == (-1,)) and not waveform.grid.padding


class Narrowed(Waveform):
    """If the pilot has P cells in each slot, the symbols of M − P delay bins go to that slot's other subcarriers.

    The last P delay bins stand for the pilot's cells, and carry no data. So the whole map stays unitary.
    """

    def __init__(self, inner: Waveform, pilot_cells: Tensor) -> None:
        """`pilot_cells` is `[slots, subcarriers]`, from the band's lower edge up."""
        super().__init__()
        if not can_be_narrowed(inner):
            raise InputError(
                "the pilot scattered needs otfs, otsm, dft_s_ofdm or ofdm, on the frame cp or rcp; use the pilot spread"
            )
        self.inner, self.grid, self.spread_axes = inner, inner.grid, inner.spread_axes
        vars(self)["name"], self.axis_names = inner.name, inner.axis_names
        lowest, samples = self.grid.lowest_subcarrier, self.grid.delay_bins
        self.data_cells = (~pilot_cells).roll(lowest, -1).float()
        self._width = samples - int(pilot_cells[0].sum())
        self._cells = (pilot_cells.int().argsort(stable=True) + lowest) % samples  # of the data, and then of the pilot
        self._columns = self._cells.argsort()

    @property
    def plain(self) -> Waveform:
        return self.inner

    def to_spectrum(self, bins: Tensor) -> Tensor:
        data, own = bins.tensor_split([self._width], -1)
        spread = torch.fft.fftshift(to_spectrum(self.inner.to_samples(data)), -1)
        return torch.cat([spread, own], -1).gather(-1, self._columns.to(bins.device).expand(bins.shape))

    def from_spectrum(self, spectrum: Tensor) -> Tensor:
        data, own = spectrum.gather(-1, self._cells.to(spectrum.device).expand(spectrum.shape)).tensor_split(
            [self._width], -1
        )
        return torch.cat([self.inner.from_samples(to_samples(torch.fft.ifftshift(data, -1))), own], -1)

    def to_samples(self, bins: Tensor) -> Tensor:
        return to_samples(self.to_spectrum(bins))

    def from_samples(self, samples: Tensor) -> Tensor:
        return self.from_spectrum(to_spectrum(samples))

    def pool(self, cells: Tensor) -> Tensor:
        assert self.data_cells is not None
        return super().pool(cells * self.data_cells.to(cells.device)) / self.data_share

    def keep_free(self, pilot: Pilot) -> Tensor:
        return (torch.arange(self.grid.delay_bins) >= self._width).expand(self.grid.shape)
