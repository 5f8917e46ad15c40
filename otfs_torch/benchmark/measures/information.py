"""What the channel could carry, and what a detector's LLRs do carry. All of it is in bits a sample."""

import math

import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.channel.sampling import draw_channel
from otfs_torch.channel.scenario import Scenario
from otfs_torch.link.link import Link
from otfs_torch.phy import cells
from otfs_torch.phy.draws import Draws
from otfs_torch.phy.precision import exact

_VALUES_AT_ONCE = 2**19


def gmi(llr: Tensor, bits: Tensor, samples: int) -> Tensor:
    """`[frames]`: the bit-wise generalised mutual information, Σ(1 − log₂(1 + exp(∓LLR))) over a frame's `samples`.

    The LLRs count as they are, so overconfident ones can make it negative.
    """
    lost = torch.nn.functional.softplus(llr * (1 - 2 * bits.to(llr.dtype))).sum(1, dtype=torch.float64)
    return (bits.shape[1] - lost / math.log(2)) / samples


@exact
def mutual_information(paths: Paths, noise_var: float) -> Tensor:
    """`[frames]`: the mean of log₂det(1 + H·Hᴴ/σ²) over the time-frequency cells, for Gaussian symbols."""
    response = torch.stack([_response(own) for own in paths.by_stream], 2)
    if min(response.shape[1:3]) > 1:  # a weak direction of a strong channel is a small difference
        response = response.to(torch.complex128)
    gram = cells.gram(response if response.shape[1] >= response.shape[2] else cells.hermitian(response))
    matrix = cells.plus_diagonal(gram / noise_var, gram.real.new_ones(1, 1, 1))
    return cells.log_determinant(matrix).mean((1, 2), dtype=torch.float64) / math.log(2)


def outage_bound(information: Tensor) -> float:
    """The largest R·P(I ≥ R): the throughput of an ideal code whose one rate suits these frames best."""
    ordered = information.sort(descending=True).values
    return float((ordered * torch.arange(1, len(ordered) + 1)).max() / len(ordered))


class Limits:
    """The Shannon limits of a seed's own channels, worked out once for each scenario and SNR."""

    def __init__(self, seed: int | str) -> None:
        self.seed = seed
        self._known: dict[tuple[str, float], Tensor] = {}

    def of(self, link: Link, snr_db: float, frames: int) -> dict[str, float]:
        """The cells `capacity` and `outage_bound`, over the first `frames`."""
        information = self.each_frame(link, snr_db, frames)
        return {"capacity": round(float(information.mean()), 5), "outage_bound": round(outage_bound(information), 5)}

    @torch.no_grad()
    def each_frame(self, link: Link, snr_db: float, frames: int, scenario: Scenario | None = None) -> Tensor:
        """`[frames]`: the mutual information, in the link's own scenario or another."""
        scenario = scenario or link.scenario
        key = repr(scenario), snr_db
        parts, grid = [self._known.get(key, torch.zeros(0, dtype=torch.float64))], scenario.grid
        size = max(
            1, _VALUES_AT_ONCE // (scenario.antennas * grid.streams * max(grid.size, 16 * scenario.channel.size))
        )
        for start in range(len(parts[0]), frames, size):
            draws = Draws(
                self.seed, min(size, frames - start), start, link.transmitter.pilot.device, on_cpu=link.draws_on_cpu
            )
            parts.append(mutual_information(draw_channel(scenario, draws)[1], 10 ** (-snr_db / 10)).cpu())
        self._known[key] = torch.cat(parts)
        return self._known[key][:frames]


def _response(paths: Paths) -> Tensor:
    """`[frames, antennas, slots, subcarriers]`, at each slot's middle sample."""
    grid, middle, runs = paths.grid, paths.grid.delay_bins // 2, (-1, paths.rays)
    if grid.doppler_rolloff:
        turns = grid.doppler_ramp(paths.doppler)[..., middle]
    else:
        turns = grid.slot_ramp(paths.doppler) * grid.sample_ramp(paths.doppler)[..., middle, None]
    by_run = paths.weights.unflatten(1, runs).mT @ turns.unflatten(1, runs)
    return (by_run.flatten(2).mT @ grid.delay_ramp(paths.shared_delays)).unflatten(1, (paths.weights.shape[2], -1))
