"""The channel as the operator that receivers iterate on: a few transforms, however many paths it has."""

import itertools
from collections.abc import Iterable, Iterator
from functools import cached_property, reduce

import torch
from torch import Tensor

from otfs_torch.phy import cells
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import by_frame, identity, power
from otfs_torch.phy.zak import to_samples, to_spectrum

_COMBS_AT_ONCE = 4
_SUBCARRIERS_AN_ANTENNA = 32  # with fewer, a product with the dense HᴴH beats two transforms an antenna


class Operator:
    """H = Σ_q gain_q(time)·filter_q(frequency), where the filters act on each block of the frame.

    A frame x is `[..., frames, slots, subcarriers]`, and what arrives `[..., frames, antennas, slots, samples]`.
    `gains` and `filters` each broadcast to `[terms, frames, antennas, blocks, bins]`. One of them is a fixed basis.
    With several streams, x has their axis before the slots, and the channel's own tensors have it after the antennas.

    Attributes:
        shapes: `[shapes, samples]`, orthogonal and of mean power 1. They span the channel's change inside a slot.
        coupled_axes: the axes of x, from the last, that one linear system spans.
    """

    shapes: Tensor
    coupled_axes: tuple[int, ...]
    _gains: Tensor
    _filters: Tensor

    def __init__(self, grid: Grid, gains: Tensor, filters: Tensor) -> None:
        # All transforms run unscaled, which saves a pass each. Their scale rides on the fixed basis.
        scale = (grid.delay_bins if grid.format.slots_apart else grid.delay_bins * grid.size**2) ** -0.5
        self._shared_filters = filters.ndim < gains.ndim
        self._gains, self._filters = (gains, filters * scale) if self._shared_filters else (gains * scale, filters)
        self.grid, self._antenna_axis = grid, -1 - len(grid.sent_shape)
        self.coupled_axes = (-3,) * (grid.streams > 1) + ((-1,) if grid.format.slots_apart else (-2, -1))

    def __call__(self, spectrum: Tensor) -> Tensor:
        """H·x."""
        spectrum = self._to_blocks(spectrum).unsqueeze(self._antenna_axis)
        if self._shared_filters:
            return self.grid.as_slots(self._over_streams(_sum_of_products(self._filtered(spectrum), self._gains)))
        copies = (torch.fft.ifft(self._over_streams(x * spectrum), norm="forward") for x in self._filters)
        return self.grid.as_slots(_sum_of_products(copies, self._gains))

    def adjoint(self, samples: Tensor) -> Tensor:
        """Hᴴ·y."""
        (gains, filters), samples = self._conjugates, self.grid.for_streams(self.grid.as_blocks(samples))
        if self._shared_filters:  # the antennas add up before the transform
            copies = (torch.fft.fft(self._over_antennas(samples * x)) for x in gains)
            return self._from_blocks(_sum_of_products(copies, filters))
        copies = (torch.fft.fft(samples * x) for x in gains)
        return self._from_blocks(self._over_antennas(_sum_of_products(copies, filters)))

    def gram(self, spectra: Tensor) -> Tensor:
        """HᴴH·x, for `[vectors, frames, slots, subcarriers]`."""
        return self.adjoint(self(spectra))

    @property
    def strength(self) -> Tensor:
        """`[frames, slots, subcarriers]`: the diagonal of HᴴH."""
        raise NotImplementedError

    @property
    def cell_grams(self) -> Tensor:
        """`[frames, streams, streams, slots, subcarriers]`: HᴴH between several streams in the same cell."""
        raise NotImplementedError

    @property
    def taps(self) -> Tensor:
        """`[shapes, frames, antennas, slots, M]`: the impulse response on each shape, with lag d at d mod M."""
        raise NotImplementedError

    @property
    def one_tap(self) -> Tensor:
        """`[frames, antennas, slots, subcarriers]`: the diagonal of H, from each cell to itself."""
        raise NotImplementedError

    def gram_columns(self) -> Tensor:
        """`[M, frames, slots, samples]`: HᴴH in time, times a pulse at sample m of every slot."""
        combs = to_spectrum(identity(self.shapes))[:, None, None].expand(-1, -1, self.grid.doppler_bins, -1)
        return torch.cat([to_samples(self.gram(part)) for part in combs.split(_COMBS_AT_ONCE)])

    @cached_property
    def _conjugates(self) -> tuple[Tensor, Tensor]:
        return self._gains.conj().resolve_conj(), self._filters.conj().resolve_conj()

    def _filtered(self, spectrum: Tensor) -> Iterator[Tensor]:
        return (torch.fft.ifft(response * spectrum, norm="forward") for response in self._filters)

    def _over_streams(self, signals: Tensor) -> Tensor:
        return signals.sum(-3) if self.grid.streams > 1 else signals

    def _over_antennas(self, signals: Tensor) -> Tensor:
        axis = self._antenna_axis
        return signals.sum(axis) if signals.shape[axis] > 1 else signals.squeeze(axis)

    def _to_blocks(self, spectrum: Tensor) -> Tensor:
        if self.grid.format.slots_apart:
            return spectrum
        return torch.fft.fft(self.grid.as_blocks(torch.fft.ifft(spectrum, norm="forward")))

    def _from_blocks(self, spectrum: Tensor) -> Tensor:
        if self.grid.format.slots_apart:
            return spectrum
        return torch.fft.fft(self.grid.as_slots(torch.fft.ifft(spectrum, norm="forward")))


