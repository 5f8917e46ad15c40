"""The SNR that each method needs for a target error rate, and what else it costs."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from otfs_torch.metrics.results import Row


class Crossing(NamedTuple):
    """Where a curve falls below a target for good: at `snr_db`, or where the sweep only shows a `limit`."""

    snr_db: float | None
    limit: str | None = None


def crossing(rows: Sequence[Row], rate: str, target: float) -> Crossing:
    """Interpolates the logarithm of the column `rate`, and never past the points that saw errors."""
    rows = sorted(rows, key=lambda row: row["snr_db"])
    last_above = max((index for index, row in enumerate(rows) if row[rate] > target), default=-1)
    if last_above == len(rows) - 1:
        return Crossing(None, f"above {rows[-1]['snr_db']:g}")
    after = rows[last_above + 1]
    if not after[rate] and after[f"{rate}_high"] > target:
        return Crossing(None, "too few frames")
    if last_above < 0 or not after[rate]:
        return Crossing(None, f"below {after['snr_db']:g}")
    before = rows[last_above]
    share = math.log(before[rate] / target) / math.log(before[rate] / after[rate])
    return Crossing(before["snr_db"] + share * (after["snr_db"] - before["snr_db"]))


def leaderboard(
    rows: Sequence[Row], costs: Sequence[tuple[int, float]], target_ber: float, keys: Sequence[str] = ()
) -> list[Row]:
    """A line for each curve, best first. `costs` gives each row's parameters and receiver seconds.

    Methods compete within one scenario, one value of each of the `keys` that were set, and one QAM order.
    """
    setting = ("scenario", *keys, "qam")

    def contest(row: Row) -> tuple[object, ...]:
        return tuple(row[key] for key in setting)

    curves: dict[tuple[object, ...], list[int]] = defaultdict(list)
    for index, row in enumerate(rows):
        curves[*contest(row), row["method"], row["pdr_db"]].append(index)
    lines, order = [], {}
    for indices in curves.values():
        points = [rows[index] for index in indices]
        needed = crossing(points, "ber", target_ber)
        line = {key: points[0][key] for key in (*setting, "method", "pdr_db")}
        line |= {"target_ber": target_ber, "snr_db": needed.snr_db, "limit": needed.limit, "gap_db": None}
        line |= {"papr_db": max(points, key=lambda row: row["frames"])["papr_db"], "parameters": costs[indices[0]][0]}
        line["bits_per_frame"] = points[0]["bits"] // points[0]["frames"]
        line["ms_per_frame"] = 1e3 * sum(costs[index][1] for index in indices) / sum(row["frames"] for row in points)
        reached = needed.snr_db if needed.snr_db is not None else min(_snrs_below(points, target_ber))
        order[id(line)] = reached, points[-1]["ber"]
        lines.append(line)
    ideal = {contest(line): line["snr_db"] for line in lines if line["method"] == "no_pilot"}
    for line in lines:
        reference = ideal.get(contest(line))
        if reference is not None and line["snr_db"] is not None:
            line["gap_db"] = line["snr_db"] - reference
    contests = {key: rank for rank, key in enumerate(dict.fromkeys(map(contest, lines)))}
    return sorted(lines, key=lambda line: (contests[contest(line)], order[id(line)]))


def _snrs_below(points: Sequence[Row], target: float) -> list[float]:
    return [row["snr_db"] for row in points if row["ber"] <= target] or [math.inf]
