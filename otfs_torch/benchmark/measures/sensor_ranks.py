"""The sensors' leaderboard: the SNR that each needs to find its targets, and how near it comes to the bound."""

import math
import statistics
from collections.abc import Sequence

from otfs_torch.benchmark.measures.crossings import crossing, crossing_interval, highest_crossing
from otfs_torch.benchmark.measures.leaderboard import order_among
from otfs_torch.benchmark.measures.rows import Row, grouped, pilot_setting

TARGET_PD = 0.9


def sensor_leaderboard(rows: Sequence[Row], costs: Sequence[tuple[int, float]], keys: Sequence[str] = ()) -> list[Row]:
    """A line for each curve, best first within each scenario and QAM order. `costs` are as for `leaderboard`."""
    rows, lines = [row | {"cost": cost} for row, cost in zip(rows, costs, strict=True)], list[Row]()
    for contest in grouped(rows, lambda row: tuple(row[key] for key in ("scenario", *keys, "qam"))).values():
        curves = grouped(contest, lambda row: (row["method"], row["code_rate"], pilot_setting(row))).values()
        entries = sorted((_entry(points, keys) for points in curves), key=lambda entry: entry[0])
        for (_, *own), line in entries:
            rivals = [ends for (_, *ends), other in entries if other is not line]
            lines.append(line | {"order": order_among(own, rivals)})
    return lines


def with_misses(row: Row) -> Row:
    """With the error rate `miss`, which is 1 − Pd, and its interval."""
    return row | {"miss": 1 - row["pd"], "miss_low": 1 - row["pd_high"], "miss_high": 1 - row["pd_low"]}


def _entry(points: Sequence[Row], keys: Sequence[str]) -> tuple[tuple[float, float, float], Row]:
    """The needed SNR with its interval, and the line."""
    top, frames = max(points, key=lambda row: row["snr_db"]), sum(row["frames"] for row in points)
    misses = [with_misses(row) for row in points if row["pd"] is not None]
    line = {key: top[key] for key in ("scenario", *keys, "qam", "method", "code_rate", "pdr_db", "trained", "pfa")}
    line |= {"target_pd": TARGET_PD, "snr_db": None, "limit": None}
    rank, low, high = math.inf, -math.inf, math.inf
    if misses:
        line["snr_db"], line["limit"] = crossing(misses, "miss", 1 - TARGET_PD)
        line["limit"] = line["limit"] and line["limit"].replace("no errors", "no misses")
        low, high = crossing_interval(misses, "miss", 1 - TARGET_PD)
        rank = highest_crossing(misses, "miss", 1 - TARGET_PD)
    line["snr_low_db"], line["snr_high_db"] = (end if math.isfinite(end) else None for end in (low, high))
    line["false_alarms"] = statistics.fmean([row["false_alarms"] for row in points], [row["frames"] for row in points])
    for axis, unit in (("range", "m"), ("speed", "mps"), ("angle", "deg")):
        bound = top[f"{axis}_crb_{unit}"]
        line[f"{axis}_over_crb"] = top[f"{axis}_rmse_{unit}"] / bound if bound else None
    line |= {"parameters": top["cost"][0], "flops": top.get("flops")}
    return (rank, low, high), line | {"ms_per_frame": 1e3 * sum(row["cost"][1] for row in points) / frames}