class SlotChannel(Operator):
    """With a prefix on each slot, H is one M × M block for each.

    Inside a slot every Doppler turns so little that a few fixed `shapes` span them all.

    Attributes:
        responses: `[shapes, frames, antennas, slots, subcarriers]`.
    """

    def __init__(self, grid: Grid, shapes: Tensor, responses: Tensor, reused: bool = False) -> None:
        """A channel that is `reused` in many steps may form each slot's HᴴH."""
        super().__init__(grid, shapes, responses)
        self.shapes, self.responses = shapes, responses
        self._dense = reused and responses.shape[2] * _SUBCARRIERS_AN_ANTENNA > grid.delay_bins * grid.streams

    def gram(self, spectra: Tensor) -> Tensor:
        if self._dense:
            return self.from_systems((self.to_systems(spectra).movedim(0, 2) @ self._transposed_grams).movedim(2, 0))
        return super().gram(spectra)

    @cached_property
    def strength(self) -> Tensor:
        return power(self.responses).sum((0, 2))

    @cached_property
    def cell_grams(self) -> Tensor:
        return cells.gram(self.responses).sum(0)

    @cached_property
    def taps(self) -> Tensor:
        return torch.fft.ifft(self.responses)

    @property
    def one_tap(self) -> Tensor:
        return (self.responses * by_frame(self.shapes.mean(-1), self.responses)).sum(0)

    def gram_columns(self) -> Tensor:
        return to_samples(to_spectrum(self.grams()).mT).movedim(2, 0).contiguous()

    def to_systems(self, x: Tensor) -> Tensor:
        """A frame as `[..., slots, streams·subcarriers]`: each slot's unknowns in a row."""
        return x.transpose(-3, -2).flatten(-2) if self.grid.streams > 1 else x

    def from_systems(self, x: Tensor) -> Tensor:
        """The inverse of `to_systems`."""
        return x.unflatten(-1, (self.grid.streams, -1)).transpose(-3, -2) if self.grid.streams > 1 else x

    def grams(self) -> Tensor:
        """HᴴH of each slot, as matrices on `to_systems`."""
        return self._transposed_grams.mT

    @cached_property
    def _transposed_grams(self) -> Tensor:
        """Entry (f', f) is Σ_qr R_r[f']·conj(R_q[f])·c_qr[f − f'], with c_qr the DFT of conj(shape_q)·shape_r."""
        places = torch.arange(self.grid.delay_bins, device=self.shapes.device).repeat(self.grid.streams)
        kernels = torch.fft.fft(self.shapes.conj().unsqueeze(1) * self.shapes, norm="forward")
        kernels = kernels[..., (places - places.unsqueeze(1)) % self.grid.delay_bins]
        by_slot, conjugates = (
            self.to_systems(x).movedim(2, 3).contiguous() for x in (self.responses, self._conjugates[1])
        )
        half = (by_slot[0].mT @ conjugates[0]) * (kernels[0, 0] / 2)
        for first, second in list(itertools.combinations_with_replacement(range(len(kernels)), 2))[1:]:
            half.addcmul_(
                by_slot[second].mT @ conjugates[first], kernels[first, second], value=0.5 + (first != second) / 2
            )
        return half.add(half.mH).contiguous()


