"""The clock, the timing and the frequency that put a stretch of frames' paths into the search window.

The strongest path is often neither the first nor at zero Doppler, so both come from the whole profile of many frames.
They use the preambles and the pilot, and never the data.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from otfs_torch.captures.radio.air import AirFormat
from otfs_torch.captures.radio.chains import Chain
from otfs_torch.captures.radio.doppler_profile import DopplerProfile
from otfs_torch.captures.radio.preambles import Tuner
from otfs_torch.captures.radio.silence import Leak, noise_levels, steady_leak
from otfs_torch.phy.maths import TINY, identity, phasor, power

_SAMPLES_AT_ONCE = 2**18  # of the file, over all antennas
_PILOT_FRAMES = 128
_STEP = 0.25  # of the delay profile, in bins
_USUAL_CLOCK_ERROR, _USUAL_JITTER = 4e-5, 0.4  # the second is in chips
_SLOPES = torch.linspace(-3, 3, 61, dtype=torch.float64)  # chips over a whole stretch
_LEARNING_STEPS = 30
_ROOM = 0.75  # bins from the ends of the prefix
_FAINTEST = 3e-3  # of the power: a path that need not lie in the window
_MOST_PEAKS = 6


@dataclass(frozen=True)
class Alignment:
    """Frames in a row, whose frame i starts at `start + i·period·(1 + clock)` in the recording's chips.

    Attributes:
        index: the first frame's in the loop.
        frequency: the offset in cycles a chip.
        delays, doppler: where paths were seen once aligned, in bins: the first and the last, and the largest.
        peaks: the delays of the strongest.
        noise_var, noise_shares: `[frames]`, σ² of the demodulated samples, and each antenna's factor on it.
        leak: the sender's carrier, which `cut` takes out.
        response: `[dopplers, delays]`, the mean power of the pilot's correlation at the `shifts`.
    """

    start: float
    frames: int
    index: int
    clock: float
    frequency: float
    delays: tuple[float, float] = (0.0, 0.0)
    doppler: float = 0.0
    peaks: tuple[float, ...] = ()
    noise_var: Tensor = field(default_factory=lambda: torch.zeros(0))
    noise_shares: Tensor = field(default_factory=lambda: torch.ones(1))
    leak: Leak | None = None
    response: Tensor | None = None
    shifts: tuple[Tensor, Tensor] | None = None

    def starts(self, air: AirFormat) -> Tensor:
        """`[frames]`."""
        return self.start + torch.arange(self.frames, dtype=torch.float64) * (air.period * (1 + self.clock))


def cut(tuner: Tuner, aligned: Alignment, times: Tensor, frames: slice = slice(None)) -> Iterator[Tensor]:
    """These frames' samples at the `times` of the format, as batches `[frames, antennas, *times.shape]`."""
    size = max(1, int(_SAMPLES_AT_ONCE / (tuner.air.period * tuner.samples_a_chip * tuner.file.antennas)))
    for starts in aligned.starts(tuner.air)[frames].split(size):
        wanted = starts.view(-1, *[1] * times.ndim) + times * (1 + aligned.clock)
        span = (
            min(float(starts[0]), float(wanted.min())),
            max(float(starts[-1]) + tuner.air.period, float(wanted.max())),
        )
        samples = tuner.stretch(*span, aligned.frequency).at(wanted * tuner.samples_a_chip).transpose(0, 1)
        yield samples - aligned.leak.at(wanted) if aligned.leak else samples


def align(tuner: Tuner, chain: Chain, frames: range, profile: DopplerProfile | None, near: float | None) -> Alignment:
    """The chain's `frames`. A `profile` needs a pilot. Few frames keep `near` another offset if they can."""
    aligned = _by_preambles(tuner, chain, frames)
    aligned = _centre_delays(tuner, aligned)
    aligned = _centre_dopplers(tuner, aligned, profile, near) if profile else aligned
    return _with_silences(tuner, aligned)


