"""Counting frames, on every core of every process.

A point is cut into batches by their frames' indices, and their sums are added in that order. The stopping rule looks
at fixed frame counts. So no row depends on who counted which batch.
"""

import math
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import torch

from otfs_torch.benchmark.counting.auto_pdr import CONFIRMING, TUNING_FRAMES, best_pdr, errs_clearly_less
from otfs_torch.benchmark.counting.link_adaptation import (
    FIRST_FRAMES,
    SURVEYED_FRAMES,
    Trial,
    best_scheme,
)
from otfs_torch.benchmark.counting.row_warnings import Twin, twin_of
from otfs_torch.benchmark.counting.workers import Mapper, usable_cores, workers
from otfs_torch.benchmark.measures import intervals
from otfs_torch.benchmark.measures.detections import Detections
from otfs_torch.benchmark.measures.flops import decided
from otfs_torch.benchmark.measures.information import Limits
from otfs_torch.benchmark.measures.rows import Row
from otfs_torch.benchmark.measures.tally import LOOKS, Tally
from otfs_torch.benchmark.measures.terms import score
from otfs_torch.benchmark.planning.compared_methods import users_modules
from otfs_torch.benchmark.planning.plan import Point
from otfs_torch.benchmark.planning.schemes import Scheme
from otfs_torch.channel.models.user import UserChannel
from otfs_torch.link.assumptions import AssumptionWarning
from otfs_torch.link.catalogue.presets import AUTO
from otfs_torch.link.link import refuse_broken
from otfs_torch.link.memory import Batching, Shrinking, plan_run
from otfs_torch.phy.coding import UnfitCode
from otfs_torch.runtime.machine import one_thread

_BATCHES_A_CORE = 16  # between two saves
_TWIN_BATCH = 16
_HIGHER_SCHEMES = 1.25  # times the bits
_FEW_DELIVERED = 0.5  # a share of blocks under which the throughput is too low to need precision


class Job(NamedTuple):
    """Frames of point `index`, with the `scheme` and at `pdr_db` where those are chosen.

    With a `twin` they are received as that says. `tuning` frames are ones that no row counts.
    """

    index: int  # type: ignore[assignment]
    frames: range
    pdr_db: float | None = None
    twin: Twin | None = None
    tuning: bool = False
    scheme: Scheme | None = None


def count_batch(point: Point, seed: int | str, frames: range) -> Tally:
    """Simulate these frames, receive them and count."""
    link = point.link
    if users_modules(link):
        torch.manual_seed(point.experiment.seed + frames.start)  # a user's class may draw from the global generator
    with torch.no_grad():
        batch = link.simulate(len(frames), point.snr_db, seed, frames.start)
        began = _clock(batch.bits.device)
        decided(result := link.respond(batch))
        seconds = _clock(batch.bits.device) - began
        return score(link, result, batch, frames.start, point.metrics) + Tally(seconds=seconds)


def is_tight(point: Point, tally: Tally) -> bool:
    """Whether the BER's interval, and on a coded link the BLER's too, is within the tolerance.

    Under link adaptation only the throughput counts, and a quarter of the tolerance.
    """
    frames, bits = int(tally.frames), point.link.transmitter.bits_per_frame
    if point.experiment.sense:
        return Detections(tally, point.snr_db).is_tight(point.experiment.tolerance)
    if point.choices:
        low, high = intervals.rate_interval(tally.block_errors, frames)
        return (high - low) / 2 <= point.experiment.tolerance / 4 * max(1 - tally.block_errors / frames, _FEW_DELIVERED)
    rates = [(tally.bit_errors / (frames * bits), tally.ber_interval(bits))]
    if point.link.code:
        rates.append((tally.block_errors / frames, intervals.rate_interval(tally.block_errors, frames)))
    return all((high - low) / 2 <= point.experiment.tolerance * rate for rate, (low, high) in rates)


def is_done(point: Point, tally: Tally) -> bool:
    """Whether a finished point's counts already give what `point` asks for."""
    asked = point.experiment
    return tally.frames >= (asked.frames or asked.max_frames) or (asked.frames is None and is_tight(point, tally))


