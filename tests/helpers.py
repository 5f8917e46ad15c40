"""Short ways to drive the package in tests."""

import math

import torch

import otfs_torch as otfs
from otfs_torch.link.catalogue.presets import ESTIMATORS, REFERENCES

SMALL = {"delay_bins": 16, "doppler_bins": 6, "antennas": 8}


def random_paths(M, N, centred=False, count=3, antennas=2, rays=1, frames=2, seed=0):
    generator = torch.Generator().manual_seed(seed)
    grid = otfs.Grid(M, N, 0.15 * M, centred, 0, 0.15 * M, 1.0)
    delay = torch.rand(frames, count // rays, generator=generator, dtype=torch.float64).repeat_interleave(rays, 1)
    doppler = torch.randn(frames, count, generator=generator, dtype=torch.float64)
    weights = torch.randn(frames, count, antennas, generator=generator, dtype=torch.complex128)
    return otfs.Paths(grid, delay * M / 2, doppler, weights, rays)


def gaussian(*shape, seed=1):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.complex128)


def received(link, frames):
    return link.receive(frames.observation, None if link.estimator else frames.paths)


@torch.no_grad()
def scores(method, snr_db, frames=64, scenario="paper", seed=3, **settings):
    """BER, and NMSE in dB."""
    link = otfs.load_method(method, scenario, **settings)
    batch = link.simulate(frames, snr_db, seed)
    result = received(link, batch)
    return float(otfs.ber(result.bits, batch.bits)), 10 * math.log10(otfs.nmse(result.paths, batch.paths) + 1e-20)


UNCODED_ESTIMATORS = [name for name, kind in ESTIMATORS.items() if not kind.default_turbo]
UNCODED_METHODS = [*UNCODED_ESTIMATORS, *REFERENCES]
