"""The linear step of expectation propagation."""

import copy
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from otfs_torch.channel.operator import Operator, SlotChannel
from otfs_torch.phy import cells
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.lazy import lazy
from otfs_torch.phy.maths import (
    blend,
    by_frame,
    conjugate_gradients,
    fixed_phases,
    identity,
    real_dot,
    total_power,
    whitening,
)
from otfs_torch.phy.zak import to_samples, to_spectrum
from otfs_torch.receivers.messages import Message

# Deep fades decide the errors of a dense constellation, and they are the last to converge.
STEPS = 2, 8, 16, 36  # by `QAM.density`
_KNOWN = 1e3  # a ridge that holds a cell at its prior
_ROUNDING = 1e-6  # of a cell's gram, which is singular with more streams than antennas


class Preconditioner(NamedTuple):
    """(HᴴH + ridge)⁻¹ within each time-frequency cell: its `diagonal`, and the `whole` of it as a factor or a map."""

    diagonal: Tensor
    whole: Tensor | Callable[[Tensor], Tensor]

    @classmethod
    def of(cls, channel: Operator, ridge: Tensor) -> "Preconditioner":
        """Several streams make it a small matrix in each cell."""
        if channel.grid.streams == 1:
            return cls(scaling := (channel.strength + ridge).reciprocal_(), scaling)
        grams = channel.cell_grams
        inverse = cells.inverse(cells.plus_diagonal(grams, ridge + _ROUNDING * cells.diagonal(grams).abs()))
        return cls(cells.diagonal(inverse), partial(cells.times, inverse))


def for_each_stream(probes: Tensor, grid: Grid) -> Tensor:
    """Probes `[probes, 1, N, M]` on each stream in turn, with the others silent."""
    return (probes[:, None, :, None] * torch.eye(grid.streams).to(probes)[:, None, :, None, None]).flatten(0, 1)


def probes_for(grid: Grid, probed: bool) -> Tensor:
    """One fixed probe on each stream, or none. On the CPU."""
    return for_each_stream(fixed_phases(int(probed), 1, *grid.shape), grid)


def of_own_stream(sums: Tensor, grid: Grid) -> Tensor:
    """Values `[·, frames, streams, ·, ·]` of those probes: each one's sum over the streams, averaged for its own."""
    return sums.sum(2).unflatten(0, (-1, grid.streams)).mean(0).transpose(0, 1)


def stacked(of_data: Tensor, of_probes: Tensor) -> Tensor:
    """In the order of `Equaliser.solution`."""
    return torch.cat([of_data[None], of_probes]) if len(of_probes) else of_data[None]


