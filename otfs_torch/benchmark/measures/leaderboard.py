"""The SNR that each method needs for a target error rate, and what else it costs."""

import math
import statistics
from collections.abc import Sequence
from functools import cmp_to_key
from typing import NamedTuple

import numpy as np

from otfs_torch.benchmark.measures.crossings import crossing, crossing_interval, highest_crossing, rate_or_limit
from otfs_torch.benchmark.measures.groups import name_of
from otfs_torch.benchmark.measures.rows import Row, grouped, is_adapted, pilot_setting, scheme_of

TARGET_BLER = 0.1
UNDECIDED = "undecided"
_PREFIXES = {"ber": "", "bler": "bler_"}


class _Entry(NamedTuple):
    """A line, and what it ranks by: a `cost` with its interval, and its curve of log rates by level."""

    line: Row
    cost: float
    low: float
    high: float
    curve: dict[float, float]


def leaderboard(
    rows: Sequence[Row],
    costs: Sequence[tuple[int, float]],
    target_ber: float,
    keys: Sequence[str] = (),
    level: str = "snr_db",
    target_bler: float = TARGET_BLER,
) -> list[Row]:
    """A line for each curve or group, best first. `costs` gives each row's parameters and receiver seconds.

    Methods compete within one scenario, one value of each of the `keys` that were set, one QAM order and one code rate.
    Uncoded curves rank by their BER, coded ones by their BLER, and adapted ones by their mean throughput.
    A line's `snr_db` is the data's own where that is the `level`, since a strong pilot would else count against it.
    """
    level, targets = level if level == "data_snr_db" else "snr_db", {"ber": target_ber, "bler": target_bler}
    rows = [row | scheme_of(row) | {"cost": cost} for row, cost in zip(rows, costs, strict=True)]
    lines = []
    for contest in grouped(rows, lambda row: tuple(row[k] for k in ("scenario", *keys, "qam", "code_rate"))).values():
        entries = []
        for own in grouped(contest, lambda row: (name_of(row), pilot_setting(row))).values():
            curves = grouped(own, lambda row: row["method"]).values()
            members = [_entry(points, keys, level, targets) for points in curves]
            entries.append(_of_group(own[0]["group"], members) if own[0].get("group") else members[0])
        lines += _ranked(entries)
    return lines


def _entry(points: Sequence[Row], keys: Sequence[str], level: str, targets: dict[str, float]) -> _Entry:
    line, rate = _line(points, keys, level, targets), "bler" if points[0]["code_rate"] else "ber"
    if is_adapted(points[0]):
        low, high = (-statistics.fmean(row[f"throughput_{end}"] for row in points) for end in ("high", "low"))
        return _Entry(line, -line["throughput"], low, high, {})
    curve = {row[level]: math.log(rate_or_limit(row, rate)) for row in sorted(points, key=lambda row: row[level])}
    reached = highest_crossing(points, rate, targets[rate], level)
    return _Entry(line, reached, *crossing_interval(points, rate, targets[rate], level), curve)


