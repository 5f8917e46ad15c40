"""The one channel type, for the truth and for every estimate."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, reduce

import torch
from torch import Tensor

from otfs_torch.channel import fading
from otfs_torch.channel.array import combine
from otfs_torch.channel.matrix import dense_matrix
from otfs_torch.channel.overlaps import Overlaps, parts
from otfs_torch.inputs.errors import InputError
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import power, total_power
from otfs_torch.phy.precision import exact
from otfs_torch.phy.zak import to_samples, to_spectrum


class Paths:
    """The channel H = Σ_p weights_p ⊗ (delay, then Doppler, of path p). Treat it as immutable.

    A delay l multiplies subcarrier f by exp(−j2π·f·l/M). A Doppler k then multiplies sample m of slot n by
    exp(j2π·k·(n + m/(M + prefix))/N). That is the frame "cp". On the others the delay acts on the whole frame's DFT,
    and no prefix lies between the slots: see `Grid.shift`.

    Args:
        grid: the grid whose bins are the units.
        delay: `[frames, paths]`, in bins (l).
        doppler: `[frames, paths]`, in bins (k).
        weights: `[frames, paths, antennas]`, complex: α·exp(jπ·i·sin θ) for a plane wave.
            A path with no weight is absent, so the count may differ from frame to frame.
        rays: a promise that each run of this many paths shares its delay. It only saves work.
        stream: `[frames, paths]`, integers: the stream that each path carries. A grid of several streams needs it.
            What is sent is then `[frames, streams, slots, samples]`, and H = [H₀ H₁ …].
    """

    def __init__(
        self, grid: Grid, delay: Tensor, doppler: Tensor, weights: Tensor, rays: int = 1, stream: Tensor | None = None
    ) -> None:
        if weights.ndim != 3 or not delay.shape == doppler.shape == weights.shape[:2]:
            raise InputError(
                "paths need delay and doppler [frames, paths] and weights [frames, paths, antennas], "
                f"found {list(delay.shape)}, {list(doppler.shape)} and {list(weights.shape)}"
            )
        if delay.is_complex() or doppler.is_complex() or delay.shape[1] % rays:
            raise InputError("paths need real delays and Dopplers, in whole runs of `rays`")
        if stream is None and grid.streams > 1:
            raise InputError(f"this grid has {grid.streams} streams; give each path's as stream=, [frames, paths]")
        if stream is not None and (stream.shape != delay.shape or stream.is_floating_point() or stream.is_complex()):
            raise InputError(
                f"stream must be integers [frames, paths] = {list(delay.shape)}, "
                f"found {stream.dtype} of {list(stream.shape)}"
            )
        self.stream = None if stream is None else stream.to(delay.device, torch.int64)
        real = torch.promote_types(weights.dtype, torch.float32).to_real()
        self.grid, self.rays = grid, rays
        self.delay, self.doppler, self.weights = (delay.to(real), doppler.to(real), weights.to(real.to_complex()))
        # Set where the weights are known to be gains·steering, which lets a detector work on the beams.
        self.on_beams: tuple[Tensor, Tensor] | None = None
        # On an estimate, `[frames]`: its error's power at one antenna, which detectors may add to the noise.
        self.error: Tensor | None = None
        # On an estimate, the `WarmStart` that a data-aided estimator leaves for the detector.
        self.warm_start: object = None
        # On true paths, the frames `[frames, slots, samples]` that went through them: the matched-filter bound's genie.
        self.sent: Tensor | None = None
        # On true paths that fade, `[frames, paths]`: the mean of `power`, which the oracle is told.
        self.mean_power: Tensor | None = None
        # On true plane waves, `[frames, paths]`: sin θ, by which a sensor's angles are scored.
        self.sines: Tensor | None = None

    @exact
    def forward(self, samples: Tensor) -> Tensor:
        """H·s: `[frames, slots, samples]` to `[frames, antennas, slots, samples]`."""
        if self.grid.streams == 1:
            return self.spread(to_spectrum(samples), self.weights.mT)
        if samples.ndim != 4 or samples.shape[1] != self.grid.streams:
            raise InputError(
                f"expected samples [frames, {self.grid.streams} streams, N, M], found {list(samples.shape)}"
            )
        return reduce(torch.add, (own(sent) for own, sent in zip(self.by_stream, samples.unbind(1), strict=True)))

    @exact
    def adjoint(self, received: Tensor) -> Tensor:
        """Hᴴ·y: `[frames, antennas, slots, samples]` to `[frames, slots, samples]`."""
        if self.grid.streams > 1:
            return torch.stack([own.adjoint(received) for own in self.by_stream], 1)
        return to_samples(self.gather(received, self.weights.conj()))

    __call__ = forward

    @exact
    def matrix(self, domain: str = "delay_doppler") -> Tensor:
        """H as `[frames, antennas, N·M, S·N·M]`, in the domain "delay_doppler" or "time".

        Index n·M + m is bin (n, m), and the columns run stream after stream.
        So `matrix("time") @ s` is `forward(s)`, and `matrix("delay_doppler") @ zak(s)` is its Zak transform.
        One that would take over half of the free memory is refused.
        """
        return dense_matrix(self.grid, self.weights, [own._block_taps for own in self.by_stream], domain)

    @property
    def by_stream(self) -> Sequence["Paths"]:
        """Each stream's own channel, on a grid of one stream."""
        return [self] if self.grid.streams == 1 else self._streams

    @cached_property
    def _streams(self) -> list["Paths"]:
        """`join_streams` sets this. Else the other streams' paths stay in place, as absent ones."""
        assert self.stream is not None
        masks = ((self.stream == index).unsqueeze(-1) for index in range(self.grid.streams))
        return [Paths(self.grid.one_stream, self.delay, self.doppler, self.weights * own, self.rays) for own in masks]

    def spread(self, spectrum: Tensor, mixing: Tensor, onto: Tensor | None = None) -> Tensor:
        """Send one stream's spectrum down each path, and `combine` the copies by `[frames, outputs, paths]`."""
        if 2 * mixing.shape[1] <= self.rays:  # for few outputs it is cheaper to sum each run's rays first
            delayed = self.grid.delayed(spectrum.unsqueeze(1), self.shared_delays).unsqueeze(2)
            copies = (fading.run_gains(self.grid, self.doppler, mixing, self.rays) * delayed).sum(1)
            return copies if onto is None else onto + copies
        if onto is None and fading.fades_slowly(self.grid, self.doppler, self.rays):
            delayed = self.grid.delayed(spectrum.unsqueeze(1), self.shared_delays)
            return fading.faded(self.grid, delayed, self.doppler, mixing)
        for runs, part in parts(self.delay.shape[1], self.rays):
            doppler = self.doppler[:, part].unflatten(1, (-1, self.rays))
            copies = self.grid.shift(spectrum[:, None, None], self.shared_delays[:, runs, None], doppler)
            onto = combine(mixing[:, :, part], copies.flatten(1, 2), onto)
        assert onto is not None
        return onto

    def gather(self, signals: Tensor, mixing: Tensor) -> Tensor:
        """The adjoint of `spread`, with `mixing` `[frames, paths, inputs]`, or its diagonal `[frames, paths]`."""
        if mixing.ndim == 2:
            return combine(mixing.unsqueeze(1), self.grid.match(signals, self.delay, self.doppler)).squeeze(1)

        def back(runs: slice, part: slice) -> Tensor:
            turned = self.grid.turn(combine(mixing[:, part], signals), -self.doppler[:, part])
            by_run = turned.unflatten(1, (-1, self.rays)).sum(2) if self.rays > 1 else turned
            return self.grid.undelay(by_run, self.shared_delays[:, runs]).sum(1)

        return reduce(Tensor.add_, (back(*part) for part in parts(self.delay.shape[1], self.rays)))

    @cached_property
    def power(self) -> Tensor:
        """`[frames, paths]`: each path's power, as a mean over the antennas."""
        return total_power(self.weights) / self.weights.shape[-1]

    @property
    def energy(self) -> Tensor:
        """`[frames]`: ‖H‖²/(M·N), the energy at all antennas of a unit symbol."""
        return self.precise_energy.to(self.delay.dtype)

    @cached_property
    def precise_energy(self) -> Tensor:
        """The same as doubles, for an NMSE, which is a small difference of such energies."""
        return self.overlap(self)

    @exact
    def overlap(self, other: "Paths") -> Tensor:
        """`[frames]`: Re tr(Hᴴ·other)/(M·N) in closed form, as doubles."""
        pairs = zip(self.by_stream, other.by_stream, strict=True)
        return reduce(torch.add, (own._overlaps(its._overlaps) for own, its in pairs))

    def to(self, device: torch.device | str, dtype: torch.dtype | None = None) -> "Paths":
        """The same paths on another device, with weights of the complex type `dtype` if given."""
        return self._changed(lambda x: x.to(device, dtype if x.is_complex() else None))

    def of(self, frames: slice | Tensor) -> "Paths":
        """The paths of these frames. Shifts that all frames share stay shared, which `one_row` can use."""
        count = len(self.delay[:, :0][frames])
        return self._changed(lambda x: x[frames] if x.stride(0) else x[:1].expand(count, *x.shape[1:]))

    def scaled(self, factor: Tensor | float) -> "Paths":
        """The paths with their weights times a `factor` that broadcasts to `[frames, 1, antennas]`."""
        changed = Paths(self.grid, self.delay, self.doppler, self.weights * factor, self.rays, self.stream)
        if self.mean_power is not None:
            changed.mean_power = self.mean_power * (
                power(factor + 0j).mean(-1) if isinstance(factor, Tensor) else factor**2
            )
        changed.sines = self.sines
        if "_streams" in vars(self):
            changed._streams = [own.scaled(factor) for own in self._streams]
        return changed

    def with_frames(self, frames: Tensor, others: "Paths") -> "Paths":
        """These paths, with the `others` in place of those of the `frames`."""
        if self.grid.streams > 1:
            pairs = zip(self.by_stream, others.by_stream, strict=True)
            return join_streams(self.grid, [own.with_frames(frames, its) for own, its in pairs])
        places = torch.arange(len(self.delay) + len(frames), device=frames.device)
        return join_frames([self, others]).of(
            places[: len(self.delay)].index_copy(0, frames, places[len(self.delay) :])
        )

    def _changed(self, change: Callable[[Tensor], Tensor]) -> "Paths":
        delay, doppler, weights = map(change, (self.delay, self.doppler, self.weights))
        changed = Paths(
            self.grid, delay, doppler, weights, self.rays, None if self.stream is None else change(self.stream)
        )
        for name, like in (dict.fromkeys(("error", "mean_power", "sines"), changed.delay) | {"sent": weights}).items():
            if (known := getattr(self, name)) is not None:  # an estimator may have set one error for all frames
                known = torch.as_tensor(known).expand(len(self.delay)) if name == "error" else known
                setattr(changed, name, change(known).to(like))
        if "_streams" in vars(self):
            changed._streams = [own._changed(change) for own in self._streams]
        return changed

    def outside_window(self, slack: float = 1e-3) -> str | None:
        """What lies over `slack` bins outside the search window, if any present path does. It waits for the device."""
        grid, present = self.grid, self.power > 0
        if self.stream is not None and (stray := present & ((self.stream < 0) | (self.stream >= grid.streams))).any():
            return f"a path is of stream {int(self.stream[stray][0])}, and the streams are 0 to {grid.streams - 1}"
        delay, doppler = self.delay.detach()[present], self.doppler.detach()[present].abs()
        if len(delay) and (delay.min() < grid.min_delay - slack or delay.max() > grid.max_delay + slack):
            return (
                f"delays from {delay.min():.4g} to {delay.max():.4g} bins lie outside the search window "
                f"[{grid.min_delay:.4g}, {grid.max_delay:.4g}]; widen cp_us and search.delay_us or delay_bins"
            )
        if len(doppler) and doppler.max() > grid.max_doppler + slack:
            return (
                f"a Doppler of {doppler.max():.4g} bins lies outside the search window of ±{grid.max_doppler:.4g}; "
                "raise speed_kmh or search.doppler_hz or doppler_bins"
            )
        return None

    def off_whole_bins(self) -> bool:
        """Whether a present path is fractional where its grid says that none is. It waits for the device."""
        axes = (self.delay, self.grid.whole_delays), (self.doppler, self.grid.whole_dopplers)
        return any(whole and bool(((x - x.round()).abs() * (self.power > 0)).max() > 1e-3) for x, whole in axes)

    @property
    def shared_delays(self) -> Tensor:
        """`[frames, paths / rays]`: the delay of each run of rays."""
        return self.delay[:, :: self.rays]

    @cached_property
    def _overlaps(self) -> Overlaps:
        return Overlaps(self.grid, self.delay, self.doppler, self.weights, self.rays)

    def _block_taps(self) -> Tensor:
        """`[frames, antennas, blocks, samples, lags]`: each sample's impulse response."""
        gains = self.grid.as_blocks(fading.run_gains(self.grid, self.doppler, self.weights.mT, self.rays))
        impulses = torch.fft.ifft(self.grid.block_ramp(self.shared_delays))
        return (gains.flatten(2).mT @ impulses).unflatten(1, gains.shape[2:])