def _by_preambles(tuner: Tuner, chain: Chain, frames: range) -> Alignment:
    """A line through the strongest paths' times, and their mean offset."""
    air, counts = tuner.air, chain.counts - frames.start
    first, last = np.searchsorted(counts, [0, len(frames)])
    own = slice(max(first - 1, 0), last + 1)  # a neighbour on each side spans any fade
    times, offsets = np.array([preamble[:2] for preamble in chain.preambles[own]]).T
    late, apart = times - counts[own] * air.period, counts[own] - counts[own].mean()
    slope = apart @ (late - late.mean()) / (apart @ apart + (_USUAL_JITTER / (_USUAL_CLOCK_ERROR * air.period)) ** 2)
    middle = np.sort(offsets)[len(offsets) // 2]
    frequency = offsets[np.abs(offsets - middle) < 0.25 / air.word].mean()
    index = (chain.preambles[0].index + frames.start) % air.frames
    return Alignment(
        float(np.median(late - slope * counts[own])), len(frames), index, slope / air.period, float(frequency)
    )


def _centre_delays(tuner: Tuner, aligned: Alignment) -> Alignment:
    air, grid, lead = tuner.air, tuner.air.grid, tuner.air.guard / 2
    words = torch.stack([air.times(start - lead, air.word) for start in air.word_starts])
    indices = (aligned.index + torch.arange(aligned.frames)) % air.frames
    known = torch.stack([air.sync_tones.expand(aligned.frames, -1), air.index_tones[indices]], 1).unsqueeze(1)
    channels = (air.tones_of(torch.cat(list(cut(tuner, aligned, words)))) * known.conj()).to(torch.complex128)
    frequencies, along = (
        air.word_frequencies.double(),
        (torch.arange(aligned.frames) - (aligned.frames - 1) / 2) / aligned.frames,
    )
    drift = _sharpest_drift(channels, along.double(), _USUAL_CLOCK_ERROR * air.period * aligned.frames)
    channels = channels * phasor(2 * math.pi * frequencies * (lead + drift * along)[:, None, None, None])

    delays = torch.arange(-air.guard - 1, air.guard + 1 + _STEP / 2, _STEP, dtype=torch.float64)
    shares = _sparse_profile(channels.flatten(0, 2), phasor(-2 * math.pi * frequencies.unsqueeze(1) * delays))
    low, high = max(grid.min_delay, 0), max(min(grid.max_delay, air.prefix), 0)
    moves = torch.arange(-air.guard - 1, air.guard + 1 + high, _STEP / 8, dtype=torch.float64)
    # Interference grows with a path's distance outside the prefix. The soft edges keep paths near its middle.
    moved, softness = delays + moves.unsqueeze(1), max(_STEP, air.prefix / 16)
    outside = torch.nn.functional.softplus(torch.stack([low - moved, moved - high]) / softness).sum(0)
    move = float(moves[(outside @ shares).argmin()])
    seen = delays[(shares.cumsum(0) > _FAINTEST) & (shares.flip(0).cumsum(0).flip(0) > _FAINTEST)]
    # Where there is room, the strongest path goes on a whole bin, which suits receivers of whole taps.
    if ((seen + round(move) >= low + _ROOM) & (seen + round(move) <= high - _ROOM)).all():
        move = round(move)
    seen = seen + move
    # The profile in cells of two steps, each at its centre of power.
    cells, moments = (x[: len(x) // 2 * 2].view(-1, 2).sum(1) for x in (shares, shares * (delays + move)))
    strongest = cells.argsort(descending=True)[: min(max(int((cells > _FAINTEST).sum()), 1), _MOST_PEAKS)]
    return replace(
        aligned,
        start=aligned.start - move + drift * float(along[0]),
        clock=aligned.clock + drift / (aligned.frames * air.period),
        delays=(float(seen.min()), float(seen.max())) if len(seen) else (low, high),
        peaks=tuple((moments / (cells + TINY))[strongest].tolist()),
    )


def _sharpest_drift(channels: Tensor, along: Tensor, usual: float) -> float:
    """The drift that lays the frames' delay profiles best on each other. A change of the strongest path leaves it."""
    in_order = torch.fft.fftshift(channels, -1)
    tones = in_order.shape[-1]
    by_lag = torch.fft.ifft(power(torch.fft.fft(in_order, 2 * tones)).sum((1, 2)))[:, :tones]
    by_lag = by_lag / (by_lag[:, :1].real + TINY)
    drifts = _SLOPES * min(1, usual / 3)
    turns = phasor((2 * math.pi / tones) * drifts[:, None, None] * along[:, None] * torch.arange(tones))
    return float(drifts[(power((by_lag * turns).sum(1)).sum(1) * (1 - 1e-9 * drifts.abs())).argmax()])


def _sparse_profile(snapshots: Tensor, atoms: Tensor) -> Tensor:
    """Each atom's share of the power in `snapshots` `[·, tones]`, by sparse Bayesian learning."""
    spatial = snapshots.mT @ snapshots.conj()
    spatial = spatial / (spatial.diagonal().real.mean() + TINY)
    directions, strengths, _ = torch.linalg.svd(atoms)
    empty = directions[:, int((strengths > 1e-2 * strengths[0]).sum()) :]
    noise = (empty.mH @ spatial @ empty).diagonal().real.mean() + 1e-5
    shares = torch.full_like(atoms[0].real, 1 / atoms.shape[1])
    for _ in range(_LEARNING_STEPS):
        filters = torch.linalg.solve((atoms * shares) @ atoms.mH + noise * identity(spatial), atoms)
        explained, due = ((filters.conj() * x).real.sum(0) for x in (spatial @ filters, atoms))
        shares = shares * explained.clamp_min(0) / due
    return shares / (shares.sum() + TINY)


def _with_silences(tuner: Tuner, aligned: Alignment) -> Alignment:
    air, offsets = tuner.air, tuner.air.times(tuner.air.quiet.start, len(tuner.air.quiet))
    quiet = torch.cat(list(cut(tuner, aligned, offsets)))
    times = aligned.starts(air).unsqueeze(1) + offsets * (1 + aligned.clock)
    leak = steady_leak(quiet, times)
    noise_var, shares = noise_levels(quiet - leak.at(times) if leak else quiet, air.rate)
    return replace(aligned, leak=leak, noise_var=noise_var, noise_shares=shares)


def _centre_dopplers(tuner: Tuner, aligned: Alignment, profile: DopplerProfile, near: float | None) -> Alignment:
    air, count = tuner.air, min(aligned.frames, _PILOT_FRAMES)
    grid, dopplers = replace(air.grid, prefix=air.prefix), profile.dopplers
    response = profile.response(map(air.demodulate, cut(tuner, aligned, air.block_times(), slice(count))))
    powers = profile.powers(response, aligned.peaks, count * tuner.file.antennas)
    seen = dopplers[powers > 0]
    low, high = (float(seen.min()), float(seen.max())) if len(seen) else (0.0, 0.0)

    a_bin, centre = grid.sample_time / grid.doppler_bins, (low + high) / 2
    if high - low < 1 and len(seen):  # one path, whose place the grid would round
        centre = float(dopplers @ powers / powers.sum())
    if near is not None:
        slack = max(grid.max_doppler - (high - low) / 2, 0)
        centre += min(max((near - aligned.frequency) / a_bin - centre, -slack), slack)
    return replace(
        aligned,
        frequency=aligned.frequency + centre * a_bin,
        doppler=max(high - centre, centre - low),
        response=response,
        shifts=(profile.delays, dopplers - centre),
    )
