"""Bits to a frame: QAM, pilot, inverse Zak transform."""

import math

import torch
from torch import Tensor, nn

from otfs_torch.inputs.errors import InputError
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import total_power
from otfs_torch.phy.pilots import PilotChoice, make_pilot, pilot_of
from otfs_torch.phy.qam import QAM
from otfs_torch.phy.zak import inverse_zak, to_spectrum


class Transmitter(nn.Module):
    """X = √Es·data + √Ep·pilot, at a mean power of 1 a sample whatever the pilot.

    Attributes:
        pdr_db: pilot energy over data energy in a frame; `None` without a pilot.
        pilot_energy: Np·Ep, the pilot's share of the frame's energy M·N.
        symbol_energy: Es.
        data_bins: the number of QAM symbols in a frame.
    """

    # Real pairs, because `Module.double()` passes over complex buffers and `.to(float64)` maims them.
    _pilot_parts: Tensor
    _data_index: Tensor | None

    def __init__(self, grid: Grid, qam: int = 4, pilot: PilotChoice = "cross", pdr_db: float = -5.0) -> None:
        super().__init__()
        self.grid, self.qam = grid, QAM(qam)
        self.pilot_name = pilot if isinstance(pilot, str) else "custom"
        with torch.enable_grad():
            pattern = make_pilot(pilot, grid)
        # In a tuple, so that a parameter stays its owner's and is not saved twice.
        self._learned = (pilot,) if pattern.symbols.requires_grad else ()
        energy = float(total_power(pattern.symbols.detach(), 2))
        self.pdr_db = pdr_db if energy else None
        self.pilot_energy = grid.size / (1 + 10 ** (-pdr_db / 10)) if energy else 0.0
        index = None if pattern.guard is None else (~pattern.guard).flatten().nonzero().squeeze(1)
        self.data_bins = grid.size if index is None else len(index)
        self.symbol_energy = (grid.size - self.pilot_energy) / self.data_bins
        self.bits_per_frame = self.data_bins * self.qam.bits_per_symbol

        symbols = pattern.symbols.detach() * math.sqrt(self.pilot_energy / (energy or 1))
        views = torch.stack([symbols, to_spectrum(inverse_zak(symbols))])
        parts = torch.view_as_real(views).to(torch.get_default_dtype())
        self.register_buffer("_pilot_parts", parts, persistent=False)
        self.register_buffer("_data_index", index, persistent=False)

    @property
    def pilot(self) -> Tensor:
        """`[doppler bins, delay bins]`: the pilot as sent, √Ep included."""
        fixed = torch.view_as_complex(self._pilot_parts.select(0, 0))
        if not self._learned:
            return fixed
        symbols = pilot_of(self._learned[0], self.grid).symbols.to(fixed)
        return symbols * (self.pilot_energy / total_power(symbols, 2)).sqrt()

    @property
    def pilot_spectrum(self) -> Tensor:
        """`[slots, subcarriers]`: the same pilot in time and frequency."""
        if self._learned:
            return to_spectrum(inverse_zak(self.pilot))
        return torch.view_as_complex(self._pilot_parts.select(0, 1))

    @property
    def learns_pilot(self) -> bool:
        """Whether the pilot is a parameter, or is made from one. It then follows that parameter, at constant energy."""
        return bool(self._learned)

    @property
    def data_mask(self) -> Tensor:
        """`[doppler bins, delay bins]`: 1 in the bins that carry data, and 0 in a guard."""
        return self.on_grid(self._pilot_parts.new_ones(1, self.data_bins))[0]

    def on_grid(self, symbols: Tensor) -> Tensor:
        """`[frames, data bins]` to `[frames, doppler bins, delay bins]`, with zeros in a guard."""
        if self._data_index is not None:
            symbols = symbols.new_zeros(len(symbols), self.grid.size).index_copy(1, self._data_index, symbols)
        return symbols.unflatten(1, self.grid.shape)

    def off_grid(self, bins: Tensor) -> Tensor:
        """The inverse of `on_grid`."""
        return bins.flatten(1) if self._data_index is None else bins.flatten(1).index_select(1, self._data_index)

    def forward(self, bits: Tensor) -> Tensor:
        """Bits `[frames, bits]` to samples `[frames, slots, samples]`, without prefixes."""
        if bits.ndim != 2 or bits.shape[1] != self.bits_per_frame:
            raise InputError(f"expected bits of shape [frames, {self.bits_per_frame}], found {list(bits.shape)}")
        return inverse_zak(self._place(self.qam.modulate(bits, self._pilot_parts.dtype)))

    def spectrum(self, symbols: Tensor) -> Tensor:
        """The frame `[frames, slots, subcarriers]` that carries symbols `[frames, data bins]`, soft ones too."""
        # Receivers call this and `symbols` in every pass, so both transforms' scales ride on one product.
        return torch.fft.fft(torch.fft.ifft(self._place(symbols, self.grid.size**-0.5), dim=1, norm="forward"))

    def symbols(self, spectrum: Tensor) -> Tensor:
        """The inverse of `spectrum`: an equalised frame's data, on the constellation's scale."""
        scale = (self.symbol_energy * self.grid.size) ** -0.5
        data = torch.add(self.pilot_spectrum * -scale, spectrum, alpha=scale)
        return self.off_grid(torch.fft.ifft(torch.fft.fft(data, dim=1), norm="forward"))

    def _place(self, symbols: Tensor, scale: float = 1.0) -> Tensor:
        return torch.add(self.pilot * scale, self.on_grid(symbols), alpha=self.symbol_energy**0.5 * scale)
