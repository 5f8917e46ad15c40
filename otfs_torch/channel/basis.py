"""From a channel's coefficients in a fixed basis, or from its paths, to its `Operator`."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel.delay_line import DelayLine, copies
from otfs_torch.channel.operator import FrameChannel, Operator, SlotChannel, signed_lags
from otfs_torch.channel.paths import Paths, join_streams
from otfs_torch.channel.spans import PROLATE, AnyShift, Span, window_axes
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import one_row, phasor, summed

WEAKEST_SHAPE = 4e-4  # what is left out lies over 65 dB under the channel
MARGIN = 0.5  # bins past the search window
_WEAKEST_ROUGH_SHAPE, _LEFT_OUT_OF_AN_AXIS = 1.5e-2, 2e-3  # an amplitude, and a share of the power
_TRANSFORM = 2.5  # the cost of an FFT and its product, in elementwise products


class Basis:
    """Channels Σ_kd c[k, d]·times_k(time)·ramps_d(frequency), with c `[frames, links, dopplers, delays]`.

    A *link* is an antenna or beam and a stream, with the streams running fastest.

    Attributes:
        times, ramps: `[dopplers, M·N]` and `[delays, bins of a block]`.
        shapes, on_shapes: `[shapes, samples]` and `[shapes, slots, dopplers]`: the `times`, slot by slot.
    """

    def __init__(self, grid: Grid, like: Tensor, span: Span = PROLATE) -> None:
        """On the device and of the type of the complex tensor `like`."""
        self.grid, self._tables = grid, _Tables(*(x.to(like, non_blocking=True) for x in _tables(grid, span)))
        self.times, self.ramps, self.shapes, self.on_shapes = self._tables[:4]
        self._strong = _strong_terms(grid, span)

    def channel(self, coefficients: Tensor) -> Operator:
        """H."""
        coefficients = coefficients.unflatten(1, (-1, self.grid.streams))
        by_slot = self.on_shapes[:, None, None, None] @ coefficients
        if self.grid.format.slots_apart:
            return SlotChannel(self.grid, self.shapes, by_slot @ self.ramps, strong=self._strong.shapes)
        if by_delay := self._delays_are_cheaper(coefficients.shape[1]):
            terms = (coefficients.movedim(-1, 0).contiguous() @ self.times).unsqueeze(-2), self.ramps
        else:
            terms = self.times, (coefficients.movedim(-2, 0).contiguous() @ self.ramps).unsqueeze(-2)
        strong = self._strong.ramps if by_delay else self._strong.times
        return FrameChannel(self.grid, *terms, self.shapes, by_slot, self._tables.impulses, strong)

    def delay_line(self, coefficients: Tensor) -> DelayLine:
        """The same H, where each slot has a prefix."""
        by_slot = self.on_shapes.flatten(0, 1) @ coefficients.transpose(1, 2).flatten(2)
        by_slot = by_slot.view(len(by_slot), *self.on_shapes.shape[:2], -1, self.grid.streams, len(self.ramps))
        return DelayLine(self.grid, self.shapes, self.ramps, by_slot.permute(0, 2, 3, 4, 1, 5))

    def project(self, received: Tensor, sent: Tensor) -> Tensor:
        """The adjoint of coefficients ↦ H·sent, summed over the first axis of both arguments.

        `received` is `[·, frames, antennas, slots, samples]`, and `sent` is `[·, frames, streams, slots, subcarriers]`.
        """
        grid = self.grid
        if grid.format.slots_apart and received.shape[2] >= len(self.ramps):  # as in a `DelayLine`
            taps = copies(sent.reshape(*sent.shape[:2], -1, *grid.shape), self.shapes, self.ramps)
            by_slot = summed(received.transpose(2, 3) @ taps.mH, 0)
            by_slot = by_slot.unflatten(3, (-1, len(self.shapes), len(self.ramps)))
            return self.on_shapes.flatten(0, 1).mH @ by_slot.permute(0, 2, 3, 4, 1, 5).flatten(3, 4).flatten(1, 2)
        sent = grid.to_blocks(sent.reshape(*sent.shape[:2], 1, -1, *grid.shape))
        received = grid.as_blocks(received).unsqueeze(3)
        if not grid.format.slots_apart and self._delays_are_cheaper(received.shape[2]):
            # The conjugate of the sum, so that a frame is conjugated once, and not for each delay.
            heard, ramps = received.conj().resolve_conj(), self.ramps * self.ramps.shape[1] ** -0.5
            products = (summed(heard * torch.fft.ifft(sent * ramp, norm="forward"), 0).flatten(1, -3) for ramp in ramps)
            return torch.cat([product @ self.times.mT for product in products], 2).mH.resolve_conj()
        known, ramps = sent.conj().resolve_conj(), self.ramps.mH * self.ramps.shape[1] ** -0.5

        def by_delay(gain: Tensor) -> Tensor:
            return summed(torch.fft.fft(received * gain) * known, 0).flatten(1, -3) @ ramps

        if not grid.format.slots_apart:
            return torch.cat([by_delay(gain) for gain in self.times.conj().resolve_conj()], 2)
        by_slot = torch.cat([by_delay(shape) for shape in self.shapes.conj().resolve_conj()], 2)
        return self.on_shapes.flatten(0, 1).mH @ by_slot

    def along_axes(self, delay: Tensor, doppler: Tensor) -> tuple[Tensor, Tensor]:
        """Each Doppler `[frames, paths, dopplers]` and each delay `[frames, ·, delays]` in an orthonormal basis."""
        grid = self.grid
        on_ramps = grid.block_ramp(delay) @ self.ramps.mH / grid.blocks[1]
        if grid.doppler_rolloff:
            return grid.doppler_ramp(doppler).flatten(2) @ self.times.mH / grid.size, on_ramps
        within = grid.sample_ramp(doppler) @ self.shapes.mH
        by_slot = (within.unsqueeze(3) * grid.slot_ramp(doppler).unsqueeze(2)).flatten(2)
        return by_slot @ self.on_shapes.flatten(0, 1).conj() / grid.size, on_ramps

    def coefficients(self, paths: Paths) -> Tensor:
        """The paths in an orthonormal basis."""
        return torch.stack([self._of_stream(own) for own in paths.by_stream], 2).flatten(1, 2)

    def paths(self, coefficients: Tensor) -> Paths:
        """The same channel as paths at the nodes."""
        tables = self._tables
        weights = (tables.to_dopplers @ coefficients @ tables.to_delays).mT.flatten(2).mT
        nodes = torch.meshgrid(tables.dopplers.real, tables.delays.real, indexing="xy")
        doppler, delay = (x.flatten().expand(len(weights), -1) for x in nodes)
        streams, rays = weights.unflatten(2, (-1, self.grid.streams)).unbind(3), len(tables.dopplers)
        return join_streams(self.grid, [Paths(self.grid.one_stream, delay, doppler, own, rays) for own in streams])

    def _of_stream(self, paths: Paths) -> Tensor:
        on_times, on_ramps = self.along_axes(one_row(paths.shared_delays), one_row(paths.doppler))
        weights, on_times = (x.unflatten(1, (-1, paths.rays)) for x in (paths.weights, on_times))
        return ((weights.mT @ on_times).flatten(2).mT @ on_ramps).unflatten(1, (weights.shape[-1], -1))

    def _delays_are_cheaper(self, antennas: int) -> bool:
        """A term for each delay shares its transform among the antennas, and one for each Doppler does not."""
        streams = self.grid.streams
        return (
            len(self.ramps) * (_TRANSFORM + antennas) * streams <= len(self.times) * (_TRANSFORM + streams) * antennas
        )


def operator_of(paths: Paths, level: Tensor, weakest: float = WEAKEST_SHAPE, reused: bool = True) -> Operator:
    """H/√level, for `level` `[frames]`. Paths must lie within `MARGIN` of the search window.

    One that is not `reused` is quick to build on a large array, and gives only H, Hᴴ, `strength` and `cell_grams`.
    """
    grid = paths.grid
    if grid.format.slots_apart and reused:
        shapes = torch.from_numpy(slot_shapes(grid, weakest=weakest)).to(paths.weights, non_blocking=True)
        return SlotChannel(grid, shapes, slot_responses(paths, shapes, level), reused, _strong_shapes(grid))
    basis = Basis(grid, paths.weights, AnyShift(MARGIN, weakest))
    coefficients = basis.coefficients(paths) * level.rsqrt()[:, None, None, None]
    return basis.delay_line(coefficients) if grid.format.slots_apart else basis.channel(coefficients)


def slot_responses(paths: Paths, shapes: Tensor, level: Tensor) -> Tensor:
    """`[shapes, frames, antennas, streams, slots, subcarriers]`: H/√level on orthogonal `shapes` of mean power 1."""
    return torch.stack([_stream_responses(own, shapes, level) for own in paths.by_stream], 3)


def _stream_responses(paths: Paths, shapes: Tensor, level: Tensor) -> Tensor:
    grid, doppler = paths.grid, one_row(paths.doppler)
    on_shapes = grid.sample_ramp(doppler) @ shapes.mH / grid.delay_bins
    turns = (on_shapes.unsqueeze(3) * grid.slot_ramp(doppler).unsqueeze(2)).flatten(2)
    weights = paths.weights * level.rsqrt()[:, None, None]
    by_delay = weights.unflatten(1, (-1, paths.rays)).mT @ turns.unflatten(1, (-1, paths.rays))
    responses = by_delay.flatten(2).mT @ grid.delay_ramp(one_row(paths.shared_delays))
    return responses.unflatten(1, (weights.shape[-1], len(shapes), -1)).movedim(2, 0)


@lru_cache(maxsize=64)
def slot_shapes(grid: Grid, margin: float = MARGIN, weakest: float = WEAKEST_SHAPE) -> np.ndarray:
    """Orthogonal rows of mean power 1 that span the change inside a slot, up to `margin` bins past the window."""
    dopplers = torch.linspace(-1, 1, 33, dtype=torch.float64) * (grid.max_doppler + margin)
    ramps = grid.doppler_ramp(dopplers).flatten(0, 1) if grid.doppler_rolloff else grid.sample_ramp(dopplers)
    _, strengths, vectors = np.linalg.svd(ramps.numpy(), full_matrices=False)
    return vectors[strengths > weakest * strengths[0]] * grid.delay_bins**0.5


class _Terms(NamedTuple):
    shapes: slice
    times: slice
    ramps: slice


@lru_cache(maxsize=256)
def _strong_terms(grid: Grid, span: Span) -> _Terms:
    """Those of `Operator.rough`. The strongest shapes come first, and the strongest of an axis last."""
    powers = (np.square(axis.even).sum(1) for axis in window_axes(grid, span))
    times, ramps = (slice(int((x.cumsum() < _LEFT_OUT_OF_AN_AXIS * x.sum()).sum()), None) for x in powers)
    return _Terms(_strong_shapes(grid), times, ramps)


def _strong_shapes(grid: Grid) -> slice:
    return slice(len(slot_shapes(grid, 0.0, _WEAKEST_ROUGH_SHAPE)))


class _Tables(NamedTuple):
    """Beside those of `Basis`: the `ramps` as `Operator.taps` has them; the basis as one-tap responses; the nodes;
    and the ways from coefficients to the nodes' weights."""

    times: Tensor
    ramps: Tensor
    shapes: Tensor
    on_shapes: Tensor
    impulses: Tensor
    by_slot: Tensor
    by_subcarrier: Tensor
    dopplers: Tensor
    delays: Tensor
    to_dopplers: Tensor
    to_delays: Tensor


