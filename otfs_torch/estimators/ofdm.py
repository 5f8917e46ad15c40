"""OFDM's usual channel estimate: least squares on the reference signals, and LMMSE interpolation between them."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel.array import combine
from otfs_torch.channel.paths import Paths
from otfs_torch.channel.window import Window, window_axes
from otfs_torch.estimators.base import Estimator, pdr_for_streams
from otfs_torch.inputs import values
from otfs_torch.phy import dmrs, pilots
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import power
from otfs_torch.phy.transmitter import Transmitter
from otfs_torch.phy.zak import to_spectrum
from otfs_torch.receivers.beams import Beams, form_beams
from otfs_torch.receivers.observation import Observation


@dataclass(frozen=True)
class _ReferenceSignals:
    symbols: int
    comb: int
    pilot_name = "dmrs"

    def __call__(self, grid: Grid) -> pilots.Pilot:
        return pilots.dmrs(grid, self.symbols, self.comb)


class Ofdm(Estimator):
    """ĥ = R_hp·(R_pp + σ²/Ep·I)⁻¹·ĥ_LS over time and frequency at once (Hoeher, Kaiser and Robertson, 1997).

    R is that of paths spread evenly over the search window, at the power that each beam of the array receives.
    The leakage that this spread implies is added to σ². Its detector is `one_tap`.

    Args:
        symbols: how many OFDM symbols of a frame carry reference signals; 0 chooses by the window's Doppler.
        comb: every how many subcarriers; 0 chooses by the window's delays.
    """

    pdr_db = -10.0
    default_waveform = "ofdm"
    detector = dense_detector = "one_tap"
    reads_only = "dmrs"
    handles_streams = True

    def __init__(self, symbols: int = 0, comb: int = 0) -> None:
        super().__init__()
        self.pilot = _ReferenceSignals(values.whole(0, 1024)(symbols), values.whole(0, 4096)(comb))

    def default_pdr_db(self, antennas: int, qam: int) -> float:
        """A large array works at a lower SNR, where each beam's estimate needs stronger reference signals."""
        return self.pdr_db + 2.5 * (antennas > 8)

    def pdr_for_grid(self, pdr_db: float, grid: Grid) -> float:
        return pdr_for_streams(pdr_db, grid)

    def forward(self, observation: Observation) -> Paths:
        beams = form_beams(observation)[-1]
        window = Window(observation.grid, beams.samples)
        return self.on_antennas(window, beams, *self.interpolate(observation.transmitter, window, beams))

    def interpolate(self, transmitter: Transmitter, window: Window, beams: Beams) -> tuple[Tensor, Tensor]:
        """The coefficients in the window's basis, and their error's power `[frames, beams, 1, 1]`."""
        streams = [self._of_stream(transmitter, window.grid, beams, index) for index in range(window.grid.streams)]
        coefficients, error = (torch.stack(parts, 2).flatten(1, 2) for parts in zip(*streams, strict=True))
        return coefficients, error

    def _of_stream(self, transmitter: Transmitter, grid: Grid, beams: Beams, stream: int) -> tuple[Tensor, Tensor]:
        like, pilot = beams.samples, grid.each_stream(transmitter.pilot_spectrum)[stream]
        # The waveform keeps the sender's window, where a receiver's may be wider.
        slots, subcarriers = dmrs.positions(transmitter.waveform.grid, self.pilot.symbols, self.pilot.comb)
        subcarriers = dmrs.of_stream(grid, subcarriers, stream)
        into_time, into_frequency, out_of_time, out_of_frequency, singular, reach = (
            torch.from_numpy(x).to(like if x.dtype.kind == "c" else like.real, non_blocking=True)
            for x in _filters(grid, slots, subcarriers)
        )
        energy = transmitter.pilot_energy / (len(slots) * len(subcarriers))
        measured = into_time @ (to_spectrum(like) * pilot.conj()) @ into_frequency / energy
        strength = beams.strengths(1.0)[1]
        noise = (beams.noise.unsqueeze(1) + strength * mean_leakage(grid)) / energy
        if grid.streams > 1:  # its own share shows on its reference signals
            shown = ((power(measured) - noise) * singular.square()).sum((2, 3), keepdim=True) / singular.pow(4).sum()
            strength = torch.clamp(shown, noise / singular.square().sum(), strength)
        gain = strength * singular / (strength * singular.square() + noise)
        error = strength * (1 - (reach * gain * singular).sum((2, 3), keepdim=True)).clamp_min(0)
        return out_of_time @ (gain * measured) @ out_of_frequency, error

    @staticmethod
    def on_antennas(window: Window, beams: Beams, coefficients: Tensor, error: Tensor) -> Paths:
        """The paths, with the error that is left once the beams are combined."""
        paths = window.paths(combine(window.on_links(beams.vectors * beams.scale.sqrt()), coefficients))
        weights, error = (x.unflatten(1, (-1, window.grid.streams)).sum(2) for x in (power(coefficients), error))
        weights = weights.sum((2, 3), keepdim=True) + 1e-12
        paths.error = ((error * weights).sum(1) / weights.sum(1) * beams.scale).flatten()
        return paths


def mean_leakage(grid: Grid) -> float:
    """The share of the power that leaves its subcarrier, (π·ν·T)²/3, for Dopplers spread evenly over the window."""
    return (math.pi * grid.max_doppler * grid.delay_bins * grid.sample_time / grid.doppler_bins) ** 2 / 9


@lru_cache(maxsize=64)
def _filters(grid: Grid, slots: tuple[int, ...], subcarriers: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """R_pp is a Kronecker product, so one SVD along each axis diagonalises it.

    Returns the ways into that basis and out of it to the window's, the singular values, and each direction's power.
    """
    window = Window(grid, torch.zeros(1, dtype=torch.complex128))
    doppler, delay = window_axes(grid)
    cells = [(index + grid.lowest_subcarrier) % grid.delay_bins for index in subcarriers]

    def axis(basis: Tensor, root: np.ndarray, places: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        chosen = np.eye(len(basis))[places]
        left, singular, right = np.linalg.svd(chosen @ basis.numpy() @ root, full_matrices=False)
        return left.conj().T @ chosen, root @ right.conj().T, singular

    into_time, out_of_time, in_time = axis(window.by_slot, doppler.even, list(slots))
    into_frequency, out_of_frequency, in_frequency = axis(window.by_subcarrier.T, delay.even, cells)
    reach = np.outer(*(np.sum(np.abs(out) ** 2, 0) for out in (out_of_time, out_of_frequency)))
    return into_time, into_frequency.T, out_of_time, out_of_frequency.T, np.outer(in_time, in_frequency), reach
