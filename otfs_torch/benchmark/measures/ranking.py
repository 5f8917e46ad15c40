"""A method's gap to the reference on one task, with an interval from the frames that both saw."""

import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

from scipy import special

from otfs_torch.benchmark.measures.crossings import crossing
from otfs_torch.benchmark.measures.rows import Row
from otfs_torch.benchmark.measures.tally import FOLDS, Tally

Curve = Sequence[tuple[Row, Tally]]


class Gap(NamedTuple):
    """The SNR that a method needs, and its gap with half its 95% interval, all in dB. Else the `limit` says why not."""

    snr_db: float | None
    limit: str | None
    gap_db: float | None = None
    margin_db: float | None = None


def gap_between(curve: Curve, reference: Curve, target: float) -> Gap:
    """The interval is the jackknife's: each fold of frames is left out of both curves in turn."""
    rate = next(name for name in ("miss", "bler", "ber") if curve[0][0].get(name) is not None)
    own, ideal = (crossing([row for row, _ in counted], rate, target) for counted in (curve, reference))
    if own.snr_db is None or ideal.snr_db is None:
        return Gap(*own)
    gaps = []
    for fold in range(FOLDS):
        first, second = (crossing(_without(fold, counted, rate), rate, target).snr_db for counted in (curve, reference))
        gaps.append(math.inf if first is None or second is None else first - second)
    spread = statistics.pstdev(gaps) * math.sqrt(FOLDS - 1) if max(gaps) < math.inf else None
    margin = None if spread is None else spread * float(special.stdtrit(FOLDS - 1, 0.975))
    return Gap(own.snr_db, None, own.snr_db - ideal.snr_db, margin)


def _without(fold: int, counted: Curve, rate: str) -> list[Row]:
    rows = []
    for row, tally in counted:
        errors, frames = sum(tally.folds), row["frames"]
        kept = (1 - tally.folds[fold] / errors) / (1 - len(range(fold, frames, FOLDS)) / frames) if errors else 0
        rows.append(row | {rate: row[rate] * kept})
    return rows
