"""The paper's baseline: whole-bin taps from a lattice of pilots, after Kanazawa et al. (arXiv 2501.15935)."""

import math

import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.estimators.base import Estimator
from otfs_torch.estimators.per_beam.ambiguity import cross_ambiguity
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import steps
from otfs_torch.phy.zak import zak
from otfs_torch.receivers.observation import Observation

THRESHOLD_DEVIATIONS = 3


class MultiPilot(Estimator):
    """Keeps a tap where the pilots' magnitudes sum past 3·√(Np·(σ² + Es)), with one antenna's σ².

    That threshold ignores the array's gain. It is what gives the paper's curves;
    `multi_pilot_tuned` is the fair version.
    """

    pilot = reads_only = "lattice"
    detector = dense_detector = "mrc"
    one_path_a_beam = has_floor = True

    def refuse_unfit(self, grid: Grid) -> None:
        """Pulses leave whole taps as they are."""

    def forward(self, observation: Observation) -> Paths:
        grid, transmitter = _senders_grid(observation), observation.transmitter
        down, across = len(grid.doppler_taps), len(grid.delay_taps)
        rows, columns = grid.doppler_bins // down, grid.delay_bins // across
        bins = zak(observation.beams).roll((-grid.doppler_taps[0], -grid.delay_taps[0]), (-2, -1))
        cells = bins[..., : rows * down, : columns * across].unflatten(-1, (columns, -1)).unflatten(2, (rows, -1))
        magnitude = cells.detach().abs().sum((2, 4)).mT.flatten(2)
        floor = (observation.noise_var + transmitter.symbol_energy).sqrt() * math.sqrt(rows * columns)
        keep = magnitude >= THRESHOLD_DEVIATIONS * floor[:, None, None]
        return tap_paths(observation, tap_gains(observation, observation.beams) * keep)


def tap_gains(observation: Observation, beams: Tensor) -> Tensor:
    """`[frames, beams, taps]`: the coherent mean over the pilots at each whole delay and Doppler."""
    grid, transmitter = observation.grid, observation.transmitter
    surface = cross_ambiguity(grid, beams, transmitter.pilot_spectrum, *_whole_shifts(observation, beams))
    return surface.flatten(2) / transmitter.pilot_energy


def tap_paths(observation: Observation, gains: Tensor) -> Paths:
    """The `Paths` of `tap_gains`."""
    delay, doppler = _whole_shifts(observation, gains)
    delays, dopplers = (x.flatten().expand(len(gains), -1) for x in torch.meshgrid(delay, doppler, indexing="ij"))
    paths = observation.paths(delays, dopplers, gains.mT)
    paths.rays = len(doppler)
    return paths


def _senders_grid(observation: Observation) -> Grid:
    """A lattice repeats with the sender's window, so a wider one would find each path twice."""
    return observation.transmitter.waveform.grid


def _whole_shifts(observation: Observation, like: Tensor) -> tuple[Tensor, Tensor]:
    grid = _senders_grid(observation)
    delays, dopplers = grid.delay_taps, grid.doppler_taps
    return steps(len(delays), like) + delays[0], steps(len(dopplers), like) + dopplers[0]
