"""Bits to a frame: QAM, the waveform, and the pilot."""

import math

import torch
from torch import Tensor

from otfs_torch.inputs.errors import InputError
from otfs_torch.phy.block import Block
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import total_power
from otfs_torch.phy.pilots import Pilot, PilotChoice, make_pilot, pilot_of
from otfs_torch.phy.qam import QAM
from otfs_torch.phy.waveforms import WAVEFORMS, CyclicPrefixOfdm
from otfs_torch.phy.zak import from_bins, inverse_zak, zak


class Transmitter(Block):
    """s = √Es·waveform(data) + √Ep·pilot, at a mean power of 1 a sample whatever the pilot.

    A delay-Doppler pilot has the same time samples under every waveform.

    Attributes:
        waveform: where the data lies; see `phy.waveforms`.
        pdr_db: pilot energy over data energy in a frame; `None` without a pilot.
        pilot_energy: Np·Ep, the pilot's share of the frame's energy M·N.
        symbol_energy: Es.
        data_bins: the number of QAM symbols in a frame.
    """

    _pilot_parts: Tensor
    _data_index: Tensor | None

    def __init__(
        self, grid: Grid, qam: int = 4, pilot: PilotChoice = "cross", pdr_db: float = -5.0, waveform: str = "otfs"
    ) -> None:
        super().__init__()
        self.grid, self.qam, self.waveform = grid, QAM(qam), WAVEFORMS[waveform](grid)
        with torch.enable_grad():
            pattern = make_pilot(pilot, grid)
        self.pilot_name = pilot if isinstance(pilot, str) else getattr(pilot, "pilot_name", "custom")
        # In a tuple, so that a parameter stays its owner's and is not saved twice.
        self._learned = (pilot,) if pattern.symbols.requires_grad else ()
        energy, guard = float(total_power(pattern.symbols.detach(), 2)), _guard(pattern, waveform)
        self.pdr_db = pdr_db if energy else None
        self.pilot_energy = grid.size / (1 + 10 ** (-pdr_db / 10)) if energy else 0.0
        index = None if guard is None else (~guard).flatten().nonzero().squeeze(1)
        self.data_bins = grid.size if index is None else len(index)
        self.symbol_energy = (grid.size - self.pilot_energy) / self.data_bins
        self.bits_per_frame = self.data_bins * self.qam.bits_per_symbol

        symbols = self._in_delay_doppler(pattern).detach() * math.sqrt(self.pilot_energy / (energy or 1))
        parts = torch.view_as_real(torch.stack([symbols, from_bins(symbols)])).to(torch.get_default_dtype())
        self.register_buffer("_pilot_parts", parts, persistent=False)
        self.register_buffer("_data_index", index, persistent=False)

    @property
    def pilot(self) -> Tensor:
        """`[doppler bins, delay bins]`: the pilot as sent, √Ep included."""
        fixed = torch.view_as_complex(self._pilot_parts.select(0, 0))
        if not self._learned:
            return fixed
        symbols = self._in_delay_doppler(pilot_of(self._learned[0], self.grid)).to(fixed)
        return symbols * (self.pilot_energy / total_power(symbols, 2)).sqrt()

    @property
    def pilot_spectrum(self) -> Tensor:
        """`[slots, subcarriers]`: the same pilot in time and frequency."""
        return from_bins(self.pilot) if self._learned else torch.view_as_complex(self._pilot_parts.select(0, 1))

    @property
    def learns_pilot(self) -> bool:
        """Whether the pilot is a parameter, or is made from one. It then follows that parameter, at constant energy."""
        return bool(self._learned)

    @property
    def data_mask(self) -> Tensor:
        """`[N, M]` on the waveform's grid: 1 in the bins that carry data, and 0 in a guard."""
        return self.on_grid(self._pilot_parts.new_ones(1, self.data_bins))[0]

    def on_grid(self, symbols: Tensor) -> Tensor:
        """`[frames, data bins, ...]` to the waveform's grid `[frames, N, M, ...]`, with zeros in a guard."""
        if self._data_index is not None:
            empty = symbols.new_zeros(len(symbols), self.grid.size, *symbols.shape[2:])
            symbols = empty.index_copy(1, self._data_index, symbols)
        return symbols.unflatten(1, self.grid.shape)

    def off_grid(self, bins: Tensor) -> Tensor:
        """The inverse of `on_grid`."""
        return bins.flatten(1) if self._data_index is None else bins.flatten(1).index_select(1, self._data_index)

    def each_symbol(self, pooled: Tensor) -> Tensor:
        """What the waveform has pooled, as `[frames]` if all symbols share it, and else as `[frames, data bins]`."""
        return pooled.flatten() if pooled[0].numel() == 1 else self.off_grid(pooled.expand(-1, *self.grid.shape))

    def forward(self, bits: Tensor) -> Tensor:
        """Bits `[frames, bits]` to samples `[frames, slots, samples]`, without prefixes."""
        if bits.ndim != 2 or bits.shape[1] != self.bits_per_frame:
            raise InputError(f"expected bits of shape [frames, {self.bits_per_frame}], found {list(bits.shape)}")
        symbols = self.qam.modulate(bits, self._pilot_parts.dtype)
        if self.waveform.name == "otfs":
            return inverse_zak(self._place(symbols))
        data = self.waveform.to_samples(self.on_grid(symbols))
        return torch.add(inverse_zak(self.pilot), data, alpha=self.symbol_energy**0.5)

    def spectrum(self, symbols: Tensor) -> Tensor:
        """The frame `[frames, slots, subcarriers]` that carries symbols `[frames, data bins]`, soft ones too."""
        if self.waveform.name != "otfs":
            return self.pilot_spectrum + self.waveform.to_spectrum(self.on_grid(symbols)) * self.symbol_energy**0.5
        # Receivers call this and `symbols` in every pass, so both transforms' scales ride on one product.
        return torch.fft.fft(torch.fft.ifft(self._place(symbols, self.grid.size**-0.5), dim=1, norm="forward"))

    def symbols(self, spectrum: Tensor) -> Tensor:
        """The inverse of `spectrum`: an equalised frame's data, on the constellation's scale."""
        if self.waveform.name != "otfs":
            return self.off_grid(self.waveform.from_spectrum(spectrum - self.pilot_spectrum)) * self.symbol_energy**-0.5
        scale = (self.symbol_energy * self.grid.size) ** -0.5
        data = torch.add(self.pilot_spectrum * -scale, spectrum, alpha=scale)
        return self.off_grid(torch.fft.ifft(torch.fft.fft(data, dim=1), norm="forward"))

    def _place(self, symbols: Tensor, scale: float = 1.0) -> Tensor:
        return torch.add(self.pilot * scale, self.on_grid(symbols), alpha=self.symbol_energy**0.5 * scale)

    def _in_delay_doppler(self, pilot: Pilot) -> Tensor:
        return (
            zak(CyclicPrefixOfdm(self.grid).to_samples(pilot.symbols + 0j)) if pilot.on_subcarriers else pilot.symbols
        )


def _guard(pilot: Pilot, waveform: str) -> Tensor | None:
    """The pilot's guard on the waveform's grid. Under DFT-s-OFDM it grows to whole delay bins, or to whole slots."""
    if pilot.guard is None or waveform == ("ofdm" if pilot.on_subcarriers else "otfs"):
        return pilot.guard
    if waveform != "dft_s_ofdm":
        own, other = ("subcarriers", "guarded") if pilot.on_subcarriers else ("delay-Doppler bins", "dmrs")
        raise InputError(
            f"its pilot keeps {own} free, which {waveform} spreads its data over; use the pilot {other} or spread"
        )
    guard = pilot.guard.any(int(pilot.on_subcarriers), keepdim=True).expand_as(pilot.guard)
    if guard.all():
        raise InputError("under dft_s_ofdm the pilot's guard leaves no bin for data; use another pilot or waveform")
    return guard
