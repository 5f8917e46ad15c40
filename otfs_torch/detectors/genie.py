"""The matched-filter bound: each symbol is detected with every other one known."""

import torch

from otfs_torch.channel.paths import Paths
from otfs_torch.detectors.core.interface import Detection, Detector
from otfs_torch.detectors.core.matched import MatchedFilter, symbol_variance
from otfs_torch.detectors.core.slots import SlotSystem
from otfs_torch.frontend.observation import Observation
from otfs_torch.inputs.errors import InputError
from otfs_torch.phy.maths import ratio
from otfs_torch.phy.zak import to_bins, to_spectrum


class Genie(Detector):
    """x̂_i = x_i + h_iᴴ(y − H·x)/‖h_i‖², for the column h_i of H on the delay-Doppler grid. No receiver beats it."""

    def forward(self, observation: Observation, paths: Paths) -> Detection:
        if paths.sent is None:
            raise InputError("matched_bound needs the symbols that were sent; pass the paths that `simulate` returned")
        transmitter, sent = observation.transmitter, to_spectrum(paths.sent)
        system = SlotSystem(observation, paths)
        # A column's energy depends on its delay bin alone: the taps' powers, shifted along the shapes' products.
        taps = torch.einsum("qfanl,rfanl->fqrl", system.taps, system.taps.conj()) / observation.grid.doppler_bins
        shapes = system.shapes.unsqueeze(1) * system.shapes.conj()
        energy = torch.fft.ifft(torch.fft.fft(shapes) * torch.fft.ifft(taps, norm="forward")).sum((1, 2)).real
        energy = energy.unsqueeze(1) * system.scale[:, None, None]  # with the symbols' energy in it
        noise = to_bins(MatchedFilter(observation, paths)(sent)) * transmitter.symbol_energy**0.5
        symbols = transmitter.symbols(sent) + transmitter.off_grid(ratio(noise, energy))
        return Detection(symbols, symbol_variance(observation.noise_var, energy.mean((1, 2))))
