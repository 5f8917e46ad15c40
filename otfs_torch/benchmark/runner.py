"""Counting frames, on every core of every process.

A point is cut into batches that are fixed by their frames' indices, and their sums are added in that
order. The stopping rule looks at fixed frame counts. So no row depends on who counted which batch.
"""

import itertools
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import torch
from lightning.fabric import Fabric

from otfs_torch.benchmark import intervals
from otfs_torch.benchmark.experiment import Experiment
from otfs_torch.benchmark.plan import Point
from otfs_torch.benchmark.tally import TALLY_FIELDS, Tally, bit_terms, channel_terms, payload_terms
from otfs_torch.link.link import broken_frames, refuse_broken
from otfs_torch.link.memory import MAX_CPU_BATCH, Batching, plan_batches
from otfs_torch.phy.papr import papr

_FIRST_LOOK = 2 * MAX_CPU_BATCH
_BATCHES_A_ROUND = 16


def count_batch(point: Point, seed: int, frames: range) -> Tally:
    """Simulate these frames, receive them and count."""
    link = point.link
    if not point.entrant.built_in:
        torch.manual_seed(seed + frames.start)  # a user's estimator may draw from the global generator
    with torch.no_grad():
        batch = link.simulate(len(frames), point.snr_db, seed, frames.start)
        began = _clock(batch.bits.device)
        result = link.receive(batch.observation, None if link.estimator else batch.paths)
        terms = bit_terms(result.bits, batch.bits)
        seconds = _clock(batch.bits.device) - began
        if link.estimator:
            terms |= channel_terms(result.paths, batch.paths, separate=not link.scenario.channel.dense)
        if result.payload is not None and batch.payload is not None:
            terms |= payload_terms(result.payload, batch.payload)
        peaks = papr(batch.sent, link.scenario.grid).double()
        terms |= {"papr": peaks, "squared_papr": peaks.square(), "broken_frames": broken_frames(result.paths)}
    return Tally.of(**terms) + Tally(seconds=seconds)


def is_tight(point: Point, tally: Tally, tolerance: float) -> bool:
    """Whether the BER's interval, and on a coded link the BLER's too, is within the tolerance."""
    frames, bits = int(tally.frames), point.link.transmitter.bits_per_frame
    rates = [(tally.bit_errors / (frames * bits), tally.ber_interval(bits))]
    if point.link.code:
        rates.append((tally.block_errors / frames, intervals.rate_interval(tally.block_errors, frames)))
    return all((high - low) / 2 <= tolerance * rate for rate, (low, high) in rates)


class Runner:
    """Shares batches among Fabric's processes, and on a CPU among each process's cores."""

    def __init__(self, fabric: Fabric, experiment: Experiment, cores: int) -> None:
        self.fabric, self.experiment, self.cores = fabric, experiment, cores
        self._batching: dict[tuple[object, ...], Batching] = {}

    def prepare(self, point: Point) -> Batching:
        """Move the point's link to the device, and try it on one frame to size its batches."""
        link, key = (
            point.link.to(self.fabric.device),
            (point.entrant, point.link.scenario.name, point.link.transmitter.qam.order),
        )
        if key not in self._batching:

            def one_frame() -> None:
                refuse_broken(link.name, count_batch(point, self.experiment.seed, range(1)).broken_frames)

            self._batching[key] = plan_batches(one_frame, self.fabric.device, self.experiment.memory_gb)
        return self._batching[key]

    def count(self, point: Point, tally: Tally, report: Callable[[Tally], None]) -> Tally:
        """Go on from `tally` until the point is done, and `report` the sums after each round."""
        batching = self.prepare(point)
        parallel = point.entrant.built_in and self.fabric.device.type == "cpu"
        threads = min(self.cores, batching.at_once) if parallel else 1
        most = batching.frames * _BATCHES_A_ROUND * self.fabric.world_size * self._agreed(threads)
        with ThreadPoolExecutor(threads, initializer=torch.set_num_threads, initargs=(1,)) as pool:
            for look in self._looks():
                while tally.frames < look:
                    ahead = range(int(tally.frames), min(look, int(tally.frames) + most))
                    batches = [ahead[at : at + batching.frames] for at in range(0, len(ahead), batching.frames)]
                    work = partial(count_batch, point, self.experiment.seed)
                    mine = batches[self.fabric.global_rank :: self.fabric.world_size]
                    counted = list(pool.map(work, mine) if threads > 1 else map(work, mine))
                    tally = sum(self._from_all_processes(counted, len(batches)), tally)
                    refuse_broken(point.link.name, tally.broken_frames)
                    report(tally)
                if tally.frames == look and is_tight(point, tally, self.experiment.tolerance):
                    break
        return tally

    def _looks(self) -> Iterator[int]:
        """The frame counts at which a point may stop: 256, 512, 768, 1024, 1536, 2048, 3072, and so on."""
        if self.experiment.frames is None:
            growing = (_FIRST_LOOK * factor * 2**octave for octave in itertools.count() for factor in (2, 3))
            looks = itertools.chain([_FIRST_LOOK], growing)
            yield from itertools.takewhile(lambda look: look < self.experiment.max_frames, looks)
        yield self.experiment.frames or self.experiment.max_frames

    def _agreed(self, threads: int) -> int:
        """One number for all processes, whose machines may differ in cores."""
        return self.fabric.broadcast(threads)

    def _from_all_processes(self, counted: list[Tally], batches: int) -> list[Tally]:
        if self.fabric.world_size == 1:
            return counted
        table = torch.zeros(batches, TALLY_FIELDS, dtype=torch.float64, device=self.fabric.device)
        for row, tally in zip(table[self.fabric.global_rank :: self.fabric.world_size], counted, strict=True):
            row.copy_(torch.tensor(list(vars(tally).values()), dtype=torch.float64))
        torch.distributed.all_reduce(table)
        return [Tally(*row) for row in table.tolist()]


@contextmanager
def one_thread_an_operation() -> Iterator[int]:
    """Yield the cores that torch would use. A batch a core is faster, and rounds alike on any machine."""
    cores = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield cores
    finally:
        torch.set_num_threads(cores)


def _clock(device: torch.device) -> float:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()