class Equaliser:
    """Solves (HᴴH + σ²/v)·x = Hᴴy + (σ²/v)·m by preconditioned conjugate gradients, from its last solution.

    The extrinsic message also needs the trace of that matrix's inverse. Fixed pseudo-random `probes`, one for each
    stream, are solved beside the data for that, since the one-tap response alone misses the deepest fades.

    Attributes:
        solution: `[1 + probes, frames, streams, slots, subcarriers]`, for the data and for the probes.
        is_rough: whether its steps may take `Operator.rough`.
    """

    is_rough = False

    def __init__(
        self,
        channel: Operator,
        received: Tensor,
        steps: int,
        start: Tensor | None = None,
        pooled: tuple[int, ...] = (-2, -1),
        probed: bool | Tensor = True,
        data_cells: Tensor | None = None,
    ) -> None:
        """`received` is y, `[frames, antennas, slots, samples]`. `start` is the `solution` for a similar channel.

        A message's variance is a mean over the axes `pooled`. Unless it is `probed`, the one-tap response gives it.
        `probed` may be the result of `probes_for`. Cells that are not `data_cells` `[slots, subcarriers]` are known.
        """
        self.channel, self.steps = channel, steps
        self._pooled = pooled
        self.hear(received)
        probes = probed if isinstance(probed, Tensor) else probes_for(channel.grid, probed)
        self._share = 1.0 if data_cells is None else float(data_cells.mean())
        self._data = None if data_cells is None else data_cells.to(received.real, non_blocking=True)
        probes = probes if data_cells is None else probes * data_cells
        shape = len(received), channel.grid.streams, *channel.grid.shape
        self.probes = probes.to(received, non_blocking=True).expand(-1, *shape)
        if start is None:
            self.solution = received.new_zeros(1 + len(self.probes), *shape)
            self._image = self._image_of_zeros()
        else:
            self.go_on_from(start)

    def go_on_from(self, solution: Tensor) -> None:
        """Take the `solution` of a similar system."""
        self.solution, self._image = solution, self._image_of(solution)

    def take_over(self, other: "Equaliser", frames: Tensor) -> None:
        """Stand where the `other` stands in the frames with these indices, whose system this is."""
        self.solution, self._image = other.solution[:, frames], other._image[:, frames]

    def drop_probes(self) -> None:
        """From now on the one-tap response gives the variance."""
        self.probes, self.solution, self._image = self.probes[:0], self.solution[:1], self._image[:1]

    def hear(self, received: Tensor) -> None:
        """Take another y."""
        self.received = received
        for name in ("matched", "_energy"):
            vars(self).pop(name, None)

    @lazy
    def matched(self) -> Tensor:
        """Hᴴy."""
        return self.channel.adjoint(self.received)

    def start_from(self, estimate: Tensor) -> None:
        """Take an `estimate` of the data as the last solution."""
        self.solution = torch.cat([estimate[None], self.solution[1:]])
        self._image = torch.cat([self._image_of(estimate[None]), self._image[1:]])

    def __call__(self, prior: Message, noise: Tensor) -> Message:
        """The extrinsic message, for the `prior` (m, v) in time and frequency and each frame's `noise` σ²."""
        on_data = by_frame(noise, self.received) / prior.variance
        ridge = on_data if self._data is None else on_data + (1 - self._data) * _KNOWN * (1 + on_data)
        preconditioner = Preconditioner.of(self.channel, ridge)
        self._take_steps(prior.mean, ridge, preconditioner)
        data, probed = self.solution[0], self.solution[1:]
        trace = preconditioner.diagonal.mean(self._pooled, keepdim=True)
        if len(probed):
            grid, own = self.channel.grid, real_dot(2 * self.probes - ridge * probed, probed)
            shown = (of_own_stream(own, grid) - of_own_stream(self._heard_of_probes(), grid)) / grid.delay_bins
            trace = torch.maximum(shown.mean(self._pooled, keepdim=True), trace)
        self._loss = on_data * trace / self._share
        gain = (1 - self._loss).clamp_min(1e-4)
        return Message(blend(prior.mean, data, 1 / gain), prior.variance * self._loss / gain + 1e-9)

    def prediction(self, prior: Message, noise: Tensor) -> Message:
        """What the `prior` and all other samples say of each noiseless one: the extrinsic message toward the hardware.

        It leaves this equaliser as it is.
        """
        trial = copy.copy(self)
        trial(prior, noise)
        used = (
            (self._share * (1 - trial._loss)).mean((2, 3), keepdim=True).sum(1, keepdim=True) / self.received.shape[1]
        ).clamp_max(1 - 1e-4)
        solved, assumed = self.channel(self._as_spectrum(torch.stack([trial.solution[0], prior.mean])))
        left, plain = (self.received - solved) / (1 - used), self.received - assumed
        # Few conjugate gradients can leave more error than the other samples take away.
        better = by_frame(total_power(left, 3) < total_power(plain, 3), left)
        return Message(self.received - torch.where(better, left, plain), by_frame(noise, left) * used / (1 - used))

    def _image_of(self, solution: Tensor) -> Tensor:
        return self.channel.gram(solution)

    def _image_of_zeros(self) -> Tensor:
        return self.solution

    def _take_steps(self, mean: Tensor, ridge: Tensor, preconditioner: Preconditioner) -> None:
        right, axes = stacked((ridge * mean).add_(self.matched), self.probes), self.channel.coupled_axes
        tiny = 1e-12 * real_dot(right.detach(), right.detach() * preconditioner.diagonal.detach(), axes) + 1e-18
        start = self.solution, self._image
        self.solution, self._image = conjugate_gradients(
            self.channel.gram, ridge, preconditioner.whole, right, self.steps, tiny, axes, start=start
        )

    def _heard_of_probes(self) -> Tensor:
        """‖H·x‖² in each slot, for the probes' solutions x."""
        return real_dot(self._image[1:], self.solution[1:])

    def _as_spectrum(self, frames: Tensor) -> Tensor:
        return frames

    @lazy
    def _energy(self) -> Tensor:
        return by_frame(total_power(self.received, 3), self.received)

    def _unexplained(self) -> Tensor:
        """‖y − H·x‖², `[frames, 1, 1, 1]`."""
        return self._energy + real_dot(self.solution[0], self._image[0] - 2 * self.matched, 3)

    def misfit(self) -> Tensor:
        """`[frames, 1, 1, 1]`: the noise level that the last solution's residual shows."""
        grid, data = self.channel.grid, self.solution[0]
        unspent = by_frame(self._loss.flatten(1).mean(1) * self._share + (1 - self._share), data) * grid.streams
        freedom = (self.received.shape[1] - grid.streams + unspent).clamp_min(0) * grid.size
        return self._unexplained().clamp_min(1e-6 * self._energy + 1e-20) / (freedom + 1)


