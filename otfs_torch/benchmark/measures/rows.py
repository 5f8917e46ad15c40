"""The results table, which feeds every figure."""

import csv
import io
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from otfs_torch.benchmark.measures.columns import TABLE
from otfs_torch.benchmark.measures.counted import Counted
from otfs_torch.inputs.files import write_text
from otfs_torch.link.catalogue.presets import AUTO

T = TypeVar("T")
Row = dict[str, Any]
ADAPTED = "adapted"


def make_row(counted: Counted, **known: Any) -> Row:
    """A row with every column, `None` where one does not apply. `known` gives cells directly."""
    return {column.name: column.of and column.of(counted) for column in TABLE} | known


def grouped(items: Iterable[T], key: Callable[..., Any]) -> dict[Any, list[T]]:
    """The items by their key, all in their order."""
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return groups


def pilot_setting(row: Row) -> tuple[str, float | None]:
    """What stays the same along a row's curve: its PDR, its pilot's SNR, or that its PDR is the best."""
    source = row.get("pdr_from") or ""
    return source, None if source == AUTO or is_adapted(row) else row["pilot_snr_db" if source else "pdr_db"]


def is_adapted(row: Row) -> bool:
    """Whether link adaptation has chosen its QAM order and code rate, which then differ along its curve."""
    return row.get("mcs") is not None or bool(row.get("mcs_table"))


def scheme_of(row: Row) -> Row:
    """Its `qam` and `code_rate`, as far as they name its curve."""
    return {key: ADAPTED if is_adapted(row) else row.get(key) for key in ("qam", "code_rate")}


def write_table(path: Path, rows: Sequence[Row]) -> None:
    """Write rows as CSV. Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(as_cell, rows[0]))
    writer.writerows([as_cell(value) for value in row.values()] for row in rows)
    write_text(path, text.getvalue())


def as_cell(value: Any) -> Any:
    """What `write_table` writes for a value."""
    if isinstance(value, bool):
        return int(value)
    if isinstance(value, float):
        return f"{value:.10g}"
    if isinstance(value, str):
        value = " ".join(value.splitlines())
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
    return value
