"""Bits to a frame: QAM, the waveform, and the pilot."""

import copy
from dataclasses import replace

import torch
from torch import Tensor

from otfs_torch.inputs.errors import InputError
from otfs_torch.phy.block import Block
from otfs_torch.phy.bpsk import constellation
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import ratio, total_power
from otfs_torch.phy.pilots import Pilot, PilotChoice, cross, make_pilot, pilot_of
from otfs_torch.phy.qam import QAM
from otfs_torch.phy.waveforms import WAVEFORMS, CyclicPrefixOfdm, Otfs, Waveform
from otfs_torch.phy.waveforms.narrowed import Narrowed
from otfs_torch.phy.zak import from_bins, inverse_zak, zak


class Transmitter(Block):
    """s = √Es·waveform(data) + √Ep·pilot, at a mean power of 1 a sample whatever the pilot.

    A delay-Doppler pilot has the same time samples under every waveform. With several streams each is such a frame, on
    an axis before the slots, and their bits and symbols run stream after stream.

    Attributes:
        qam: the `QAM`, or any other `Constellation`.
        waveform: the `Waveform`, on whose bins the data lies.
        guarded: whether the pilot has bins without data around it.
        pdr_db: pilot energy over data energy in a frame; `None` without a pilot.
        pilot_energy: Np·Ep, the pilot's share of a stream's energy M·N.
        symbol_energy: Es.
        data_bins: the number of QAM symbols in a frame, over all streams.
    """

    _pilot_parts: Tensor
    _data_index: Tensor | None

    def __init__(
        self,
        grid: Grid,
        qam: int | QAM = 4,
        pilot: PilotChoice = "cross",
        pdr_db: float = -5.0,
        waveform: str | Waveform = "otfs",
    ) -> None:
        """A `waveform` that is on a grid already keeps that one."""
        super().__init__()
        waveform = WAVEFORMS[waveform]() if isinstance(waveform, str) else waveform
        self.grid, self.qam = grid, qam if isinstance(qam, QAM) else constellation(qam)
        self.waveform = waveform.plain if hasattr(waveform, "grid") else waveform.on(grid)
        self._choice = (pilot,)  # in a tuple, so that a parameter stays its owner's and is not saved twice
        self.pilot_name = pilot if isinstance(pilot, str) else getattr(pilot, "pilot_name", "custom")
        with torch.enable_grad():
            pilot = self.waveform.guarded_pilot() if isinstance(pilot, str) and pilot == "guarded" else pilot
            pattern = make_pilot(pilot, grid)
            if pattern.scattered and pattern.guard is not None and self.waveform.spread_axes:
                self.waveform = Narrowed(self.waveform, pattern.guard)
            guard = self._empty_bins(pattern)
            symbols = self._in_delay_doppler(pattern).to("cpu", torch.complex128)
        self._learned = (pilot,) if symbols.requires_grad else ()
        self._pilot_on_bins, self.guarded = pattern.on_bins, pattern.guard is not None and bool(pattern.guard.any())
        energies = total_power(symbols.detach(), 2)[..., None, None]
        energy = float(energies.max())
        if energy and not energies.all():
            raise InputError("a stream's pilot is empty; give each stream one")
        if not energy and pattern.symbols.any():
            raise InputError(f"the pilot lies wholly in the zeros of {grid.frame}; move it, or use :frame=rcp")
        self.pdr_db = pdr_db if energy else None
        self.pilot_energy = grid.size / (1 + 10 ** (-pdr_db / 10)) if energy else 0.0
        index = (~guard).expand(grid.sent_shape).flatten().nonzero().squeeze(1) if guard.any() else None
        self.data_bins = grid.streams * grid.size if index is None else len(index)
        self.symbol_energy = (grid.size - self.pilot_energy) / (self.data_bins // grid.streams)
        self.bits_per_frame = self.data_bins * self.qam.bits_per_symbol

        symbols = symbols.detach() * ratio(energies.new_tensor(self.pilot_energy), energies).sqrt()
        parts = torch.view_as_real(torch.stack([symbols, from_bins(symbols)])).to(torch.get_default_dtype())
        self.register_buffer("_pilot_parts", parts, persistent=False)
        self.register_buffer("_data_index", index, persistent=False)

    def at_pdr(self, pdr_db: float) -> "Transmitter":
        """The same transmitter with another PDR."""
        changed = Transmitter(self.grid, self.qam, self.pilot_choice, pdr_db, self.waveform)
        return changed.to(self._pilot_parts.device, self._pilot_parts.dtype)

    def mapping_to(self, qam: QAM) -> "Transmitter":
        """The same frames for a receiver that expects other points."""
        other = copy.copy(self)
        vars(other).update(_modules={name: part for name, part in self._modules.items() if name != "qam"}, qam=qam)
        return other

    def searching_wider(self, doppler_bins: float) -> "Transmitter":
        """The same frames for a receiver whose Dopplers may be off by so many bins, and so need not be whole."""
        wider, grid = copy.copy(self), self.grid
        widest = min(grid.max_doppler + doppler_bins, (grid.doppler_bins - 1) / 2)
        wider.grid = replace(grid, max_doppler=widest, whole_dopplers=False)
        return wider

    @property
    def pilot_choice(self) -> PilotChoice:
        """The pilot as it was given."""
        return self._choice[0]

    @property
    def pilot(self) -> Tensor:
        """`[doppler bins, delay bins]`, for each stream if there are several: the pilot as sent, √Ep included."""
        fixed = torch.view_as_complex(self._pilot_parts.select(0, 0))
        if not self._learned:
            return fixed
        symbols = self._in_delay_doppler(pilot_of(self._learned[0], self.grid)).to(fixed)
        return symbols * (self.pilot_energy / total_power(symbols, 2)).sqrt()[..., None, None]

    @property
    def pilot_spectrum(self) -> Tensor:
        """`[slots, subcarriers]`: the same pilot in time and frequency."""
        return from_bins(self.pilot) if self._learned else torch.view_as_complex(self._pilot_parts.select(0, 1))

    @property
    def learns_pilot(self) -> bool:
        """Whether the pilot is a parameter, or is made from one. It then follows that parameter, at constant energy."""
        return bool(self._learned)

    @property
    def learns(self) -> bool:
        """Whether what it sends depends on a parameter: the pilot's, the waveform's or the constellation's."""
        return self.learns_pilot or any(parameter.requires_grad for parameter in self.parameters())

    @property
    def has_profiles(self) -> bool:
        """Whether the pilot is flat along one row and one column, so that averaging the grid gives two profiles."""
        pattern, flat = self.pilot.detach().cpu(), cross(self.grid).symbols
        return bool(self.pilot_energy) and self.grid.streams == 1 and torch.allclose(pattern.sgn().to(flat), flat.sgn())

    @property
    def pilot_domain(self) -> Waveform:
        """The waveform on whose bins the pilot is plain to see."""
        return self.waveform if self._pilot_on_bins else Otfs()

    @property
    def data_mask(self) -> Tensor:
        """`[N, M]` on the waveform's grid: 1 in the bins that carry data, and 0 in a guard or in padding."""
        return self.on_grid(self._pilot_parts.new_ones(1, self.data_bins))[0]

    def on_grid(self, symbols: Tensor) -> Tensor:
        """`[frames, data bins, ...]` to the waveform's grid `[frames, N, M, ...]`, with zeros in a guard."""
        return self.by_stream(symbols).reshape(len(symbols), *self.grid.sent_shape, *symbols.shape[2:])

    def by_stream(self, symbols: Tensor) -> Tensor:
        """The same as `[frames, streams, N, M, ...]`, also with one stream. Receivers work on that."""
        if self._data_index is not None:
            empty = symbols.new_zeros(len(symbols), self.grid.streams * self.grid.size, *symbols.shape[2:])
            symbols = empty.index_copy(1, self._data_index, symbols)
        return symbols.unflatten(1, (-1, *self.grid.shape))

    def off_grid(self, bins: Tensor) -> Tensor:
        """The inverse of `on_grid`, and of `by_stream`."""
        return bins.flatten(1) if self._data_index is None else bins.flatten(1).index_select(1, self._data_index)

    def each_symbol(self, pooled: Tensor) -> Tensor:
        """What the waveform has pooled, as `[frames]` if all symbols share it, and else as `[frames, data bins]`."""
        if pooled[0].numel() == 1:
            return pooled.flatten()
        by_stream = pooled.reshape(len(pooled), -1, *pooled.shape[-2:])
        return self.off_grid(by_stream.expand(-1, self.grid.streams, *self.grid.shape))

    def fitted_variance(self, symbols: Tensor, floor: Tensor, rounds: int = 12) -> Tensor:
        """`QAM.fit_variance`, for each stream on its own."""
        if self.grid.streams == 1:
            return self.qam.fit_variance(symbols, floor, rounds)
        floor, rows = floor.view(len(floor), -1).expand(symbols.shape), len(symbols) * self.grid.streams
        return self.qam.fit_variance(symbols.reshape(rows, -1), floor.reshape(rows, -1), rounds).view(symbols.shape)

    def forward(self, bits: Tensor) -> Tensor:
        """Bits `[frames, bits]` to samples `[frames, slots, samples]`, without prefixes."""
        if bits.ndim != 2 or bits.shape[1] != self.bits_per_frame:
            raise InputError(f"expected bits of shape [frames, {self.bits_per_frame}], found {list(bits.shape)}")
        symbols = self.qam.modulate(bits, self._pilot_parts.dtype)
        data = self.waveform.to_samples(self.on_grid(symbols))
        return torch.add(inverse_zak(self.pilot), data, alpha=self.symbol_energy**0.5)

    def spectrum(self, symbols: Tensor) -> Tensor:
        """The frame `[frames, slots, subcarriers]` that carries symbols `[frames, data bins]`, soft ones too."""
        data = self.waveform.to_spectrum(self.on_grid(symbols))
        return torch.add(self.pilot_spectrum, data, alpha=self.symbol_energy**0.5)

    def symbols(self, spectrum: Tensor) -> Tensor:
        """The inverse of `spectrum`: an equalised frame's data, on the constellation's scale."""
        scale = self.symbol_energy**-0.5
        return self.off_grid(
            self.waveform.from_spectrum(torch.add(self.pilot_spectrum * -scale, spectrum, alpha=scale))
        )

    def _in_delay_doppler(self, pilot: Pilot) -> Tensor:
        symbols, padding = pilot.symbols, self.grid.padding
        if pilot.on_bins:
            symbols = zak(self.waveform.to_samples(self.waveform.as_own(symbols)))
        elif pilot.on_subcarriers:
            symbols = zak(
                CyclicPrefixOfdm()
                .on(replace(self.grid, frame="cp") if pilot.scattered else self.grid)
                .to_samples(symbols + 0j)
            )
        return torch.nn.functional.pad(symbols[..., :-padding], (0, padding)) if padding else symbols

    def _empty_bins(self, pilot: Pilot) -> Tensor:
        """`[N, M]` on the waveform's grid: the guard, and any padding."""
        grid = self.grid
        empty = (torch.arange(grid.delay_bins) >= grid.delay_bins - grid.padding).expand(grid.shape)
        if pilot.guard is not None:
            empty = empty | (pilot.guard if pilot.on_bins else self.waveform.keep_free(pilot))
        if empty.all():
            raise InputError(
                f"under {self.waveform.name} the pilot's guard leaves no bin for data; use another pilot or waveform"
            )
        return empty