class FrameChannel(Operator):
    """Without a prefix between them the slots are coupled, and each term takes a transform of the whole frame.

    `strength`, `taps` and `one_tap` see the M lags around the search window. That leaves out the far tails of a
    fractional delay, so they serve to precondition and to start from.
    """

    def __init__(
        self, grid: Grid, gains: Tensor, filters: Tensor, shapes: Tensor, by_slot: Tensor, impulses: Tensor
    ) -> None:
        """`by_slot` `[shapes, frames, antennas, slots, delays]` weighs the `impulses` `[delays, M]`."""
        super().__init__(grid, gains, filters)
        self.shapes, self._by_slot, self._impulses = shapes, by_slot, impulses

    def gram(self, spectra: Tensor) -> Tensor:
        if not self._shared_filters or self.grid.streams > 1 or 2 * self._gains.shape[2] <= len(self._gains):
            return super().gram(spectra)
        copies = list(self._filtered(self._to_blocks(spectra)))
        mixed = (torch.fft.fft(_sum_of_products(copies, products)) for products in self._gain_products)
        return self._from_blocks(_sum_of_products(mixed, self._conjugates[1]))

    @cached_property
    def strength(self) -> Tensor:
        return self._smoothed(power(self._fine_responses()).sum((0, 2))).real.clamp_min(0)

    @cached_property
    def cell_grams(self) -> Tensor:
        return self._smoothed(cells.gram(self._fine_responses()).sum(0))

    @cached_property
    def taps(self) -> Tensor:
        return self._by_slot @ self._impulses

    @property
    def one_tap(self) -> Tensor:
        inside = 1 - signed_lags(self.grid, self.shapes.device).abs().to(self.shapes.real) / self.grid.delay_bins
        mean = torch.tensordot(self.shapes.mean(-1), self._by_slot, 1)
        return mean @ torch.fft.fft(self._impulses * inside.clamp_min(0))

    def _fine_responses(self) -> Tensor:
        return self._by_slot @ torch.fft.fft(self._impulses.roll(-first_lag(self.grid), -1), 2 * self.grid.delay_bins)

    def _smoothed(self, fine: Tensor) -> Tensor:
        """A cell's response is smoothed over its subcarrier's width, which is a triangle on the autocorrelation."""
        size = self.grid.delay_bins
        lags = torch.fft.fftfreq(2 * size, 1 / (2 * size), dtype=fine.dtype.to_real(), device=fine.device)
        return torch.fft.fft((torch.fft.ifft(fine) * (1 - lags.abs() / size)).unflatten(-1, (2, size)).sum(-2))

    @cached_property
    def _gain_products(self) -> Tensor:
        """`[terms, terms, frames, 1, samples]`: conj(gain_q)·gain_r, summed over the antennas."""
        by_sample = self._gains.squeeze(3).permute(1, 3, 0, 2).contiguous()
        return (by_sample @ by_sample.mH).permute(3, 2, 0, 1).unsqueeze(3).contiguous()


def first_lag(grid: Grid) -> int:
    """The first of the M lags that lie around the search window."""
    return round((grid.min_delay + grid.max_delay) / 2) - grid.delay_bins // 2


def signed_lags(grid: Grid, device: torch.device | None = None) -> Tensor:
    """`[M]`: the lag that each place of `Operator.taps` stands for."""
    return (torch.arange(grid.delay_bins, device=device) - first_lag(grid)) % grid.delay_bins + first_lag(grid)


def _sum_of_products(signals: Iterable[Tensor], factors: Tensor) -> Tensor:
    """On a CPU a complex `addcmul` is slower than its two steps."""
    return reduce(Tensor.add_, map(torch.mul, signals, factors))
