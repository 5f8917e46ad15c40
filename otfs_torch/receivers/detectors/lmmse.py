"""The exact linear MMSE detector over all antennas.

Where a prefix keeps slots apart, (HᴴH + σ²/Es)⁻¹·Hᴴ(y − H·pilot) is one M × M system a slot. Else it is one for the
frame, which conjugate gradients solve without a matrix.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import (
    TINY,
    conjugate_gradients,
    fixed_phases,
    identity,
    phasor,
    ratio,
    real_dot,
    steps,
    total_power,
    whitening,
)
from otfs_torch.phy.zak import to_samples
from otfs_torch.receivers.detectors.core.equaliser import (
    DenseEqualiser,
    Message,
    Preconditioner,
    for_each_stream,
    of_own_stream,
)
from otfs_torch.receivers.detectors.core.interface import Detection, Detector
from otfs_torch.receivers.detectors.core.matched import MatchedFilter, symbol_variance
from otfs_torch.receivers.detectors.core.system import LinearSystem
from otfs_torch.receivers.observation import Observation

_MOST_STEPS = 2000
_WEAKEST_SHAPE = 1e-6
_PROBED_SAMPLES = 2048  # the mean gain is then known to about 1% of what it lacks of 1


def lmmse(observation: Observation, paths: Paths) -> Detection:
    """LMMSE symbols, each divided by the mean gain of the cells that it is spread on, so that they are unbiased."""
    if not observation.grid.format.slots_apart:
        return _whole_frame(observation, paths)
    return (_slot_by_slot if observation.grid.streams == 1 else _streams_by_slot)(observation, paths)


def _streams_by_slot(observation: Observation, paths: Paths) -> Detection:
    transmitter, system = observation.transmitter, LinearSystem(observation, paths, _WEAKEST_SHAPE)
    waveform = transmitter.waveform
    equaliser = DenseEqualiser(system.channel, system.received, waveform.spread_axes)
    seen = equaliser(Message(torch.zeros_like(equaliser.matched), system.noise.new_ones(())), system.disturbance)
    variance = transmitter.each_symbol(waveform.from_cells(seen.variance))
    return Detection(transmitter.off_grid(waveform.from_spectrum(seen.mean)), variance)


def _whole_frame(observation: Observation, paths: Paths) -> Detection:
    transmitter, system = observation.transmitter, LinearSystem(observation, paths, _WEAKEST_SHAPE)
    channel, grid, ridge = system.channel, system.grid, system.disturbance
    matched, (scaling, precondition) = channel.adjoint(system.received), Preconditioner.of(channel, ridge)
    probes = for_each_stream(_probes(grid).unsqueeze(1), grid).to(matched, non_blocking=True)
    right, axes = torch.cat([matched.unsqueeze(0), probes.expand(-1, *matched.shape)]), channel.coupled_axes
    tiny = 1e3 * torch.finfo(ridge.dtype).eps ** 2 * real_dot(right, right * scaling, axes).detach() + TINY
    solved = conjugate_gradients(channel.gram, ridge, precondition, right, _MOST_STEPS, tiny, axes, until_solved=True)[
        0
    ]
    gain = (1 - ridge * of_own_stream(real_dot(right[1:], solved[1:], 2), grid) / grid.size).clamp_min(0)
    symbols = transmitter.off_grid(transmitter.waveform.from_spectrum(ratio(solved[0], gain * (gain > 1e-6))))
    return Detection(symbols, transmitter.each_symbol(symbol_variance(1 - gain, gain)))


def _probes(grid: Grid) -> Tensor:
    """`[probes, slots, subcarriers]`, whose mean of pᴴ·A·p is near the trace of A; on a tiny grid, equal to it."""
    count = min(math.ceil(_PROBED_SAMPLES / grid.size), grid.size)
    turns = torch.outer(torch.arange(count), torch.arange(grid.size)).double().view(count, *grid.shape) / count
    return fixed_phases(*grid.shape) * phasor(2 * math.pi * turns)


def _slot_by_slot(observation: Observation, paths: Paths) -> Detection:
    grid, transmitter = observation.grid, observation.transmitter
    pilot, lowest = transmitter.pilot_spectrum, grid.lowest_subcarrier
    noise = observation.noise_var if paths.error is None else observation.noise_var + paths.error
    # Work at a channel power of 1, on subcarriers in ascending order.
    level = (total_power(paths.weights, 2) + noise + TINY).detach()
    matched = (MatchedFilter(observation, paths)() / level[:, None, None]).roll(-lowest, -1)
    known = pilot.roll(-lowest, -1)
    # The floor keeps a singular channel's factorisation finite at any SNR.
    ridge = (noise / transmitter.symbol_energy / level).clamp_min(30 * torch.finfo(level.dtype).eps)

    slots, gains = [], []
    for slot, gram in enumerate(_slot_grams(paths, level)):
        whiten, extra = whitening(gram + ridge[:, None, None] * identity(gram))
        data = matched[:, slot].unsqueeze(-1) - gram @ known[slot].unsqueeze(-1)
        slots.append((whiten.mH @ (whiten @ data)).squeeze(-1))
        gains.append(1 - (ridge[:, None] + extra) * total_power(whiten.mT))
    gain = transmitter.waveform.pool(torch.stack(gains, 1).roll(lowest, -1))
    gain = gain * (gain > 1e-6)
    spectrum = ratio(torch.stack(slots, 1).roll(lowest, -1), gain)
    gain = transmitter.each_symbol(transmitter.waveform.from_cells(gain))
    return Detection(transmitter.symbols(spectrum + pilot), symbol_variance((1 - gain).clamp_min(0), gain))


class Lmmse(Detector):
    """x̂ = (HᴴH + σ²/Es)⁻¹·Hᴴ(y − H·pilot) over all antennas, scaled to be unbiased."""

    uses_prior = False
    handles_streams = True

    def forward(self, observation: Observation, paths: Paths) -> Detection:
        return lmmse(observation, paths)


def _slot_grams(paths: Paths, level: Tensor) -> Iterator[Tensor]:
    """Each slot's HᴴH/level, `[frames, subcarriers, subcarriers]` in ascending order, without forming H.

    With taps of gain g_a[m] and ramp r_a[f], entry (f, f + d) is Σ_ab conj(r_a[f])·r_b[f]·t_ab[d]·c_ab[d],
    where t_ab[d] is r_b's turn over d subcarriers and c_ab the inverse DFT of g_aᴴ·g_b.
    """
    grid, size = paths.grid, paths.grid.delay_bins
    delay, rays = paths.shared_delays, paths.rays
    weights = (paths.weights * level.rsqrt()[:, None, None]).unflatten(1, (-1, rays))
    within = grid.sample_ramp(paths.doppler).unflatten(1, (-1, rays)).mT
    between = grid.slot_ramp(paths.doppler).unflatten(1, (-1, rays))
    onto_whole_taps = None
    if delay.shape[1] > size:  # then the M whole taps, which span every delay, are fewer
        onto_whole_taps = to_samples(grid.delay_ramp(delay)).mT * size**-0.5
        delay = steps(size, delay).expand(len(delay), -1)

    ramps = grid.delay_ramp(delay).roll(-grid.lowest_subcarrier, -1)
    pairs = (ramps.conj().unsqueeze(2) * ramps.unsqueeze(1)).flatten(1, 2).mT
    turns = phasor(delay.unsqueeze(-1) * steps(size, delay) * (-2 * torch.pi / size)).unsqueeze(1)
    for slot in range(grid.doppler_bins):
        taps = within @ (weights * between[..., slot, None])  # [frames, taps, samples, antennas]
        if onto_whole_taps is not None:
            taps = (onto_whole_taps @ taps.flatten(2)).unflatten(2, taps.shape[2:])
        by_sample = taps.transpose(1, 2).contiguous()
        products = (by_sample @ by_sample.mH).permute(0, 3, 2, 1)
        diagonals = pairs @ (torch.fft.ifft(products) * turns).flatten(1, 2)
        # Reading rows of M + 1 as rows of M moves row f right by f places.
        padded = torch.nn.functional.pad(diagonals, (0, 1)).flatten(1)
        upper = padded[:, : size * size].unflatten(1, (size, size)).triu()
        yield upper + upper.triu(1).mH
