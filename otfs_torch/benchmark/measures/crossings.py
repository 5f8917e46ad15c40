"""The SNR at which a curve reaches a target error rate, and how far its frames support that."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from otfs_torch.benchmark.measures.rows import Row

_UNSEEN_ERRORS = 3  # the 95% limit on a count of 0


class Crossing(NamedTuple):
    """Where a curve falls below a target for good: at `snr_db`, or where the sweep only shows a `limit`."""

    snr_db: float | None
    limit: str | None = None


def crossing(rows: Sequence[Row], rate: str, target: float, level: str = "snr_db") -> Crossing:
    """Interpolates the logarithm of the column `rate` between two points with errors.

    Else it gives a limit, which is only ever one that the points' intervals bear out.
    """
    rows = sorted(rows, key=lambda row: row[level])
    above = [index for index, row in enumerate(rows) if row[rate] > target]
    after = rows[above[-1] + 1 :] if above else rows
    if above and after and after[0][rate]:
        return Crossing(highest_crossing(rows, rate, target, level))
    low, high = crossing_interval(rows, rate, target, level)
    if not after:
        return Crossing(None, f"above {low:.4g}" if low > -math.inf else "undecided")
    if high < math.inf:
        return Crossing(None, f"below {high:.4g}")
    return Crossing(None, "undecided" if after[0][rate] else f"no errors at {after[0][level]:g}")


def crossing_interval(rows: Sequence[Row], rate: str, target: float, level: str = "snr_db") -> tuple[float, float]:
    """Where the lower and the upper ends of the points' 95% intervals cross. It is infinite past the sweep's ends."""
    rows = sorted(rows, key=lambda row: row[level])
    levels, lows, highs = ([row[name] for row in rows] for name in (level, f"{rate}_low", f"{rate}_high"))
    low, high = -math.inf, math.inf
    surely_above = [index for index, end in enumerate(lows) if end > target]
    start = surely_above[-1] + 1 if surely_above else 0
    if surely_above:
        measured = start < len(rows) and lows[start]
        low = _interpolated(levels, lows, start, target) if measured else levels[start - 1]
    # A later point may have the wider interval, for having seen no errors. It does not undo an earlier one's.
    start = max([start, *(index + 1 for index, row in enumerate(rows) if row[rate] > target)])
    if surely_below := [index for index in range(start, len(rows)) if highs[index] <= target]:
        high = _interpolated(levels, highs, surely_below[0], target) if surely_below[0] else levels[0]
    return low, high


def highest_crossing(rows: Sequence[Row], rate: str, target: float, level: str = "snr_db") -> float:
    """The best guess at a crossing, with a point that saw no errors taken at three. Infinite if none gets there."""
    rows = sorted(rows, key=lambda row: row[level])
    last_above = max((index for index, row in enumerate(rows) if row[rate] > target), default=-1)
    if last_above in (-1, len(rows) - 1):
        return rows[0][level] if last_above < 0 else math.inf
    rates = [rate_or_limit(row, rate) for row in rows]
    rates[last_above + 1] = min(rates[last_above + 1], target)
    return _interpolated([row[level] for row in rows], rates, last_above + 1, target)


def rate_or_limit(row: Row, rate: str) -> float:
    """Without errors, the limit if they come one by one. `ber_high` allows for whole lost frames too."""
    return row[rate] or _UNSEEN_ERRORS / row["bits" if rate == "ber" else "frames"]


def _interpolated(levels: Sequence[float], rates: Sequence[float], after: int, target: float) -> float:
    """Between the point `after` and the one before it."""
    share = math.log(rates[after - 1] / target) / math.log(rates[after - 1] / rates[after])
    return levels[after - 1] + share * (levels[after] - levels[after - 1])
