"""OFDM's usual equaliser: one tap a subcarrier, with the leakage between subcarriers counted as noise."""

import torch
from torch import Tensor

from otfs_torch.channel.basis import operator_of, slot_responses
from otfs_torch.channel.paths import Paths
from otfs_torch.phy import cells
from otfs_torch.phy.maths import TINY, power, steps, total_power
from otfs_torch.phy.transmitter import Transmitter
from otfs_torch.phy.zak import to_spectrum
from otfs_torch.receivers.detectors.core.interface import Detection, Detector
from otfs_torch.receivers.observation import Observation

_ROUNDING = 3e-6  # of the frame's power: a cell's gram is singular with more columns than antennas


class OneTap(Detector):
    """x̂ = hᴴ·C⁻¹·y/(hᴴ·C⁻¹·h) in each cell, with C = σ²·I + g·gᴴ.

    h is the channel's mean over the slot, and g its slope, which is what leaks: ‖g‖² is the power that the
    neighbours put into a subcarrier. An array rejects that direction. An estimate's `error` adds to σ².
    With OFDM each symbol gets its own variance. With the other waveforms this is the MMSE frequency-domain equaliser.
    Without a prefix on each slot, all that leaks from other slots and subcarriers adds to σ² instead.
    Several streams are separated by the MMSE solution of each cell.
    """

    uses_prior = False
    handles_streams = True

    def forward(self, observation: Observation, paths: Paths) -> Detection:
        transmitter, waveform = observation.transmitter, observation.transmitter.waveform
        noise = observation.noise_var if paths.error is None else observation.noise_var + paths.error
        level = (total_power(observation.samples, 3) / observation.grid.size + noise + TINY).detach()
        level = level + 1e-6 * total_power(paths.weights, 2).detach()
        noise = (noise / level).clamp_min(1e-7)[:, None, None, None]
        if observation.grid.format.slots_apart:
            mean, slope = slot_responses(paths, mean_and_slope(observation.samples), level)
        else:
            channel = operator_of(paths, level)
            mean = channel.one_tap
            leaked = (channel.strength - power(mean).sum(1)).clamp_min(0) / observation.antennas
            slope, noise = torch.zeros_like(mean), noise + leaked.sum(1, keepdim=True)
        received = to_spectrum(observation.samples * level.rsqrt()[:, None, None, None])
        solve = _one_stream if observation.grid.streams == 1 else _several_streams
        data, loss, useful = solve(transmitter, mean, slope, received, noise)
        useful = waveform.pool(useful) + 1e-6
        variance = transmitter.each_symbol(waveform.from_cells(waveform.pool(loss) / useful))
        return Detection(transmitter.off_grid(waveform.from_spectrum(data / useful)), variance)


def _one_stream(
    sender: Transmitter, mean: Tensor, slope: Tensor, received: Tensor, noise: Tensor
) -> tuple[Tensor, ...]:
    """Each cell's MMSE estimate of the data, its mean squared error, and its gain."""
    (matched, gain), energy = combine_cells(mean, slope, received.unsqueeze(2), noise), sender.symbol_energy
    loss = 1 / (1 + gain * energy)
    return (matched - gain * sender.pilot_spectrum) * (loss * energy**0.5), loss, gain * energy * loss


def _several_streams(
    sender: Transmitter, mean: Tensor, slope: Tensor, received: Tensor, noise: Tensor
) -> tuple[Tensor, ...]:
    """The same. What leaks along each slope counts as one more stream, which is solved for and dropped."""
    columns, ridge = torch.cat([mean * sender.symbol_energy**0.5, slope], 2), noise.clamp_min(_ROUNDING)
    inverse = cells.inverse(cells.plus_diagonal(cells.gram(columns), ridge))
    matched = cells.times(cells.hermitian(columns), received - cells.times(mean, sender.pilot_spectrum))
    data, loss = (x[:, : sender.grid.streams] for x in (cells.times(inverse, matched), ridge * cells.diagonal(inverse)))
    return data, loss, (1 - loss).clamp_min(0)


def mean_and_slope(like: Tensor) -> Tensor:
    """`[2, samples]`: a constant and a straight line over a slot, each of mean power 1."""
    line = steps(like.shape[-1], like) - (like.shape[-1] - 1) / 2
    return torch.stack([torch.ones_like(line), line * (12 / (like.shape[-1] ** 2 - 1)) ** 0.5]).to(like.dtype)


def combine_cells(mean: Tensor, slope: Tensor, received: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """hᴴ·C⁻¹·y and hᴴ·C⁻¹·h over the antennas, which are the second axis."""
    leaked = power(slope).sum(1) + noise
    if mean.shape[1] == 1:
        return (mean.conj() * received).squeeze(1) / leaked, power(mean).squeeze(1) / leaked
    shared = torch.linalg.vecdot(slope, mean, dim=1)
    combiner = torch.addcmul(mean, slope, (shared / leaked).unsqueeze(1), value=-1)
    # The same as hᴴ·C⁻¹·h, as a sum of squares that cannot round below zero.
    gain = power(combiner).sum(1) / noise + power(shared / leaked)
    return torch.linalg.vecdot(combiner, received, dim=1) / noise, gain
