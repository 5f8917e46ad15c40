"""Drawing the channels of a scenario."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from otfs_torch.channel.array import steering
from otfs_torch.channel.models.common import Rays
from otfs_torch.channel.paths import Paths, join_streams
from otfs_torch.channel.scenario import Scenario
from otfs_torch.phy.draws import Draws

_SEED = "statistics"  # an evaluation's seed is a number, and training's names a step
_GAINS_AT_ONCE = 2**17


def draw_channel(scenario: Scenario, draws: Draws) -> tuple[Rays | None, Paths]:
    """Each frame's channel: its plane waves, if its model has any, and its paths on the grid.

    The plane waves are those of each user's first antenna, side by side.
    """
    if scenario.grid.streams == 1:
        return _draw_stream(scenario, draws)
    waves, streams = [], []
    for user, share in enumerate(scenario.user_shares):
        for antenna in range(scenario.tx_antennas):
            rays, paths = _draw_stream(scenario, replace(draws, user=user, tx_antenna=antenna))
            waves += [rays._replace(gain=rays.gain * share**0.5)] if rays and not antenna else []
            streams.append(paths.scaled((share / scenario.tx_antennas) ** 0.5))
    joined = [torch.cat(parts, 1) for parts in zip(*(rays[:-1] for rays in waves), strict=True)]
    return Rays(*joined) if waves else None, join_streams(scenario.grid, streams)


def _draw_stream(scenario: Scenario, draws: Draws) -> tuple[Rays | None, Paths]:
    if (paths := scenario.channel.own_paths(scenario.one_stream, draws)) is not None:
        return None, _rounded(scenario, paths.delay, paths.doppler, paths.weights, paths.rays)
    rays = scenario.channel.draw(draws, scenario.site)
    delay, doppler = rays.delay_us * scenario.bins_per_us, rays.doppler_hz * scenario.bins_per_hz
    weights = rays.gain
    if rays.sines is not None:
        weights = weights.unsqueeze(-1) * (steering(rays.sines, scenario.antennas) * rays.present.unsqueeze(-1))
    paths = _rounded(scenario, delay, doppler, weights, scenario.channel.run)
    paths.sines = None if rays.sines is None else rays.sines.expand_as(delay)
    if rays.mean_power is not None:
        paths.mean_power = (rays.mean_power / rays.mean_power.sum(-1, keepdim=True)).expand_as(delay)
    return None if rays.sines is None else rays, paths


def typical_channels(scenario: Scenario, count: int) -> Iterator[Paths]:
    """`count` of the scenario's channels that no evaluation and no training draws, in batches on the CPU."""
    size = max(1, _GAINS_AT_ONCE // (max(scenario.channel.size, 64) * scenario.antennas * scenario.grid.streams))
    for start in range(0, count, size):
        yield draw_channel(scenario, Draws(_SEED, min(size, count - start), start))[1]


def _rounded(scenario: Scenario, delay: Tensor, doppler: Tensor, weights: Tensor, rays: int) -> Paths:
    if scenario.whole_bins:
        delay = delay.round().clamp_max(scenario.grid.delay_taps[-1])
    if scenario.whole_bins is True:
        doppler = doppler.round()
    return Paths(scenario.grid.one_stream, delay, doppler, weights, rays)
