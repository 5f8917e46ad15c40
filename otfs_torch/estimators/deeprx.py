"""DeepRx: the convolutional OFDM receiver of Honkala, Korpi and Huttunen (arXiv 2005.01494)."""

from typing import Any

import torch
from torch import Tensor, nn

from otfs_torch.channel.basis import slot_responses
from otfs_torch.channel.scenario import Scenario
from otfs_torch.channel.window import Window
from otfs_torch.estimators.ofdm import Ofdm
from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError
from otfs_torch.phy.maths import power
from otfs_torch.phy.waveforms import Waveform
from otfs_torch.phy.zak import to_spectrum
from otfs_torch.receivers.beams import form_beams
from otfs_torch.receivers.detectors.one_tap import combine_cells, mean_and_slope
from otfs_torch.receivers.observation import Observation
from otfs_torch.receivers.receiver import Receiver

# The source's eleven blocks, in time and in frequency.
_DILATIONS = (1, 1), (1, 1), (2, 3), (2, 3), (2, 3), (3, 6), (2, 3), (2, 3), (2, 3), (1, 1), (1, 1)
_PLANES = 19


class DeepRx(Receiver):
    """Residual blocks of dilated, depthwise separable convolutions over the frame's time-frequency cells.

    It sends what `ofdm` sends. The network sees the cells after that receiver's estimate has combined the antennas,
    and corrects each cell's symbol and variance, so one set of weights serves every array and constellation.
    Untrained, it is that receiver.

    Args:
        width: the channels of each block.
        symbols, comb: the density of the reference signals, as for `ofdm`.
    """

    pdr_db = Ofdm.pdr_db
    default_waveform = "ofdm"
    reads_only = "dmrs"
    any_array = True
    free_options = ("symbols", "comb")
    alternative = "ofdm_ici"

    def __init__(self, width: int = 32, symbols: int = 0, comb: int = 0) -> None:
        super().__init__()
        width, self.front = values.whole(1, 1024)(width), Ofdm(symbols, comb)
        self.pilot = self.front.pilot
        last = nn.Conv2d(width, 3, 1)
        for parameter in last.parameters():
            nn.init.zeros_(parameter)
        blocks = (_Block(width, dilation) for dilation in _DILATIONS)
        self.network = nn.Sequential(nn.Conv2d(_PLANES, width, 3, padding=1), *blocks, last)

    def default_pdr_db(self, antennas: int, qam: int) -> float:
        return self.front.default_pdr_db(antennas, qam)

    def pilot_for(self, scenario: Scenario, waveform: Waveform, qam: int, code_rate: float | None, asked: Any) -> None:
        if waveform.spread_axes:
            raise InputError(f"it reads OFDM's cells, and {waveform.name} spreads its symbols; leave out :waveform")

    def forward(self, observation: Observation) -> Tensor:
        sender = observation.transmitter
        equalised, gain, leakage, phase = self._combined(observation)
        is_data, pilot = sender.data_mask, sender.waveform.from_cells(sender.pilot_spectrum) / sender.symbol_energy**0.5
        soft, variance = sender.qam.posterior(equalised, 1 / gain)
        soft, variance = soft * is_data + pilot, variance * is_data
        trust, spread = gain / (1 + gain), (1 + gain).rsqrt()
        residual = _compressed((equalised - soft) * gain.sqrt())
        error = residual * soft.conj()  # the raw channel estimate's, with the soft symbols as further pilots
        complex_planes = equalised * trust, soft, residual, error, error * phase, phase, _compressed(leakage / spread)
        real_planes = gain.log() / 3, spread, variance.mul(gain).log1p(), is_data, power(residual)
        planes = torch.cat(
            [
                torch.view_as_real(torch.stack(complex_planes, -1)).flatten(3),
                torch.stack(torch.broadcast_tensors(*real_planes), -1),
            ],
            -1,
        )
        real, imaginary, raised = self.network(planes.permute(0, 3, 1, 2)).unbind(1)
        symbols = equalised + torch.complex(real, imaginary) * spread
        return sender.qam.llr(sender.off_grid(symbols), sender.off_grid(raised.clamp(-6, 6).exp() / gain))

    def _combined(self, observation: Observation) -> tuple[Tensor, ...]:
        """On the waveform's grid: the symbols, their SINR, the channel's slope over its mean, and its phase."""
        sender, beams = observation.transmitter, form_beams(observation)[-1]
        window = Window(observation.grid, beams.samples)
        paths = self.front.on_antennas(window, beams, *self.front.interpolate(sender, window, beams))
        assert paths.error is not None
        scale = beams.scale.unsqueeze(1)
        mean, slope = slot_responses(paths, mean_and_slope(observation.samples), scale.flatten())
        noise = beams.noise.unsqueeze(1) + paths.error.view_as(scale) / scale
        received = to_spectrum(observation.samples * scale.rsqrt()).unsqueeze(2)
        matched, gain = combine_cells(mean, slope, received, noise)
        gain = gain + 1e-6
        leakage = torch.linalg.vecdot(mean, slope, dim=1) / (power(mean).sum(1) + noise)
        strongest = torch.einsum("fa,fasnm->fsnm", beams.vectors[..., -1].conj(), mean)
        phase = strongest * (power(mean).sum(1) + noise).rsqrt()
        cells = matched / gain / sender.symbol_energy**0.5, gain * sender.symbol_energy, leakage, phase
        return tuple(sender.waveform.from_cells(x.squeeze(1)) for x in cells)


class _Block(nn.Module):
    """Its activation is a gate, since equalising and cancelling both multiply one plane by another."""

    def __init__(self, width: int, dilation: tuple[int, int]) -> None:
        super().__init__()
        self.around = nn.Conv2d(width, width, 3, padding=dilation, dilation=dilation, groups=width)
        self.values, self.gates, self.out = (nn.Conv2d(width, width, 1) for _ in range(3))
        with torch.no_grad():
            self.out.weight *= 0.5

    def forward(self, planes: Tensor) -> Tensor:
        around = self.around(planes)
        return planes + self.out(self.values(around) * self.gates(planes + around).tanh())


def _compressed(cells: Tensor) -> Tensor:
    """Small values stay, and large ones grow as their root."""
    return cells * (1 + power(cells) / 4) ** -0.25
