"""What a waveform is."""

import copy
import math
from typing import ClassVar, Self

import torch
from torch import Tensor

from otfs_torch.inputs.errors import InputError
from otfs_torch.phy.block import Part
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import fixed_phases, power
from otfs_torch.phy.pilots import Pilot
from otfs_torch.phy.zak import to_samples, to_spectrum
from otfs_torch.runtime.plugins import blaming, is_ours

_TOLERANCE = 1e-3  # of unitarity, in amplitude


class Waveform(Part):
    """Subclass this, and write `to_samples` and `from_samples`. Its parameters train, and must keep it unitary.

    `bins` are the symbols' own grid `[..., N, M]`, with symbol q = n·M + m at (n, m). `samples` are
    `[..., slots, samples]`, and a `spectrum` is each slot's DFT, `[..., slots, subcarriers]`.
    The constructor's arguments are options, as in `:waveform.depth=2`.

    Attributes:
        grid: the link's, once it is built.
        needs_frame: the one frame that it works on, if any.
        spread_axes: the axes of `[..., slots, subcarriers]`, from the last, over which each symbol is spread.
        keeps_delay_bins: whether the symbols of column m lie only on sample m of each slot.
        keeps_defaults: whether an earlier release has fixed the default PDRs under it.
        data_cells: `[slots, subcarriers]` on the CPU, 1 where the data is spread, if a pilot has cells of its own.
        axis_names: what a picture calls the two axes of its bins.
    """

    name: ClassVar[str] = ""
    grid: Grid
    needs_frame: str | None = None
    spread_axes: tuple[int, ...] = (-2, -1)
    keeps_delay_bins: bool = False
    keeps_defaults: bool = False
    data_cells: Tensor | None = None
    axis_names: tuple[str, str] = ("Symbol q div M", "Symbol q mod M")

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.name = vars(cls).get("name", cls.__name__)

    def to_samples(self, bins: Tensor) -> Tensor:
        """Modulate. The map must be linear and unitary."""
        raise NotImplementedError(f"{type(self).__name__} must define to_samples(bins)")

    def from_samples(self, samples: Tensor) -> Tensor:
        """Demodulate: the inverse of `to_samples`."""
        raise NotImplementedError(f"{type(self).__name__} must define from_samples(samples)")

    def guarded_pilot(self) -> Pilot:
        """What `pilot=guarded` sends. Override it to return a `Pilot(symbols, guard, on_bins=True)`."""
        raise InputError(f"the waveform {self.name} has no guarded pilot; add :pilot=spread, or use unfolded_ep")

    def on(self, grid: Grid) -> Self:
        """This waveform on a grid, checked. The copy shares its parameters."""
        placed = copy.copy(self)
        placed.grid = grid
        if self.needs_frame not in (None, grid.frame):
            raise InputError(f"{self.name} needs the frame {self.needs_frame}, not {grid.frame}; leave out :frame")
        if not is_ours(type(self)):
            with blaming(type(self)):
                placed._check()
        return placed

    @property
    def data_share(self) -> float:
        """The mean of the `data_cells`."""
        return 1.0 if self.data_cells is None else float(self.data_cells.mean())

    @property
    def plain(self) -> "Waveform":
        """The waveform as it was chosen, whatever the pilot."""
        return self

    def settings(self) -> dict[str, float]:
        """The options that it has on its grid, if they follow from that."""
        return {}

    def to_spectrum(self, bins: Tensor) -> Tensor:
        """Modulate, to each slot's spectrum in the FFT's order."""
        return to_spectrum(self.to_samples(bins))

    def from_spectrum(self, spectrum: Tensor) -> Tensor:
        """The inverse of `to_spectrum`."""
        return self.from_samples(to_samples(spectrum))

    def data_of(self, spectrum: Tensor) -> Tensor:
        """`from_spectrum`, without what lies outside the `data_cells`."""
        return self.from_spectrum(
            spectrum if self.data_cells is None else spectrum * self.data_cells.to(spectrum.device)
        )

    def pool(self, cells: Tensor) -> Tensor:
        """The mean of `[..., N, M]` over the cells that a symbol is spread on. It broadcasts to either grid."""
        return cells.mean(self.spread_axes, keepdim=True) if self.spread_axes else cells

    def to_cells(self, pooled: Tensor) -> Tensor:
        """What was pooled on the bins, in the spectrum's order."""
        return pooled

    def from_cells(self, pooled: Tensor) -> Tensor:
        """The inverse of `to_cells`."""
        return pooled

    def symbol_energies(self, by_sample: Tensor, by_cell: Tensor) -> Tensor | None:
        """The diagonal of HᴴH on its bins, where that follows from those in time and in time-frequency.

        It is asked only where a prefix keeps the slots apart.
        """
        return None

    def keep_free(self, pilot: Pilot) -> Tensor:
        """The bins that must be empty for the guard of a pilot in delay-Doppler or on subcarriers."""
        own, other = ("subcarriers", "guarded") if pilot.on_subcarriers else ("delay-Doppler bins", "dmrs")
        cure = f"{other} or spread" if pilot.on_subcarriers or not self.spread_axes else "spread"
        raise InputError(f"its pilot keeps {own} free, which {self.name} spreads its data over; use the pilot {cure}")

    def leakage(self, mask: Tensor, delays: Tensor, dopplers: Tensor) -> Tensor:
        """`[N, M]`: the mean power in each bin when the bins in `mask` go through a path of these shifts."""
        data = self.to_spectrum(fixed_phases(len(delays), *mask.shape).to(mask.device, mask.dtype.to_complex()) * mask)
        arrived = (self.grid.shift(frame[None], delay, dopplers) for frame, delay in zip(data, delays, strict=True))
        return torch.stack([power(self.from_samples(samples)).mean(0) for samples in arrived]).mean(0)

    def as_own(self, bins: Tensor) -> Tensor:
        """On the device and in the precision of its own tensors, if it has any."""
        like = next((x for x in (*self.parameters(), *self.buffers()) if x.is_floating_point() or x.is_complex()), None)
        like = torch.zeros(()) if like is None else like
        return bins.to(like.device, like.dtype.to_complex())

    @torch.no_grad()
    def _check(self) -> None:
        """A linear map that keeps the inner products of a few random frames is unitary."""
        grid = self.grid
        bins = self.as_own(fixed_phases(4, 1, *grid.shape) + fixed_phases(4, 1, *grid.shape, seed=1))
        bins[3] = 1j * bins[0] - 2 * bins[1]
        samples = self.to_samples(bins.clone())
        if not isinstance(samples, Tensor) or samples.shape != bins.shape or not samples.is_complex():
            raise InputError(f"{self.name}.to_samples must keep the shape [..., N, M], and return complex samples")
        before, after = (x.flatten(1) @ x.flatten(1).mH for x in (bins, samples))
        if not _close(after, before):
            gain = math.sqrt(float(after.trace().real / before.trace().real))
            raise InputError(
                f"{self.name} is not unitary: to_samples changes inner products, and scales by {gain:.4g}. The SNR "
                'and every receiver rest on that; use norm="ortho" in its transforms'
            )
        if not _close(self.from_samples(samples), bins):
            raise InputError(f"{self.name}.from_samples is not the inverse of its to_samples")
        if grid.padding:
            bins[..., -grid.padding :] = 0
            if not power(self.to_samples(bins)[..., -grid.padding :]).mean() < _TOLERANCE**2:
                raise InputError(f"{self.name} spreads its data into the zeros of {grid.frame}; use :frame=rcp or cp")


def leakage_by_axis(mask: Tensor, down: Tensor, across: Tensor) -> Tensor:
    """`Waveform.leakage`, for paths that spread a bin's power by the profiles `down` `[N]` and `across` `[M]`."""
    return torch.fft.ifft2(torch.fft.fft2(mask) * torch.fft.fft2(down.unsqueeze(1) * across)).real


def _close(found: Tensor, expected: Tensor) -> bool:
    return found.shape == expected.shape and bool((found - expected).norm() < _TOLERANCE * expected.norm())
