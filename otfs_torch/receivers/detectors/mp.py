"""The message-passing detector of Raviteja, Phan, Hong and Viterbo (IEEE Trans. Wireless Commun., 2018)."""

import torch
from torch import Tensor

from otfs_torch.channel.operator import signed_lags
from otfs_torch.channel.paths import Paths
from otfs_torch.inputs import values
from otfs_torch.phy.maths import phasor, power
from otfs_torch.phy.zak import from_bins, inverse_zak, to_bins, zak
from otfs_torch.receivers.detectors.core.interface import Detection, Detector
from otfs_torch.receivers.detectors.core.system import LinearSystem
from otfs_torch.receivers.observation import Observation

_SURE = 0.01  # a symbol counts as settled once all other points together are less likely than this


class Mp(Detector):
    """Belief propagation between symbols and received bins, with each bin's interference taken as Gaussian.

    Bin d tells symbol c that y_d = H_dc·x_c + ζ, with ζ ~ CN(Σ H_de·E[x_e], σ² + Σ abs(H_de)²·Var[x_e]) over e ≠ c.

    A message is held as its mean and second moment, which is all that the next step reads of the source's
    probabilities. As in the source, the result is that of the round with the most settled symbols.

    The source drops the far tails of a fractional path. Here only the strongest `taps` get messages of their
    own, and the others are cancelled with the symbols' posterior means, so nothing is left out. An array is
    first turned into DFT beams, each of which has its own taps.

    Args:
        rounds: of messages.
        damping: Δ, the share of each new message that is taken; the source's code has 0.6.
        taps: how many (beam, Doppler, delay) taps get messages.
    """

    waveforms = ("otfs",)

    def __init__(self, rounds: int = 30, damping: float = 0.6, taps: int = 24) -> None:
        super().__init__()
        self.rounds, self.taps = values.whole(1, 1000)(rounds), values.whole(1, 4096)(taps)
        self.damping = values.number(0.01, 1)(damping)

    def forward(self, observation: Observation, paths: Paths) -> Detection:
        transmitter, qam = observation.transmitter, observation.transmitter.qam
        graph, mask = _Graph(LinearSystem(observation, paths), self.taps), transmitter.data_mask.flatten()
        # Row 0 is each symbol's posterior, and the other rows are its messages to the bins that it reaches.
        mean = graph.gain.new_zeros(observation.frames, graph.gain.shape[1] + 1, len(mask))
        square = mask.expand(mean.shape)
        best, best_variance, most = mean[:, 0], square[:, 0], torch.full_like(square[:, :1, 0], -1)
        odds = observation.prior_odds()
        odds = None if odds is None else odds.flatten(1, 2).unsqueeze(1)
        for _ in range(self.rounds):
            seen, variance = graph.messages(mean, (square - power(mean)).clamp_min(0))
            soft, doubt = qam.posterior(seen, variance, odds)
            mean = torch.lerp(mean, soft * mask, self.damping)
            square = torch.lerp(square, (doubt + power(soft)) * mask, self.damping)

            settled = ((doubt[:, 0] < _SURE * 4 * qam.half_spacing**2) * mask).sum(1, keepdim=True)
            # Among rounds that tie, as all do at a low SNR, the latest has cancelled most.
            better, most = settled >= most, torch.maximum(settled, most)
            best, best_variance = (
                torch.where(better, seen[:, 0], best),
                torch.where(better, variance[:, 0], best_variance),
            )
        return Detection(transmitter.off_grid(best), transmitter.off_grid(best_variance).mean(1))


class _Graph:
    """The channel on the delay-Doppler grid. Through tap t, symbol i reaches bin `target[t, i]` with `gain[t, i]`."""

    def __init__(self, system: LinearSystem, count: int) -> None:
        self.system, channel, (slots, samples) = system, system.channel, system.grid.shape
        taps = torch.fft.fft(torch.fft.fft(channel.taps.squeeze(3), dim=2, norm="ortho"), dim=3, norm="forward")
        energy = power(taps).sum(0)  # [frames, beams, Doppler shifts, delay shifts]
        chosen = energy.flatten(1).topk(min(count, energy[0].numel())).indices
        self.weak = energy.flatten(1).scatter(1, chosen, 0).view_as(energy).sum((2, 3))

        index, bins = chosen.unsqueeze(-1), torch.arange(slots * samples, device=chosen.device)
        delay, doppler = (index + bins) % samples, (index // samples + bins // samples) % slots
        self.target = (index // len(bins) * len(bins) + doppler * samples + delay).flatten(1)
        on_shapes = taps.flatten(2).gather(2, chosen.expand(len(taps), -1, -1)).movedim(0, -1)
        self.gain = (on_shapes @ channel.shapes).gather(2, delay)
        if not system.grid.format.slots_apart:  # an echo that falls into the next slot turns with its symbol's Doppler
            later = (signed_lags(system.grid, index.device)[index % samples] + bins % samples) // samples
            self.gain = self.gain * phasor((later * (bins // samples)).to(energy) * (-2 * torch.pi / slots))
        self.strength = power(self.gain)

    def messages(self, mean: Tensor, doubt: Tensor) -> tuple[Tensor, Tensor]:
        """From the symbols' means and variances to what the bins say of them, all `[frames, 1 + taps, symbols]`."""
        system, posterior, shape = self.system, mean[:, :1], self.system.grid.shape
        left = system.received - system.channel(from_bins(posterior.unflatten(2, shape)))
        left = torch.fft.fft(zak(left), dim=1, norm="ortho")
        residual = self._add(left.flatten(1), self.gain * (posterior - mean[:, 1:]))
        floor = system.noise[:, None] + self.weak * doubt[:, 0].mean(1, keepdim=True)
        variance = self._add(floor.repeat_interleave(system.grid.size, 1), self.strength * doubt[:, 1:])

        # A frame whose residual belies these variances would lock onto wrong symbols.
        variance = variance * (power(residual) / variance).mean(1, keepdim=True).clamp_min(1)

        # Each bin's message leaves out the symbol that it goes to.
        at_bin, whitened = self._read(variance), residual / variance
        others = torch.maximum(at_bin - self.strength * doubt[:, 1:], system.noise[:, None, None])
        through_tap = self.gain.conj() * self._read(residual)
        precision, evidence = self.strength / others, (through_tap + self.strength * mean[:, 1:]) / others

        matched = system.channel.adjoint(inverse_zak(torch.fft.ifft(whitened.view_as(left), dim=1, norm="ortho")))
        weak_precision = (self.weak * (1 / variance).view_as(left.real).mean((2, 3))).sum(1)[:, None, None]
        weak_evidence = to_bins(matched).flatten(1)[:, None] - (through_tap / at_bin).sum(1, keepdim=True)
        precision = _leaving_out(precision, weak_precision).clamp_min(1e-6)
        return _leaving_out(evidence, weak_evidence + weak_precision * posterior) / precision, 1 / precision

    def _add(self, bins: Tensor, by_tap: Tensor) -> Tensor:
        return bins.scatter_add(1, self.target, by_tap.flatten(1))

    def _read(self, bins: Tensor) -> Tensor:
        return bins.gather(1, self.target).view(self.gain.shape)


def _leaving_out(by_tap: Tensor, common: Tensor) -> Tensor:
    """The sum of all terms, and under it the sums without each tap's own."""
    total = by_tap.sum(1, keepdim=True) + common
    return torch.cat([total, total - by_tap], 1)
