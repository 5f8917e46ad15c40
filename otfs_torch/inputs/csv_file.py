"""Tables as spreadsheets and other tools save them."""

import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError, inside, unknown
from otfs_torch.inputs.files import read_text

MAX_MEGABYTES = 64
_HEADER_WITHIN_LINES = 100
_DELIMITERS = ",;\t| "


@dataclass(frozen=True)
class Table:
    """Parsed cells by column, and the line in the file of each row."""

    columns: dict[str, list[Any]]
    lines: list[int]


def read_table(
    path: Path, parsers: Mapping[str, values.Parser[Any]], optional: Sequence[str] = (), gaps: bool = False
) -> Table:
    """Read the columns that `parsers` names; the parser `str` keeps a column as text.

    Empty rows, `#` comments, a title above the header and other columns are passed over.
    An optional column may be absent or wholly empty; with `gaps`, any of its cells may be.
    """
    text = read_text(path, MAX_MEGABYTES)
    with inside(path):
        delimiter, start, header = _find_header(text, [name for name in parsers if name not in optional])
        _check_header(header, list(parsers))
        lines, rows = _data_rows(text, delimiter, start, header)
        cells = {name: [row[header.index(name)] for row in rows] for name in parsers if name in header}
        cells = {name: column for name, column in cells.items() if name not in optional or any(column)}
        _settle_decimal_marks({n: c for n, c in cells.items() if parsers[n] is not str}, lines, delimiter)
        columns = {
            name: _parse_column(name, column, lines, parsers[name], gaps and name in optional)
            for name, column in cells.items()
        }
    return Table(columns, lines)


def _column_name(cell: str) -> str:
    """`Delay (ns)` and `# delay_ns` are both `delay_ns`."""
    return re.sub(r"[^a-z0-9]+", "_", values.plain(cell).lower().replace("°", "deg")).strip("_")


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            yield reader.line_num, [cell.strip() for cell in row]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}; check its quotes") from None


def _find_header(text: str, required: list[str]) -> tuple[str, int, list[str]]:
    best: list[str] = []
    for index, line in enumerate(text.split("\n", _HEADER_WITHIN_LINES)[:_HEADER_WITHIN_LINES]):
        for delimiter in _DELIMITERS:
            header = [_column_name(c) for _, row in _rows(line[:10_000].lstrip("#% "), delimiter) for c in row]
            if set(required) <= set(header):
                return delimiter, index + 1, header
            if len(set(required) & set(header)) > len(set(required) & set(best)):
                best = header
    missing = ", ".join(name for name in required if name not in best)
    found = f" among {', '.join(best)[:200]}" if best else ""
    raise InputError(f"found no column {missing}{found}; the header needs {', '.join(required)}")


def _check_header(header: list[str], known: list[str]) -> None:
    for name in header:
        if name in known and header.count(name) > 1:
            raise InputError(f"the column {name} is given twice; keep one")
        # A near miss such as doppler_khz would otherwise be passed over, and its values drawn at random.
        absent = [other for other in known if other not in header and other[:4] == name[:4]]
        if name not in known and absent:
            raise unknown("column", name, absent)


def _data_rows(text: str, delimiter: str, start: int, header: list[str]) -> tuple[list[int], list[list[str]]]:
    width = max(index for index, name in enumerate(header) if name) + 1
    body = "\n" * start + "".join(text.split("\n", start)[start:])
    lines, rows = [], []
    previous = 0
    for line, row in _rows(body, delimiter):
        if any(cell.count(delimiter) >= width - 1 and "\n" in cell for cell in row):
            raise InputError(f"line {previous + 1}: an open quote swallows the rows below; close it")
        previous = line
        filled = [cell for cell in row if cell]
        # A label may start with '#', so a row with a row's width and numbers in it is no comment.
        numbers = sum(bool(re.fullmatch(r"[-+−\d.,eE]+", cell)) for cell in filled[1:3])
        if not filled or (row[0].startswith("#") and numbers < 2):
            continue
        if not numbers and [_column_name(cell) for cell in row] == header:
            continue  # files joined end to end repeat their header
        if any(row[len(header) :]):
            raise InputError(
                f"line {line}: {len(row)} cells under a header of {len(header)}; "
                "with decimal commas, separate the cells by semicolons"
            )
        lines.append(line)
        rows.append(row + [""] * (width - len(row)))
    if not rows:
        raise InputError("there are no rows under the header")
    return lines, rows


def _settle_decimal_marks(cells: dict[str, list[str]], lines: list[int], delimiter: str) -> None:
    """Turn decimal commas into points, unless a mark might separate thousands."""
    grouped = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
    proven: set[str] = set()
    doubtful: dict[str, str] = {}
    for name, column in cells.items():
        for line, cell in zip(lines, column, strict=True):
            for mark in ".,":
                if mark in cell and not grouped.fullmatch(cell):
                    proven.add(mark)
                elif mark in cell and mark not in doubtful:
                    doubtful[mark] = f"line {line}, column {name}: '{cell}'"
    if delimiter != ";" and "," not in proven:
        proven.add(".")
    for mark, place in doubtful.items():
        if mark not in proven:
            raise InputError(
                f"{place} is ambiguous, as '{mark}' may separate thousands; "
                "save without thousands separators, or with another number of decimals"
            )
    for column in cells.values():
        column[:] = [cell if "." in cell or cell.count(",") > 1 else cell.replace(",", ".") for cell in column]


def _parse_column(name: str, column: list[str], lines: list[int], parse: values.Parser[Any], gaps: bool) -> list[Any]:
    parsed = []
    for line, cell in zip(lines, column, strict=True):
        try:
            if not cell and not gaps:
                raise InputError("the cell is empty; fill it in")
            parsed.append(parse(cell) if cell else None)
        except InputError as error:
            raise InputError(f"line {line}, column {name}: {error}") from None
    return parsed