@lru_cache(maxsize=256)
@torch.inference_mode(False)  # what is cached may later meet gradients
def _tables(grid: Grid, span: Span) -> _Tables:
    (doppler, delay), (middle_time, middle_frequency) = window_axes(grid, span), grid.middle
    dopplers, delays = torch.from_numpy(doppler.nodes), torch.from_numpy(delay.nodes)
    to_dopplers = phasor(-torch.pi * middle_time * dopplers).unsqueeze(1) * torch.from_numpy(doppler.weights)
    to_delays = (phasor(torch.pi * middle_frequency * delays).unsqueeze(1) * torch.from_numpy(delay.weights)).T
    times, ramps = torch.tensordot(to_dopplers.T, grid.doppler_ramp(dopplers), 1), to_delays @ grid.block_ramp(delays)
    reach = max(span.margin, float(doppler.nodes.max()) - grid.max_doppler)  # a lattice ends past its margin
    shapes = torch.from_numpy(slot_shapes(grid, reach, span.weakest))
    return _Tables(
        times=times.flatten(1),
        ramps=ramps,
        shapes=shapes,
        on_shapes=(times @ shapes.mH).permute(2, 1, 0).contiguous() / grid.delay_bins,
        impulses=torch.fft.ifft(ramps)[:, signed_lags(grid) % ramps.shape[1]],
        by_slot=times.mean(2).T,
        by_subcarrier=to_delays @ grid.delay_ramp(delays),
        dopplers=dopplers,
        delays=delays,
        to_dopplers=to_dopplers,
        to_delays=to_delays,
    )