class DenseEqualiser(Equaliser):
    """The same step by inverting each slot's system. So it can keep a variance for each subcarrier, as OFDM needs.

    `in_time`, its messages are samples and not spectra, and it can keep a variance for each delay bin.
    """

    channel: SlotChannel

    def __init__(
        self, channel: Operator, received: Tensor, pooled: tuple[int, ...] = (), in_time: bool = False
    ) -> None:
        assert isinstance(channel, SlotChannel)
        self.in_time = in_time
        super().__init__(channel, received, steps=0, pooled=pooled, probed=False)
        self.grams = channel.grams()
        if in_time:
            by_stream = self.grams.unflatten(-1, (channel.grid.streams, -1)).unflatten(-3, (channel.grid.streams, -1))
            self.grams = torch.fft.fft(torch.fft.ifft(by_stream, dim=-3)).flatten(-2).flatten(-3, -2)

    def prediction(self, prior: Message, noise: Tensor) -> Message:
        """With a variance for each cell, the `prior` alone says nearly as much, and saves an inversion."""
        if self._pooled:
            return super().prediction(prior, noise)
        variance = (self.channel.strength * prior.variance).mean((2, 3), keepdim=True).sum(1, keepdim=True)
        return Message(self.channel(prior.mean), variance / self.received.shape[1])

    def _as_spectrum(self, frames: Tensor) -> Tensor:
        return to_spectrum(frames) if self.in_time else frames

    def hear(self, received: Tensor) -> None:
        super().hear(received)
        if self.in_time:
            self.matched = to_samples(self.matched)

    def __call__(self, prior: Message, noise: Tensor) -> Message:
        rows, frames, noise = self.channel.to_systems, self.channel.from_systems, by_frame(noise, self.matched)
        ridge = rows((noise / prior.variance).expand_as(self.matched.real).clamp_min(1e-6))
        whiten, extra = whitening(self.grams + ridge.unsqueeze(-1) * identity(self.grams))
        ridge, mean = ridge + extra, rows(prior.mean).unsqueeze(-1)
        change = whiten.mH @ (whiten @ (rows(self.matched).unsqueeze(-1) - self.grams @ mean))
        self.solution, self._image = (
            frames(x.squeeze(-1))[None] for x in (mean + change, self.grams @ (mean + change))
        )
        self._loss, variance = frames(ridge * total_power(whiten.mT)), noise / frames(ridge)
        if self._pooled:
            self._loss, variance = (x.mean(self._pooled, keepdim=True) for x in (self._loss, variance))
        gain = (1 - self._loss).clamp_min(1e-5)
        return Message(prior.mean + frames(change.squeeze(-1)) / gain, variance * self._loss / gain + 1e-9)