class Runner:
    """Shares batches among the team's processes, and on a CPU among each process's cores."""

    def __init__(self, team: Any, points: Sequence[Point], mapper: Mapper, sizes: list[int], cores: int) -> None:
        """See `running`."""
        self.team, self.points, self._map, self._sizes = team, list(points), mapper, sizes
        self._before_trial: Callable[[], None] = lambda: None
        self._batches_a_round = _BATCHES_A_CORE * team.world_size * team.broadcast(cores)

    def choose(self, index: int, report: Callable[[], None] = lambda: None, row: Row | None = None) -> Point:
        """Point `index`, which from now on has the best of what is left open: its scheme, and its PDR.

        It calls `report` before each trial. An adapted point keeps what was chosen for a stored `row`.
        """
        self._before_trial, point = report, self.points[index]
        if point.choices and row:
            self.points[index] = point.as_in(row)
            return self.points[index]
        if point.choices:
            point = self._best_scheme(index, point.choices.all, 0.0)
        if point.pdr_from == AUTO:
            default_db = point.link.transmitter.pdr_db or 0.0
            stronger_db = self._best_pdr(index, point, default_db) - default_db
            if point.choices and point.scheme and stronger_db:  # a better PDR may carry a higher scheme
                least = point.scheme.efficiency
                higher = [x for x in point.choices.all if least <= x.efficiency <= _HIGHER_SCHEMES * least]
                point = self._best_scheme(index, higher, stronger_db)
            point = point.at_pdr((point.link.transmitter.pdr_db or 0.0) + stronger_db)
        self.points[index] = point
        return point

    def _best_pdr(self, index: int, point: Point, default_db: float) -> float:
        count = _tuning_frames(point)
        first, fresh = range(count), range(count, (1 + CONFIRMING) * count)

        @cache
        def tried(frames: range, pdr_db: float) -> Tally:
            return self._tune(Job(index, frames, pdr_db, scheme=point.scheme))

        def errors(frames: range, pdr_db: float) -> tuple[float, float]:
            return tried(frames, pdr_db).block_errors, tried(frames, pdr_db).bit_errors

        return best_pdr(
            partial(errors, first),
            default_db,
            lambda new_db, old_db: errs_clearly_less(tried(first, new_db), tried(first, old_db)),
            partial(errors, fresh),
        )

    def _best_scheme(self, index: int, schemes: list[Scheme], stronger_db: float) -> Point:
        point, counted = self.points[index], defaultdict[Scheme, Tally](Tally)
        assert point.choices
        limits, ranks = Limits(_tuning_seed(point)), {scheme.rank for scheme in schemes}
        information = self.team.broadcast(
            {x: limits.each_frame(point.link, point.snr_db, SURVEYED_FRAMES, point.choices.at_rank(x)) for x in ranks}
        )

        def run(scheme: Scheme, frames: int) -> Trial | None:
            try:
                link = point.at_scheme(scheme).link
            except UnfitCode:
                warnings.warn(
                    "--adapt leaves out the schemes that the LDPC code cannot build on this frame", stacklevel=1
                )
                return None
            pdr_db = (link.transmitter.pdr_db or 0.0) + stronger_db if stronger_db else None
            counted[scheme] += self._tune(Job(index, range(int(counted[scheme].frames), frames), pdr_db, scheme=scheme))
            return Trial(link.bits_per_sample, counted[scheme].block_errors)

        most = point.experiment.frames or point.experiment.max_frames  # the choice need be no finer than the count
        return point.at_scheme(best_scheme(schemes, run, information, most))

    def _tune(self, job: Job) -> Tally:
        self._before_trial()
        size = min(self._sizes[job.index], max(len(job.frames) // 4, _TWIN_BATCH))
        return sum(self._share(job._replace(tuning=True), size), Tally())

    def count(self, index: int, tally: Tally, report: Callable[[Tally], None]) -> Tally:
        """Go on from `tally` until point `index` is done, and `report` the sums after each round."""
        point, size = self.points[index], self._sizes[index]
        for look in _looks(point):
            while tally.frames < look:
                ahead = range(int(tally.frames), look)[: size * self._batches_a_round]
                tally = sum(self._share(self._job(index, ahead), size), tally)
                refuse_broken(point.link.name, tally.broken_frames)
                report(tally)
            if tally.frames == look and is_tight(point, tally):
                break
        return tally

    def twin_errors(self, index: int, twin: Twin, frames: range) -> float:
        """The bit errors of point `index` in these frames with the true channel."""
        size = min(self._sizes[index], max(len(frames) // 2, _TWIN_BATCH))
        return sum(tally.bit_errors for tally in self._share(self._job(index, frames)._replace(twin=twin), size))

    def _job(self, index: int, frames: range) -> Job:
        point = self.points[index]
        return Job(
            index, frames, point.link.transmitter.pdr_db if point.pdr_from == AUTO else None, scheme=point.scheme
        )

    def _share(self, whole: Job, size: int) -> list[Tally]:
        """Each process takes as many batches, which are made smaller where one would else go without."""
        processes, rank, frames = self.team.world_size, self.team.global_rank, whole.frames
        if processes > 1:
            size = math.ceil(len(frames) / (processes * math.ceil(len(frames) / (size * processes))))
        jobs = [whole._replace(frames=frames[at : at + size]) for at in range(0, len(frames), size)]
        counted = self._map(jobs[rank::processes])
        if processes == 1:
            return counted
        by_rank: list[Any] = [None] * processes
        torch.distributed.all_gather_object(by_rank, counted)
        return [by_rank[index % processes][index // processes] for index in range(len(jobs))]


@contextmanager
def running(team: Any, points: Sequence[Point]) -> Iterator[Runner]:
    """Move the links to the device, try each on one frame to size its batches, and start the workers."""
    cores = getattr(team, "forks", None) or (usable_cores() if team.device.type == "cpu" else 1)

    shrinking: dict[object, Shrinking] = defaultdict(Shrinking)

    def work(job: Job) -> Tally:
        point = points[job.index] if job.scheme is None else points[job.index].at_scheme(job.scheme)
        point = point if job.pdr_db is None else point.at_pdr(job.pdr_db)
        point = replace(point, metrics=()) if job.tuning or job.twin else point
        point, seed = point if job.twin is None else twin_of(point, job.twin), point.experiment.seed
        count = partial(count_batch, point, _tuning_seed(point) if job.tuning else seed)
        users_code = point.metrics or users_modules(point.link) or isinstance(point.link.scenario.channel, UserChannel)
        # It saves a tenth of each call's cost. A user's class may need gradients inside.
        with torch.inference_mode(not users_code):
            return sum(shrinking[point.entrant, point.title](count, job.frames), Tally())

    def try_out(point: Point, frames: range) -> None:
        tally = sum(Shrinking()(partial(count_batch, point, point.experiment.seed), frames), Tally())
        refuse_broken(point.link.name, tally.broken_frames)

    # The rows carry the assumptions that fail, so the workers need not each say them.
    with one_thread(), warnings.catch_warnings(action="ignore", category=AssumptionWarning):
        tried: dict[object, Batching] = {}
        sizes = []
        for point in points:
            link = point.link.to(team.device).eval()
            link.warn_outside_training(point.snr_db)  # here, and not once in each worker
            key = point.entrant, point.title, link.transmitter.qam.order, bool(point.choices)
            if key not in tried:
                largest = _largest(point)
                asked = point.experiment
                tried[key] = plan_run(partial(try_out, largest), asked.frames or 0, team.device, asked.memory_gb)
            sizes.append(tried[key].frames)
        cores = min([cores, *(batching.at_once for batching in tried.values())]) if points else 1
        with workers(work, cores) as mapper:
            yield Runner(team, points, mapper, sizes, cores)


def _largest(point: Point) -> Point:
    """With the scheme that takes the most memory."""
    for scheme in (
        sorted(point.choices.all, key=lambda x: (-x.rank, -x.qam, abs(x.rate - 0.5))) if point.choices else ()
    ):
        with suppress(UnfitCode):
            return point.at_scheme(scheme)
    return point


def _tuning_frames(point: Point) -> int:
    """Where a choice is made for each of many schemes or methods, it need be no finer than the count."""
    counted = point.experiment.frames or TUNING_FRAMES
    if point.experiment.suite:
        return min(TUNING_FRAMES, counted // 2)
    return min(TUNING_FRAMES, max(counted, FIRST_FRAMES)) if point.choices else TUNING_FRAMES


def _tuning_seed(point: Point) -> str:
    return f"tuning/{point.experiment.seed}"


def _looks(point: Point) -> Iterator[int]:
    """The frame counts at which a point may stop."""
    asked = point.experiment
    if asked.frames is None:
        yield from (look for look in LOOKS if look < asked.max_frames)
    yield asked.frames or asked.max_frames


def _clock(device: torch.device) -> float:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()
