"""The iterative rake detector of Thaj and Viterbo, as in Chapter 6 of Hong, Thaj and Viterbo's book."""

import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.inputs import values
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import ratio
from otfs_torch.phy.transmitter import Transmitter
from otfs_torch.phy.zak import to_samples, to_spectrum
from otfs_torch.receivers.detectors.core.interface import Detection, Detector
from otfs_torch.receivers.detectors.core.matched import symbol_variance
from otfs_torch.receivers.detectors.core.system import LinearSystem
from otfs_torch.receivers.observation import Observation

_WEIGHTS = 1.0, 1.0, 0.25, 0.05  # by `QAM.density`: those of the authors' sample code


class MrcIter(Detector):
    """For each delay bin in turn: combine its copies by maximum ratio, decide, and cancel the decision.

    In time that is c_m = x̂_m + h_mᴴ(y − H·x̂)/‖h_m‖², and then x̂_m = (1 − ω)·c_m + ω·decision(c_m).

    The source walks over the channel's whole-bin taps. This works on the columns of HᴴH, which gives the same
    steps there, and also serves fractional delays and arrays. The decisions pass no gradient.

    Args:
        rounds: the most sweeps. As in the source they are 50, and a frame stops once its residual no longer falls.
        weight: ω, the share of the hard decision in what is fed back; 0 takes the source's for the QAM order.
            Up to 16-QAM it starts from a one-tap equaliser's decisions, and above from zero, as the source advises.
    """

    waveforms = ("otfs", "otsm", "dft_s_ofdm")
    uses_prior = False

    def __init__(self, rounds: int = 50, weight: float = 0.0) -> None:
        super().__init__()
        self.rounds, self.weight = values.whole(1, 1000)(rounds), values.number(0, 2)(weight)

    def forward(self, observation: Observation, paths: Paths) -> Detection:
        transmitter, system = observation.transmitter, LinearSystem(observation, paths)
        weight = self.weight or _WEIGHTS[transmitter.qam.density]
        channel, columns = system.channel, system.channel.gram_columns()
        energy = columns.diagonal(dim1=0, dim2=3).real
        matched, estimate = channel.adjoint(system.received).squeeze(1), _start(transmitter, system)

        def unexplained(estimate: Tensor) -> Tensor:
            return to_samples(matched - channel.adjoint(channel(to_spectrum(estimate).unsqueeze(1))).squeeze(1))

        rest = unexplained(estimate)
        output, lowest = estimate, torch.full_like(system.noise, torch.inf)
        running = torch.ones_like(lowest, dtype=torch.bool)
        for _ in range(self.rounds):
            combined, estimate, rest = _sweep(transmitter, columns, energy, estimate, rest, weight)
            if not system.grid.format.slots_apart:  # a fractional delay's tails reach past the nearest slot
                rest = unexplained(estimate)
            output = torch.where(running[:, None, None], combined, output)
            residual = -(estimate.conj() * (to_samples(matched) + rest)).real.sum((1, 2))  # ‖y − Hx‖², less ‖y‖²
            running, lowest = running & (residual < lowest), residual
            if running.is_meta or not running.any():
                break
        variance = symbol_variance(system.noise[:, None, None], transmitter.waveform.pool(energy))
        return Detection(
            transmitter.off_grid(transmitter.waveform.from_samples(output)), transmitter.each_symbol(variance)
        )


def _start(transmitter: Transmitter, system: LinearSystem) -> Tensor:
    if transmitter.qam.is_dense:
        return torch.zeros_like(system.received[:, 0])
    one_tap = system.channel.one_tap.squeeze(2)
    combined = (one_tap.conj() * to_spectrum(system.received)).sum(1)
    equalised = combined / ((one_tap * one_tap.conj()).real.sum(1) + system.noise[:, None, None])
    waveform = transmitter.waveform
    return waveform.to_samples(transmitter.qam.nearest(waveform.from_spectrum(equalised)) * transmitter.data_mask)


def _sweep(
    transmitter: Transmitter, columns: Tensor, energy: Tensor, estimate: Tensor, rest: Tensor, weight: float
) -> tuple[Tensor, Tensor, Tensor]:
    """The combiner's output, the new estimate, and Hᴴ(y − H·estimate): each `[frames, slots, samples]`."""
    scales, masks = ratio(torch.ones_like(energy), energy).unbind(-1), transmitter.data_mask.unbind(-1)
    outputs, estimates = [], []
    for delay, (column, old) in enumerate(zip(columns, estimate.unbind(-1), strict=True)):
        outputs.append(old + rest[..., delay] * scales[delay])
        bins = transmitter.waveform.from_samples(outputs[-1].unsqueeze(-1)).squeeze(-1)
        fed_back = torch.lerp(bins, transmitter.qam.nearest(bins), weight) * masks[delay]
        estimates.append(transmitter.waveform.to_samples(fed_back.unsqueeze(-1)).squeeze(-1))
        rest = torch.addcmul(rest, column, _of_nearest_slot(transmitter.grid, old - estimates[-1], delay))
    return torch.stack(outputs, -1), torch.stack(estimates, -1), rest


def _of_nearest_slot(grid: Grid, change: Tensor, delay: int) -> Tensor:
    """For each sample of the frame, the `change` `[frames, slots]` of the slot whose delay bin reaches it."""
    if grid.format.slots_apart:
        return change.unsqueeze(-1)
    slots, samples = grid.shape
    nearest = (torch.arange(grid.size, device=change.device) - delay + samples // 2) // samples % slots
    return change[:, nearest].view(-1, slots, samples)