def _line(points: Sequence[Row], keys: Sequence[str], level: str, targets: dict[str, float]) -> Row:
    first, (source, value) = points[0], pilot_setting(points[0])
    adapted, coded = is_adapted(first), bool(first["code_rate"])
    line = {key: first[key] for key in ("scenario", *keys, "qam", "method")}
    line |= {"pdr_db": None if source else value, "target_ber": targets["ber"], "snr_db": None, "limit": None}
    line |= {"gap_db": None, "papr_db": max(points, key=lambda row: row["frames"])["papr_db"]}
    line |= {"parameters": first["cost"][0], "bits_per_frame": None if adapted else first["bits"] // first["frames"]}
    line["ms_per_frame"] = 1e3 * sum(row["cost"][1] for row in points) / sum(row["frames"] for row in points)
    line |= {"pilot_snr_db": value if source else None, "pdr_from": source or None, "trained": first.get("trained")}
    line |= {"level": level, "code_rate": first["code_rate"], "target_bler": targets["bler"] if coded else None}
    line |= dict.fromkeys(("bler_snr_db", "bler_limit", "bler_gap_db"))
    line |= {name: _mean([row.get(name) for row in points]) for name in ("throughput", "outage_bound")}
    for rate, prefix in _PREFIXES.items():
        ends: Sequence[float] = -math.inf, math.inf
        if not adapted and (coded or rate == "ber"):
            line[f"{prefix}snr_db"], line[f"{prefix}limit"] = crossing(points, rate, targets[rate], level)
            ends = crossing_interval(points, rate, targets[rate], level)
        line[f"{prefix}snr_low_db"], line[f"{prefix}snr_high_db"] = (x if math.isfinite(x) else None for x in ends)
    counted = [row["flops"] for row in sorted(points, key=lambda row: row["snr_db"]) if row.get("flops") is not None]
    line |= dict.fromkeys(("order", "seeds", "snr_min_db", "snr_max_db"))
    return line | {"flops": counted[-1] if counted else None}


def _of_group(name: str, members: Sequence[_Entry]) -> _Entry:
    """The members' mean and range, and an interval that holds all of theirs."""
    line = members[0].line | {"method": name, "seeds": len(members)}

    def cells(column: str) -> list[float | None]:
        return [member.line[column] for member in members]

    line |= {column: _mean(cells(column)) for column in ("ms_per_frame", "throughput", "papr_db")}
    for prefix in _PREFIXES.values():
        line[f"{prefix}snr_db"] = _mean(cells(f"{prefix}snr_db"))
        if len(set(cells(f"{prefix}limit"))) > 1:
            line[f"{prefix}limit"] = UNDECIDED
        for column, outer in ((f"{prefix}snr_low_db", min), (f"{prefix}snr_high_db", max)):
            line[column] = None if None in cells(column) else outer(x.line[column] for x in members)
    needed = [member.line["bler_snr_db" if line["code_rate"] else "snr_db"] for member in members]
    if None not in needed:
        line |= {"snr_min_db": min(needed), "snr_max_db": max(needed)}
    levels = sorted(set.intersection(*(set(member.curve) for member in members)))
    curve = {level: statistics.fmean(member.curve[level] for member in members) for level in levels}
    cost = statistics.fmean(member.cost for member in members)
    return _Entry(line, cost, min(x.low for x in members), max(x.high for x in members), curve)


def order_among(own: Sequence[float], rivals: Sequence[Sequence[float]]) -> str | None:
    """`UNDECIDED` where an interval (low, high) overlaps a rival's."""
    return UNDECIDED if any(low < own[1] and own[0] < high for low, high in rivals) else None


def _ranked(entries: Sequence[_Entry]) -> list[Row]:
    ideal = next((entry.line for entry in entries if entry.line["method"] == "no_pilot"), {})
    for entry in entries:
        for prefix in _PREFIXES.values():
            own, reference = entry.line[f"{prefix}snr_db"], ideal.get(f"{prefix}snr_db")
            entry.line[f"{prefix}gap_db"] = None if own is None or reference is None else own - reference
        entry.line["order"] = order_among(
            (entry.low, entry.high), [(other.low, other.high) for other in entries if other is not entry]
        )
    return [entry.line for entry in sorted(entries, key=cmp_to_key(_behind))]


def _behind(first: _Entry, second: _Entry) -> int:
    """A curve whose sweep lacks the crossing is compared where both were run: at their end that is nearer to it."""
    difference = first.cost - second.cost
    if first.curve and second.curve:
        start, stop = max(min(first.curve), min(second.curve)), min(max(first.curve), max(second.curve))
        both_short = min(first.cost, second.cost) > stop
        both_past = max(first.cost, second.cost) <= start
        unplaced = math.inf in (first.cost, second.cost) if both_short else both_past
        if start <= stop and unplaced:
            at = stop if both_short else start
            rates = [np.interp(at, list(entry.curve), list(entry.curve.values())) for entry in (first, second)]
            difference = float(rates[0] - rates[1])
    return (difference > 0) - (difference < 0)


def _mean(cells: Sequence[float | None]) -> float | None:
    known = [cell for cell in cells if cell is not None]
    return statistics.fmean(known) if len(known) == len(cells) else None
