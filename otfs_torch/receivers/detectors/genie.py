"""The matched-filter bound: each symbol is detected with every other one known."""

import torch
from torch import Tensor

from otfs_torch.channel.basis import operator_of
from otfs_torch.channel.operator import Operator
from otfs_torch.channel.paths import Paths
from otfs_torch.inputs.errors import InputError
from otfs_torch.phy.maths import TINY, by_frame, ratio, total_power
from otfs_torch.phy.waveforms import Waveform
from otfs_torch.phy.zak import to_spectrum
from otfs_torch.receivers.detectors.core.interface import Detection, Detector
from otfs_torch.receivers.detectors.core.matched import MatchedFilter, symbol_variance
from otfs_torch.receivers.detectors.core.system import precision_for
from otfs_torch.receivers.observation import Observation

_SYMBOLS_AT_ONCE = 16


class Genie(Detector):
    """x̂_i = x_i + h_iᴴ(y − H·x)/‖h_i‖², for the column h_i of H that carries it. No receiver beats it."""

    told = "every other symbol"
    handles_streams = True

    def forward(self, observation: Observation, paths: Paths) -> Detection:
        if paths.sent is None:
            raise InputError("matched_bound needs the symbols that were sent; pass the paths that `simulate` returned")
        transmitter, sent = observation.transmitter, to_spectrum(paths.sent)
        waveform, level = transmitter.waveform, total_power(paths.weights, 2).detach() + TINY
        channels = (operator_of(own, level, precision_for(transmitter.qam)) for own in paths.by_stream)
        energy = torch.stack([_column_energies(channel, waveform) for channel in channels], 1)
        energy = energy * by_frame(level * transmitter.symbol_energy, energy)
        noise = (
            waveform.from_spectrum(
                MatchedFilter(observation, paths)(sent).reshape(len(energy), -1, *observation.grid.shape)
            )
            * transmitter.symbol_energy**0.5
        )
        symbols = transmitter.symbols(sent) + transmitter.off_grid(ratio(noise, energy))
        variance = symbol_variance(by_frame(observation.noise_var, energy), waveform.pool(energy))
        return Detection(symbols, transmitter.each_symbol(variance))


def _column_energies(channel: Operator, waveform: Waveform) -> Tensor:
    """‖h_i‖² on the waveform's grid: from HᴴH's diagonals where the waveform knows how, and else symbol by symbol."""
    grid, cells = channel.grid, channel.strength.squeeze(1)
    if grid.format.slots_apart and (known := waveform.symbol_energies(_by_sample(channel), cells)) is not None:
        return known
    places = torch.arange(grid.size, device=cells.device)
    symbols = ((part.unsqueeze(1) == places).to(cells.dtype.to_complex()) for part in places.split(_SYMBOLS_AT_ONCE))
    arrived = (channel(waveform.to_spectrum(bins.view(-1, 1, 1, *grid.shape))) for bins in symbols)
    return torch.cat([total_power(samples, 3) for samples in arrived]).T.reshape_as(cells)


def _by_sample(channel: Operator) -> Tensor:
    """A sample's energy is the taps' powers, shifted along the products of the shapes."""
    taps = torch.einsum("qfasnl,rfasnl->fnqrl", channel.taps, channel.taps.conj())
    shapes = channel.shapes.unsqueeze(1) * channel.shapes.conj()
    return torch.fft.ifft(torch.fft.fft(shapes) * torch.fft.ifft(taps, norm="forward")).sum((2, 3)).real
