"""The SNR that each method needs for a target error rate, and what else it costs."""

import itertools
import math
import statistics
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from otfs_torch.metrics.rows import Row, is_adapted, pilot_setting, scheme_of

TARGET_BLER = 0.1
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
    target_bler: float = TARGET_BLER,
) -> list[Row]:
    """A line for each curve, best first. `costs` gives each row's parameters and receiver seconds.

    Methods compete within one scenario, one value of each of the `keys` that were set, one QAM order and one code rate.
    Uncoded curves rank by their BER, coded ones by their BLER, and adapted ones by their mean throughput.
    A line's `snr_db` is the data's own where that is the `level`, since a strong pilot would else count against it.
    """
    setting, rows = ("scenario", *keys, "qam", "code_rate"), [row | scheme_of(row) for row in rows]

    def contest(row: Row) -> tuple[object, ...]:
        return tuple(row[key] for key in setting)

    curves: dict[tuple[object, ...], list[int]] = defaultdict(list)
    for index, row in enumerate(rows):
        curves[*contest(row), row["method"], pilot_setting(row)].append(index)
    lines, order, level = [], {}, level if level == "data_snr_db" else "snr_db"
    for indices in curves.values():
        points = [rows[index] for index in indices]
        needed = crossing(points, "ber", target_ber, level)
        line = {key: points[0][key] for key in (*setting[:-1], "method", "pdr_db")}
        line |= {"target_ber": target_ber, "snr_db": needed.snr_db, "limit": needed.limit, "gap_db": None}
        line |= {"papr_db": max(points, key=lambda row: row["frames"])["papr_db"], "parameters": costs[indices[0]][0]}
        line["bits_per_frame"] = points[0]["bits"] // points[0]["frames"]
        line["ms_per_frame"] = 1e3 * sum(costs[index][1] for index in indices) / sum(row["frames"] for row in points)
        source, value = pilot_setting(points[0])
        line |= {"pdr_db": None if source else value, "pilot_snr_db": value if source else None}
        line |= {"pdr_from": source or None, "trained": points[0].get("trained"), "level": level}
        line |= _coded_cells(points, target_bler, level)
        if is_adapted(points[0]):
            line |= dict.fromkeys(("snr_db", "limit", "bler_snr_db", "bler_limit", "bits_per_frame"))
            order[id(line)] = -line["throughput"], 0.0
        elif line["code_rate"]:
            order[id(line)] = highest_crossing(points, "bler", target_bler, level), -line["throughput"]
        else:
            order[id(line)] = highest_crossing(points, "ber", target_ber, level), points[-1]["ber"]
        lines.append(line)
    ideal = {contest(line): line for line in lines if line["method"] == "no_pilot"}
    for line, prefix in itertools.product(lines, ("", "bler_")):
        own, reference = (x.get(f"{prefix}snr_db") for x in (line, ideal.get(contest(line), {})))
        line[f"{prefix}gap_db"] = None if own is None or reference is None else own - reference
    contests = {key: rank for rank, key in enumerate(dict.fromkeys(map(contest, lines)))}
    return sorted(lines, key=lambda line: (contests[contest(line)], order[id(line)]))


def _coded_cells(points: Sequence[Row], target: float, level: str) -> Row:
    """The SNR for the BLER, and the throughput as a mean over the SNRs. All are empty without a code."""
    names = "code_rate", "target_bler", "bler_snr_db", "bler_limit", "bler_gap_db", "throughput", "outage_bound"
    if not points[0].get("code_rate"):
        return dict.fromkeys(names)
    columns = ([row[key] for row in points] for key in names[-2:])
    means = (None if None in column else statistics.fmean(column) for column in columns)
    cells = points[0]["code_rate"], target, *crossing(points, "bler", target, level), None, *means
    return dict(zip(names, cells, strict=True))
