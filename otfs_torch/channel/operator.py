"""The channel as the operator that receivers iterate on: a few transforms, however many paths it has."""

import itertools
from functools import reduce

import torch
from torch import Tensor

from otfs_torch.phy import cells
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.lazy import lazy
from otfs_torch.phy.maths import by_frame, identity, power, sum_of_products, summed
from otfs_torch.phy.zak import to_samples, to_spectrum

_TERMS, _ANTENNAS, _STREAMS = -6, -4, -3  # axes
_ALL = slice(None)
_COMBS_AT_ONCE = 4
_SUBCARRIERS_AN_ANTENNA = 32  # with fewer, a product with the dense HᴴH beats two transforms an antenna


class Operator:
    """H = Σ_q gain_q(time)·filter_q(frequency), where the filters act on each block of the frame.

    A frame x is `[..., frames, streams, slots, subcarriers]`, also with one stream. What arrives is
    `[..., frames, antennas, slots, samples]`. `gains` and `filters` each broadcast to
    `[terms, frames, antennas, streams, blocks, bins]`. One of them is a fixed basis.

    Attributes:
        shapes: `[shapes, samples]`, orthogonal and of mean power 1. They span the channel's change inside a slot.
        coupled_axes: the axes of x, from the last, that one linear system spans.
        has_quick_gram: whether `gram` costs less than H and Hᴴ.
    """

    shapes: Tensor
    coupled_axes: tuple[int, ...]
    has_quick_gram = False
    _gains: Tensor
    _filters: Tensor

    def __init__(self, grid: Grid, gains: Tensor, filters: Tensor, strong: slice = _ALL) -> None:
        """The `strong` terms are those of `rough`."""
        self._strong = gains[strong], filters[strong]
        # All transforms run unscaled, which saves a pass each. Their scale rides on the fixed basis.
        scale = (grid.delay_bins if grid.format.slots_apart else grid.delay_bins * grid.size**2) ** -0.5
        self._shared_filters = filters.ndim < gains.ndim
        if self._shared_filters:
            self._gains, self._filters = gains, _for_terms(filters * scale, gains)
        else:
            self._gains, self._filters = _for_terms(gains * scale, filters), filters
        self.grid = grid
        self._terms = self._in_groups(self._gains, self._filters)
        self.coupled_axes = (_STREAMS, -1) if grid.format.slots_apart else (_STREAMS, -2, -1)

    def __call__(self, spectrum: Tensor) -> Tensor:
        """H·x."""
        spectrum = self._for_each_term(spectrum)

        def through(gains: Tensor, filters: Tensor) -> Tensor:
            mixes = not self._shared_filters  # the streams add up before the transform
            copies = _contract(spectrum, filters, _STREAMS) if mixes else spectrum * filters
            return _contract(torch.fft.ifft(copies, norm="forward"), gains, _TERMS)

        arrived = reduce(Tensor.add_, itertools.starmap(through, self._terms)).squeeze(_TERMS)
        return self.grid.as_slots(summed(arrived, _STREAMS))

    def adjoint(self, samples: Tensor) -> Tensor:
        """Hᴴ·y."""
        samples = self.grid.as_blocks(samples).unsqueeze(_STREAMS).unsqueeze(_TERMS)

        def back(gains: Tensor, filters: Tensor) -> Tensor:
            mixes = self._shared_filters  # the antennas add up before the transform
            copies = _contract(samples, gains, _ANTENNAS) if mixes else samples * gains
            return _contract(torch.fft.fft(copies), filters, _TERMS)

        spectrum = reduce(Tensor.add_, itertools.starmap(back, self._conjugate_terms)).squeeze(_TERMS)
        return self._from_blocks(summed(spectrum, _ANTENNAS))

    def gram(self, spectra: Tensor) -> Tensor:
        """HᴴH·x, for `[vectors, frames, streams, slots, subcarriers]`."""
        return self.adjoint(self(spectra))

    @lazy
    def rough(self) -> "Operator":
        """H and Hᴴ without the weakest terms. That will do for a step from an exact residual."""
        return Operator(self.grid, *self._strong)

    @property
    def strength(self) -> Tensor:
        """`[frames, streams, slots, subcarriers]`: the diagonal of HᴴH."""
        raise NotImplementedError

    @property
    def cell_grams(self) -> Tensor:
        """`[frames, streams, streams, slots, subcarriers]`: HᴴH between several streams in the same cell."""
        raise NotImplementedError

    @property
    def taps(self) -> Tensor:
        """`[shapes, frames, antennas, streams, slots, M]`: each shape's impulse response, with lag d at d mod M."""
        raise NotImplementedError

    @property
    def one_tap(self) -> Tensor:
        """`[frames, antennas, streams, slots, subcarriers]`: the diagonal of H."""
        raise NotImplementedError

    def gram_columns(self) -> Tensor:
        """`[M, frames, slots, samples]`: one stream's HᴴH in time, times a pulse at sample m of every slot."""
        combs = to_spectrum(identity(self.shapes))[:, None, None, None].expand(-1, 1, 1, *self.grid.shape)
        return torch.cat([to_samples(self.gram(part)) for part in combs.split(_COMBS_AT_ONCE)]).squeeze(_STREAMS)

    @lazy
    def _conjugates(self) -> tuple[Tensor, Tensor]:
        return self._gains.conj().resolve_conj(), self._filters.conj().resolve_conj()

    @lazy
    def _conjugate_terms(self) -> list[tuple[Tensor, Tensor]]:
        return self._in_groups(*self._conjugates)

    def _in_groups(self, gains: Tensor, filters: Tensor) -> list[tuple[Tensor, Tensor]]:
        """A slot's few terms go through each call together. A frame's many would overflow a CPU's cache."""
        return (
            [(gains, filters)]
            if self.grid.format.slots_apart
            else list(zip(gains.split(1), filters.split(1), strict=True))
        )

    def _for_each_term(self, spectrum: Tensor) -> Tensor:
        return self._to_blocks(spectrum).unsqueeze(_ANTENNAS).unsqueeze(_TERMS)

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
        responses: `[shapes, frames, antennas, streams, slots, subcarriers]`.
    """

    def __init__(
        self, grid: Grid, shapes: Tensor, responses: Tensor, reused: bool = False, strong: slice = _ALL
    ) -> None:
        """A channel that is `reused` in many steps may form each slot's HᴴH."""
        super().__init__(grid, shapes, responses, strong)
        self.shapes, self.responses = shapes, responses
        self.has_quick_gram = reused and responses.shape[2] * _SUBCARRIERS_AN_ANTENNA > grid.delay_bins * grid.streams

    def gram(self, spectra: Tensor) -> Tensor:
        if self.has_quick_gram:
            return self.from_systems((self.to_systems(spectra).movedim(0, 2) @ self._transposed_grams).movedim(2, 0))
        return super().gram(spectra)

    @lazy
    def strength(self) -> Tensor:
        return power(self.responses).sum(0).sum(1)

    @lazy
    def cell_grams(self) -> Tensor:
        return summed(cells.gram(self.responses), 0)

    @lazy
    def taps(self) -> Tensor:
        return torch.fft.ifft(self.responses)

    @property
    def one_tap(self) -> Tensor:
        return (self.responses * by_frame(self.shapes.mean(-1), self.responses)).sum(0)

    def gram_columns(self) -> Tensor:
        return to_samples(to_spectrum(self.grams()).mT).movedim(2, 0).contiguous()

    def to_systems(self, x: Tensor) -> Tensor:
        """A frame as `[..., slots, streams·subcarriers]`: each slot's unknowns in a row."""
        return x.transpose(-3, -2).flatten(-2)

    def from_systems(self, x: Tensor) -> Tensor:
        """The inverse of `to_systems`."""
        return x.unflatten(-1, (self.grid.streams, -1)).transpose(-3, -2)

    def grams(self) -> Tensor:
        """HᴴH of each slot, as matrices on `to_systems`."""
        return self._transposed_grams.mT

    @lazy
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
        self,
        grid: Grid,
        gains: Tensor,
        filters: Tensor,
        shapes: Tensor,
        by_slot: Tensor,
        impulses: Tensor,
        strong: slice = _ALL,
    ) -> None:
        """`by_slot` `[shapes, frames, antennas, streams, slots, delays]` weighs the `impulses` `[delays, M]`."""
        super().__init__(grid, gains, filters, strong)
        self.shapes, self._by_slot, self._impulses = shapes, by_slot, impulses
        self.has_quick_gram = self._shared_filters and grid.streams == 1 and 2 * gains.shape[2] > len(gains)

    def gram(self, spectra: Tensor) -> Tensor:
        if not self.has_quick_gram:
            return super().gram(spectra)
        spectra = self._to_blocks(spectra)
        copies = [torch.fft.ifft(response * spectra, norm="forward") for response in self._filters.flatten(1)]
        mixed = (torch.fft.fft(sum_of_products(copies, products)) for products in self._gain_products)
        return self._from_blocks(sum_of_products(mixed, self._conjugates[1].flatten(1)))

    @lazy
    def strength(self) -> Tensor:
        return self._smoothed(power(self._fine_responses()).sum(0).sum(1)).real.clamp_min(0)

    @lazy
    def cell_grams(self) -> Tensor:
        return self._smoothed(summed(cells.gram(self._fine_responses()), 0))

    @lazy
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
        lags = torch.fft.fftfreq(2 * size, 1 / (2 * size), dtype=fine.real.dtype, device=fine.device)
        return torch.fft.fft((torch.fft.ifft(fine) * (1 - lags.abs() / size)).unflatten(-1, (2, size)).sum(-2))

    @lazy
    def _gain_products(self) -> Tensor:
        """`[terms, terms, frames, 1, 1, samples]`: conj(gain_q)·gain_r, summed over the antennas."""
        by_sample = self._gains.flatten(2, 4).permute(1, 3, 0, 2).contiguous()
        return (by_sample @ by_sample.mH).permute(3, 2, 0, 1)[:, :, :, None, None].contiguous()


def first_lag(grid: Grid) -> int:
    """The first of the M lags that lie around the search window."""
    return round((grid.min_delay + grid.max_delay) / 2) - grid.delay_bins // 2


def signed_lags(grid: Grid, device: torch.device | None = None) -> Tensor:
    """`[M]`: the lag that each place of `Operator.taps` stands for."""
    return (torch.arange(grid.delay_bins, device=device) - first_lag(grid)) % grid.delay_bins + first_lag(grid)


def _contract(first: Tensor, second: Tensor, axis: int) -> Tensor:
    """The product, summed over an `axis` that is kept."""
    if (size := first.shape[axis]) == 1:
        return first * second
    return sum_of_products(first.chunk(size, axis), second.chunk(size, axis))


def _for_terms(basis: Tensor, like: Tensor) -> Tensor:
    """`[terms, bins]` with as many axes as `like`."""
    return basis.view(len(basis), *[1] * (like.ndim - 2), -1)