def join_frames(batches: Sequence[Paths]) -> Paths:
    """Batches end to end, with absent paths where one has fewer than another."""
    most, rays = max(batch.delay.shape[1] for batch in batches), math.gcd(*(batch.rays for batch in batches))

    def joined(name: str) -> Tensor:
        parts = (getattr(batch, name).movedim(1, -1) for batch in batches)
        return torch.cat([torch.nn.functional.pad(part, (0, most - part.shape[-1])).movedim(-1, 1) for part in parts])

    stream = None if batches[0].stream is None else joined("stream")
    paths = Paths(batches[0].grid, joined("delay"), joined("doppler"), joined("weights"), rays, stream)
    if len(errors := [batch.error for batch in batches if isinstance(batch.error, Tensor) and batch.error.ndim]) == len(
        batches
    ):
        paths.error = torch.cat(errors)
    return paths


def join_streams(grid: Grid, streams: Sequence[Paths]) -> Paths:
    """One channel of each stream's own, which is the inverse of `Paths.by_stream`."""
    if len(streams) == 1:
        return streams[0]
    delay, doppler, weights = (
        torch.cat([getattr(own, x) for own in streams], 1) for x in ("delay", "doppler", "weights")
    )
    stream = torch.cat([torch.full_like(own.delay, index, dtype=torch.int64) for index, own in enumerate(streams)], 1)
    joined = Paths(grid, delay, doppler, weights, math.gcd(*(own.rays for own in streams)), stream)
    joined._streams = list(streams)
    if powers := [own.mean_power for own in streams if own.mean_power is not None]:
        joined.mean_power = torch.cat(powers, 1)
    return joined


def squared_error(estimate: Paths, truth: Paths) -> Tensor:
    """`[frames]`: ‖Ĥ − H‖²/(M·N) over the whole operator, antennas included."""
    return (estimate.precise_energy + truth.precise_energy - 2 * truth.overlap(estimate)).clamp_min(0)
