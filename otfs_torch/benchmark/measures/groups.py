"""Groups of checkpoints, such as the seeds of one model: their means, spreads and ranges."""

import statistics
from collections.abc import Sequence

from otfs_torch.benchmark.measures.columns import TABLE
from otfs_torch.benchmark.measures.rows import Row, grouped, pilot_setting, scheme_of

_POINT = ("scenario", "qam", "code_rate", "snr_db", "ebn0_db", "pdr_db")


def name_of(row: Row) -> str:
    """What a figure calls the row's curve: its group, or else its method."""
    return row.get("group") or row["method"]


def names_of(rows: Sequence[Row]) -> list[str]:
    """All methods and groups."""
    return [name for row in rows for name in (row["method"], row.get("group")) if name]


def group_table(
    rows: Sequence[Row], keys: Sequence[str] = (), level: str = "snr_db", metrics: Sequence[str] = ()
) -> list[Row]:
    """The rows of `groups.csv`. A standard deviation is the sample's, and the NMSE a mean of the members' decibels."""
    averaged = {"ber": "ber_std", "nmse_db": "nmse_std_db", "bler": "bler_std", "throughput": "throughput_std"}
    averaged |= {"nmse_gain_db": "nmse_gain_std_db", "ber_ratio": "ber_ratio_std"}
    averaged |= {name: f"{name}_std" for name in metrics}
    table = []
    for members in _by_point([row for row in rows if row["group"]], keys, level):
        line = {name: members[0][name] for name in ("group", *_POINT, *keys)} | {"seeds": len(members)}
        for column, spread in averaged.items():
            cells = _cells(members, column)
            line[column] = statistics.fmean(cells) if cells else None
            line[spread] = statistics.stdev(cells) if len(cells) > 1 else None
        table.append(line)
    return table


def with_groups_as_one(
    rows: Sequence[Row], keys: Sequence[str] = (), level: str = "snr_db", metrics: Sequence[str] = ()
) -> list[Row]:
    """The rows to draw. A group has one at each point, with its members' mean, and their range as the interval."""
    ends = {column.name: column.plot.ends for column in TABLE if column.plot} | dict.fromkeys(metrics, ("", ""))
    found = []
    for members in _by_point(rows, keys, level):
        row = members[0]
        if row["group"]:
            row = row | {"method": row["group"], "seeds": len(members), "capped": any(x["capped"] for x in members)}
            for column, (low, high) in ends.items():
                cells = _cells(members, column)
                row[column] = statistics.fmean(cells) if cells else None
                if low and any(cells) and len(cells) > 1:
                    row |= {low: min(cells), high: max(cells)}
        found.append(row)
    return found


def _by_point(rows: Sequence[Row], keys: Sequence[str], level: str) -> list[list[Row]]:
    def point(row: Row) -> tuple[object, ...]:
        where = (row[name] for name in ("scenario", level, *keys))
        return (row["group"], *where, *scheme_of(row).values(), pilot_setting(row)) if row["group"] else (id(row),)

    return list(grouped(rows, point).values())


def _cells(members: Sequence[Row], column: str) -> list[float]:
    """Empty unless every member has one."""
    cells = [row[column] for row in members]
    return [] if None in cells else cells
