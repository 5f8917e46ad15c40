"""What depends on a link's transmitter alone: its Cramér–Rao bound, its PAPR's distribution, and its emissions."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from otfs_torch.benchmark.measures.cramer_rao import cramer_rao
from otfs_torch.benchmark.measures.emissions import Emissions, emissions
from otfs_torch.link.link import Link
from otfs_torch.phy.draws import Draws
from otfs_torch.phy.hardware import OVERSAMPLING
from otfs_torch.phy.papr import papr

_BOUND_SAMPLES = 2**21
_PEAK_SAMPLES = 2**21
_SAMPLES_AT_ONCE = 2**18
_MOST_GAINS = 256


class MeanBound(NamedTuple):
    """Means over frames at σ² = 1. Delay and Doppler are summed over paths, each weighed by its power."""

    channel: float
    delay: float
    doppler: float


class References:
    """Worked out once for each transmitter, on the first of the run's own frames."""

    def __init__(self, seed: int) -> None:
        self.seed = seed
        self._bounds: dict[tuple[object, ...], MeanBound] = {}
        self._emissions: dict[tuple[object, ...], Emissions] = {}

    def emissions(self, link: Link) -> Emissions:
        """Behind the sender's stages."""
        if not link.scenario.stages.sender:
            return Emissions()
        if (key := transmitter_key(link)) not in self._emissions:
            self._emissions[key] = emissions(link, self.seed)
        return self._emissions[key]

    @torch.no_grad()
    def bound(self, link: Link, frames: int) -> MeanBound | None:
        """`None` on a dense channel, whose rays no estimator resolves, and with several streams."""
        scenario = link.scenario
        plane_waves = scenario.channel.has_angles
        too_many = not plane_waves and scenario.channel.size * scenario.antennas > _MOST_GAINS
        if scenario.grid.streams > 1 or scenario.channel.dense or too_many:
            return None
        size = scenario.grid.size * max(scenario.channel.size, scenario.antennas // 8)
        frames = min(frames, max(1, _BOUND_SAMPLES // size))
        key = (*transmitter_key(link), frames)
        if key not in self._bounds:
            total = torch.zeros(3, dtype=torch.float64)
            for part in _parts(frames, size):
                batch = link.simulate(len(part), torch.zeros(()), self.seed, part.start)
                unknown_angles = scenario.antennas > 1 and (scenario.doa == "estimated" or scenario.angle_error_deg > 0)
                shifts = "doppler" if scenario.whole_bins == "delay" else not scenario.whole_bins
                bound = cramer_rao(batch.paths, batch.sent, shifts, unknown_angles and plane_waves, plane_waves)
                sums = [bound.channel, bound.delay * batch.paths.power, bound.doppler * batch.paths.power]
                total += torch.stack([terms.sum() for terms in sums]).cpu()
            self._bounds[key] = MeanBound(*(total / frames).tolist())
        return self._bounds[key]

    @torch.no_grad()
    def peaks_db(self, link: Link) -> Tensor:
        """`[frames]`: the PAPR of random frames as an amplifier sees it, oversampled."""
        sender, grid = link.transmitter, link.scenario.grid
        peaks = []
        samples = grid.streams * grid.size
        for part in _parts(max(100, _PEAK_SAMPLES // samples), samples * OVERSAMPLING):
            bits = Draws(self.seed, len(part), part.start, sender.pilot.device).bits("bits", sender.bits_per_frame)
            peaks.append(papr(sender(bits), grid, OVERSAMPLING).flatten())
        return 10 * torch.cat(peaks).log10().cpu()


def transmitter_key(link: Link) -> tuple[object, ...]:
    """Equal for links that send the same frames."""
    sender = link.transmitter
    with torch.no_grad():
        frame = sender(Draws(0, 1, device=sender.pilot.device, on_cpu=True).bits("bits", sender.bits_per_frame))
    return repr(link.scenario), sender.qam.order, sender.data_bins, hash(frame.cpu().numpy().tobytes())


def _parts(frames: int, samples: int) -> Iterator[range]:
    step = max(1, _SAMPLES_AT_ONCE // samples)
    return (range(frames)[at : at + step] for at in range(0, frames, step))
