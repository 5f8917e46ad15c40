"""The exact linear MMSE detector over all antennas.

The prefix keeps slots apart, so (HᴴH + σ²/Es)⁻¹·Hᴴ(y − H·pilot) is one M × M system a slot.
"""

import torch

from otfs_torch.channel.paths import Paths
from otfs_torch.detectors.core.interface import Detection, Detector
from otfs_torch.detectors.core.matched import MatchedFilter, symbol_variance
from otfs_torch.detectors.core.slots import slot_grams
from otfs_torch.frontend.observation import Observation
from otfs_torch.phy.maths import TINY, identity, ratio, total_power


def lmmse(observation: Observation, paths: Paths) -> Detection:
    """LMMSE symbols, each divided by the mean gain of the cells that it is spread on, so that they are unbiased."""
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
    for slot, gram in enumerate(slot_grams(paths, level)):
        unit = identity(gram)
        factor = torch.linalg.cholesky_ex(gram + ridge[:, None, None] * unit)[0]
        whiten = torch.linalg.solve_triangular(factor, unit, upper=False)
        data = matched[:, slot].unsqueeze(-1) - gram @ known[slot].unsqueeze(-1)
        slots.append((whiten.mH @ (whiten @ data)).squeeze(-1))
        gains.append(1 - ridge[:, None] * total_power(whiten.mT))
    gain = transmitter.waveform.pool(torch.stack(gains, 1).roll(lowest, -1))
    gain = gain * (gain > 1e-6)
    spectrum = ratio(torch.stack(slots, 1).roll(lowest, -1), gain)
    gain = transmitter.each_symbol(transmitter.waveform.from_cells(gain))
    return Detection(transmitter.symbols(spectrum + pilot), symbol_variance((1 - gain).clamp_min(0), gain))


class Lmmse(Detector):
    """See `lmmse`."""

    def forward(self, observation: Observation, paths: Paths) -> Detection:
        return lmmse(observation, paths)
