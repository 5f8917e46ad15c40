"""Counting frames, on every core of every process.

A point is cut into batches that are fixed by their frames' indices, and their sums are added in that
order. The stopping rule looks at fixed frame counts. So no row depends on who counted which batch.
"""

import itertools
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import torch
from lightning.fabric import Fabric

from otfs_torch.evaluation.plan import Plan, Point
from otfs_torch.evaluation.workers import Mapper, one_thread, usable_cores, workers
from otfs_torch.link.link import broken_frames, refuse_broken
from otfs_torch.link.memory import MAX_CPU_BATCH, Batching, plan_batches
from otfs_torch.metrics import intervals
from otfs_torch.metrics.tally import TALLY_FIELDS, Tally, bit_terms, channel_terms, payload_terms
from otfs_torch.phy.papr import papr

_FIRST_LOOK = MAX_CPU_BATCH
_BATCHES_A_CORE = 16  # between two saves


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

    def __init__(self, fabric: Fabric, plan: Plan, mapper: Mapper, sizes: list[int], cores: int) -> None:
        """See `running`."""
        self.fabric, self.plan, self.experiment = fabric, plan, plan.experiment
        self._map, self._sizes = mapper, sizes
        self._batches_a_round = _BATCHES_A_CORE * fabric.world_size * fabric.broadcast(cores)

    def count(self, index: int, tally: Tally, report: Callable[[Tally], None]) -> Tally:
        """Go on from `tally` until point `index` is done, and `report` the sums after each round."""
        point, size = self.plan.points[index], self._sizes[index]
        for look in self._looks():
            while tally.frames < look:
                ahead = range(int(tally.frames), look)[: size * self._batches_a_round]
                jobs = [(index, ahead[at : at + size]) for at in range(0, len(ahead), size)]
                counted = self._map(jobs[self.fabric.global_rank :: self.fabric.world_size])
                tally = sum(self._from_all_processes(counted, len(jobs)), tally)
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

    def _from_all_processes(self, counted: list[Tally], batches: int) -> list[Tally]:
        if self.fabric.world_size == 1:
            return counted
        table = torch.zeros(batches, TALLY_FIELDS, dtype=torch.float64, device=self.fabric.device)
        for row, tally in zip(table[self.fabric.global_rank :: self.fabric.world_size], counted, strict=True):
            row.copy_(torch.tensor(list(vars(tally).values()), dtype=torch.float64))
        torch.distributed.all_reduce(table)
        return [Tally(*row) for row in table.tolist()]


@contextmanager
def running(fabric: Fabric, plan: Plan) -> Iterator[Runner]:
    """Move the links to the device, try each on one frame to size its batches, and start the workers."""
    seed, cores = plan.experiment.seed, usable_cores() if fabric.device.type == "cpu" else 1

    def work(job: tuple[int, range]) -> Tally:
        return count_batch(plan.points[job[0]], seed, job[1])

    def one_frame(point: Point) -> None:
        refuse_broken(point.link.name, count_batch(point, seed, range(1)).broken_frames)

    with one_thread():
        tried: dict[object, Batching] = {}
        sizes = []
        for point in plan.points:
            link = point.link.to(fabric.device)
            link.warn_outside_training(point.snr_db)  # here, and not once in each worker
            key = point.entrant, link.scenario.name, link.transmitter.qam.order
            if key not in tried:
                tried[key] = plan_batches(partial(one_frame, point), fabric.device, plan.experiment.memory_gb)
            sizes.append(tried[key].frames)
        cores = min(cores, *(batching.at_once for batching in tried.values()))
        with workers(work, cores) as mapper:
            yield Runner(fabric, plan, mapper, sizes, cores)


def _clock(device: torch.device) -> float:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()
