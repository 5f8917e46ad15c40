"""The waveforms: where a frame's N × M symbols lie. All are unitary, and share the grid and the prefix."""

from torch import Tensor

from otfs_torch.inputs import values
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.zak import inverse_zak, to_samples, to_spectrum, zak


class Waveform:
    """OTFS, whose symbols lie on `[doppler bins, delay bins]`. Each is spread over the whole frame.

    `bins` are the symbols' own grid, `samples` `[..., slots, samples]` and `spectrum` `[..., slots, subcarriers]`.
    """

    name = "otfs"

    def __init__(self, grid: Grid) -> None:
        self.grid = grid

    def to_samples(self, bins: Tensor) -> Tensor:
        """Modulate."""
        return inverse_zak(bins)

    def from_samples(self, samples: Tensor) -> Tensor:
        """Demodulate."""
        return zak(samples)

    def to_spectrum(self, bins: Tensor) -> Tensor:
        """Modulate, to each slot's spectrum in the FFT's order."""
        return to_spectrum(self.to_samples(bins))

    def from_spectrum(self, spectrum: Tensor) -> Tensor:
        """The inverse of `to_spectrum`."""
        return self.from_samples(to_samples(spectrum))

    def pool(self, cells: Tensor) -> Tensor:
        """The mean of `[frames, N, M]` over the cells that a symbol is spread on. It broadcasts to either grid."""
        return cells.mean((1, 2), keepdim=True)

    def to_cells(self, pooled: Tensor) -> Tensor:
        """What was pooled on the bins, in the spectrum's order."""
        return pooled

    def from_cells(self, pooled: Tensor) -> Tensor:
        """The inverse of `to_cells`."""
        return pooled


class DftSpreadOfdm(Waveform):
    """SC-FDMA on the whole band: the symbols are the samples, and each is spread over its slot's subcarriers."""

    name = "dft_s_ofdm"

    def to_samples(self, bins: Tensor) -> Tensor:
        return bins

    def from_samples(self, samples: Tensor) -> Tensor:
        return samples

    def pool(self, cells: Tensor) -> Tensor:
        return cells.mean(2, keepdim=True)


class CyclicPrefixOfdm(Waveform):
    """A slot is an OFDM symbol. The symbols lie on `[slots, subcarriers]`, from the band's lower edge up."""

    name = "ofdm"

    def to_samples(self, bins: Tensor) -> Tensor:
        return to_samples(self.to_cells(bins))

    def from_samples(self, samples: Tensor) -> Tensor:
        return self.from_cells(to_spectrum(samples))

    def to_spectrum(self, bins: Tensor) -> Tensor:
        return self.to_cells(bins)

    def from_spectrum(self, spectrum: Tensor) -> Tensor:
        return self.from_cells(spectrum)

    def pool(self, cells: Tensor) -> Tensor:
        return cells

    def to_cells(self, pooled: Tensor) -> Tensor:
        return pooled.roll(self.grid.lowest_subcarrier, -1)

    def from_cells(self, pooled: Tensor) -> Tensor:
        return pooled.roll(-self.grid.lowest_subcarrier, -1)


WAVEFORMS = {kind.name: kind for kind in (Waveform, CyclicPrefixOfdm, DftSpreadOfdm)}
parse_waveform = values.choice(*WAVEFORMS, sc_fdma="dft_s_ofdm", cp_ofdm="ofdm")
