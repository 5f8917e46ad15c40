"""The SNR that each method needs for a target error rate, and what else it costs."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from otfs_torch.metrics.rows import Row, pilot_setting

_UNSEEN_ERRORS = 3  # the 95% limit on a count of 0


class Crossing(NamedTuple):
    """Where a curve falls below a target for good: at `snr_db`, or where the sweep only shows a `limit`."""

    snr_db: float | None
    limit: str | None = None


def crossing(rows: Sequence[Row], rate: str, target: float, level: str = "snr_db") -> Crossing:
    """Interpolates the logarithm of the column `rate`. Toward a point without errors, that gives only a limit."""
    rows, at_most = sorted(rows, key=lambda row: row[level]), highest_crossing(rows, rate, target, level)
    above = [row for row in rows if row[rate] > target]
    if at_most == math.inf:
        return Crossing(None, f"above {rows[-1][level]:g}")
    after = rows[rows.index(above[-1]) + 1 if above else 0]
    if above and after[rate]:
        return Crossing(at_most)
    shown = after[rate] or _upper_limit(after, rate) <= target
    return Crossing(None, f"below {at_most:.4g}" if shown else f"no errors at {after[level]:g}")


def highest_crossing(rows: Sequence[Row], rate: str, target: float, level: str = "snr_db") -> float:
    """What a curve ranks by: its crossing, with a point that saw no errors taken at its upper limit."""
    rows = sorted(rows, key=lambda row: row[level])
    last_above = max((index for index, row in enumerate(rows) if row[rate] > target), default=-1)
    if last_above in (-1, len(rows) - 1):
        return rows[0][level] if last_above < 0 else math.inf
    before, after = rows[last_above : last_above + 2]
    reached = min(after[rate] or _upper_limit(after, rate), target)
    share = math.log(before[rate] / target) / math.log(before[rate] / reached)
    return before[level] + share * (after[level] - before[level])


def _upper_limit(row: Row, rate: str) -> float:
    """Of a rate that saw no errors, if they come one by one. `ber_high` allows for whole lost frames too."""
    return _UNSEEN_ERRORS / row["bits" if rate == "ber" else "frames"]


def leaderboard(
    rows: Sequence[Row],
    costs: Sequence[tuple[int, float]],
    target_ber: float,
    keys: Sequence[str] = (),
    level: str = "snr_db",
) -> list[Row]:
    """A line for each curve, best first. `costs` gives each row's parameters and receiver seconds.

    Methods compete within one scenario, one value of each of the `keys` that were set, and one QAM order.
    A line's `snr_db` is the data's own where that is the `level`, since a strong pilot would else count against it.
    """
    setting = ("scenario", *keys, "qam")

    def contest(row: Row) -> tuple[object, ...]:
        return tuple(row[key] for key in setting)

    curves: dict[tuple[object, ...], list[int]] = defaultdict(list)
    for index, row in enumerate(rows):
        curves[*contest(row), row["method"], pilot_setting(row)].append(index)
    lines, order, level = [], {}, level if level == "data_snr_db" else "snr_db"
    for indices in curves.values():
        points = [rows[index] for index in indices]
        needed = crossing(points, "ber", target_ber, level)
        line = {key: points[0][key] for key in (*setting, "method", "pdr_db")}
        line |= {"target_ber": target_ber, "snr_db": needed.snr_db, "limit": needed.limit, "gap_db": None}
        line |= {"papr_db": max(points, key=lambda row: row["frames"])["papr_db"], "parameters": costs[indices[0]][0]}
        line["bits_per_frame"] = points[0]["bits"] // points[0]["frames"]
        line["ms_per_frame"] = 1e3 * sum(costs[index][1] for index in indices) / sum(row["frames"] for row in points)
        source, value = pilot_setting(points[0])
        line |= {"pdr_db": None if source else value, "pilot_snr_db": value if source else None}
        line |= {"pdr_from": source or None, "trained": points[0].get("trained"), "level": level}
        order[id(line)] = highest_crossing(points, "ber", target_ber, level), points[-1]["ber"]
        lines.append(line)
    ideal = {contest(line): line["snr_db"] for line in lines if line["method"] == "no_pilot"}
    for line in lines:
        reference = ideal.get(contest(line))
        if reference is not None and line["snr_db"] is not None:
            line["gap_db"] = line["snr_db"] - reference
    contests = {key: rank for rank, key in enumerate(dict.fromkeys(map(contest, lines)))}
    return sorted(lines, key=lambda line: (contests[contest(line)], order[id(line)]))
