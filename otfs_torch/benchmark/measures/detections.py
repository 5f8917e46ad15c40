"""Scoring a sensor: each frame's terms, and what a point's sums of them say."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from otfs_torch.benchmark.measures import intervals
from otfs_torch.benchmark.measures.cramer_rao import cramer_rao
from otfs_torch.benchmark.measures.intervals import Interval
from otfs_torch.benchmark.measures.tally import Tally
from otfs_torch.channel.scenario import Scenario
from otfs_torch.link.batches import Frames
from otfs_torch.sensing.targets import Targets, match


def detection_terms(found: Targets, frames: Frames, scenario: Scenario) -> dict[str, Tensor]:
    """Errors and bounds are squares, in metres, metres a second and degrees, summed over the targets that were found.

    A bound is that of all the frame's targets together, at σ² = 1.
    """
    truth, site = Targets.of_paths(frames.paths), scenario.site
    hit, index = match(found, truth)
    bound = cramer_rao(frames.paths, frames.sent, angles=truth.angle_deg is not None)
    axes = {
        "range": (found.delay, truth.delay, bound.delay, site.metres_per_bin),
        "speed": (found.doppler, truth.doppler, bound.doppler, site.mps_per_bin),
    }
    if found.angle_deg is not None and truth.angle_deg is not None:
        in_degrees = bound.sine * (math.degrees(1) / truth.angle_deg.double().deg2rad().cos()).square()
        axes["angle"] = found.angle_deg, truth.angle_deg, in_degrees, 1.0
    false = (found.present.sum(1) - hit.sum(1)).double()
    terms = {"targets": truth.present.sum(1), "found": hit.sum(1), "false": false, "squared false": false.square()}
    terms["missed"] = terms["targets"] - terms["found"]
    for name, (own, true, least, unit) in axes.items():
        errors = ((own.gather(1, index) - true).double() * unit).square() * hit
        terms |= {f"{name} error": errors.sum(1), f"squared {name} error": errors.square().sum(1)}
        terms[f"{name} bound"] = torch.where(hit, least, 0).sum(1) * unit**2
    return terms


class Detections(NamedTuple):
    """A point's counts. All that they give is `None` where no sensor has counted."""

    tally: Tally
    snr_db: float | None

    def total(self, term: str) -> float:
        """The sum of a term over all frames."""
        return self.tally.others.get(term, (0.0,))[0]

    @property
    def pd(self) -> Interval:
        """The share of the targets that were found."""
        found, targets = self.total("found"), int(self.total("targets"))
        if not targets:
            return Interval()
        return Interval(found / targets, *intervals.rate_interval(found, targets))

    @property
    def false_alarms(self) -> Interval:
        """In a frame, on average."""
        if "false" not in self.tally.others:
            return Interval()
        frames, total = int(self.tally.frames), self.total("false")
        return Interval(total / frames, *intervals.count_interval(frames, total, self.total("squared false")))

    def rmse(self, axis: str) -> Interval:
        """Of "range", "speed" or "angle"."""
        found, total = int(self.total("found")), self.total(f"{axis} error")
        if not (found and f"{axis} error" in self.tally.others):
            return Interval()
        margin_db = intervals.margin_db(found, total, self.total(f"squared {axis} error") - total**2 / found)
        shifts_db: Sequence[float] = [0] if margin_db is None else [0, -margin_db, margin_db]
        return Interval(*(math.sqrt(total / found) * 10 ** (shift / 20) for shift in shifts_db))

    def crb(self, axis: str) -> float | None:
        """The root of the mean bound of those same targets."""
        found, total = self.total("found"), self.total(f"{axis} bound")
        return math.sqrt(total / found * 10 ** (-self.snr_db / 10)) if total and self.snr_db is not None else None

    def is_tight(self, tolerance: float) -> bool:
        """Whether Pd is known to a quarter of the tolerance, and the RMSE to half of it where most targets are found.

        Without targets, the false alarms must be known to that share of their rate.
        """
        if self.pd.value is None:
            return self.false_alarms.half_width <= tolerance * (self.false_alarms.value or 0)
        errors = self.rmse("range")
        is_known = self.pd.value < 0.5 or errors.half_width <= tolerance / 2 * (errors.value or 0)
        return self.pd.half_width <= tolerance / 4 and is_known
