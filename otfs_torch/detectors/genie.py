"""The matched-filter bound: each symbol is detected with every other one known."""

import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.detectors.core.interface import Detection, Detector
from otfs_torch.detectors.core.matched import MatchedFilter, symbol_variance
from otfs_torch.detectors.core.slots import SlotSystem
from otfs_torch.frontend.observation import Observation
from otfs_torch.inputs.errors import InputError
from otfs_torch.phy.maths import ratio
from otfs_torch.phy.waveforms import Waveform
from otfs_torch.phy.zak import to_spectrum


class Genie(Detector):
    """x̂_i = x_i + h_iᴴ(y − H·x)/‖h_i‖², for the column h_i of H that carries it. No receiver beats it."""

    def forward(self, observation: Observation, paths: Paths) -> Detection:
        if paths.sent is None:
            raise InputError("matched_bound needs the symbols that were sent; pass the paths that `simulate` returned")
        transmitter, sent = observation.transmitter, to_spectrum(paths.sent)
        system = SlotSystem(observation, paths)
        waveform = transmitter.waveform
        energy = _column_energies(system, waveform) * system.scale[:, None, None]  # with the symbols' energy in it
        noise = waveform.from_spectrum(MatchedFilter(observation, paths)(sent)) * transmitter.symbol_energy**0.5
        symbols = transmitter.symbols(sent) + transmitter.off_grid(ratio(noise, energy))
        variance = symbol_variance(observation.noise_var[:, None, None], waveform.pool(energy))
        return Detection(symbols, transmitter.each_symbol(variance))


def _column_energies(system: SlotSystem, waveform: Waveform) -> Tensor:
    """‖h_i‖² on the waveform's grid. A sample's is the taps' powers, shifted along the products of the shapes."""
    if waveform.name == "ofdm":
        return waveform.from_cells(system.strength)
    taps = torch.einsum("qfanl,rfanl->fnqrl", system.taps, system.taps.conj())
    shapes = system.shapes.unsqueeze(1) * system.shapes.conj()
    energy = torch.fft.ifft(torch.fft.fft(shapes) * torch.fft.ifft(taps, norm="forward")).sum((2, 3)).real
    return energy.mean(1, keepdim=True) if waveform.name == "otfs" else energy
