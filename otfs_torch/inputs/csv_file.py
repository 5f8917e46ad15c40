"""Tables as spreadsheets and other tools save them."""

import csv
import io
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError, inside, unknown
from otfs_torch.inputs.files import read_text
from otfs_torch.inputs.units import UNITS, Units, plain_name, split_unit, unit_name

MAX_MEGABYTES = 64
_ERROR_CELL = re.compile(r"#N/A|#[A-Z/0]+[!?]")  # a spreadsheet's, such as #DIV/0!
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

    A column whose name ends in one of `UNITS` may come in any unit of that quantity, and is converted.
    Empty rows, `#` comments, a title above the header and other columns are passed over.
    An optional column may be absent or wholly empty; with `gaps`, any of its cells may be.
    """
    text = read_text(path, MAX_MEGABYTES)
    with inside(path):
        return parse_table(text, parsers, optional, gaps)


def parse_table(
    text: str, parsers: Mapping[str, values.Parser[Any]], optional: Sequence[str] = (), gaps: bool = False
) -> Table:
    """`read_table`, on a file's text."""
    delimiter, start, header = _find_header(text, [name for name in parsers if name not in optional])
    places = _places(header, list(parsers))
    lines, rows = _data_rows(text, delimiter, start, header)
    units = {name: _unit_in(header[place], name) for name, place in places.items()}
    if below := _unit_row(rows[0], places, units):
        lines, rows, units = lines[1:], rows[1:], units | below
    if not rows:
        raise InputError("there are no rows under the header")
    cells = {name: [row[place] for row in rows] for name, place in places.items()}
    cells = {name: column for name, column in cells.items() if name not in optional or any(column)}
    numbers = {name: column for name, column in cells.items() if parsers[name] is not str}
    converters = {name: _take_units(name, column, lines, units[name]) for name, column in numbers.items()}
    _settle_decimal_marks(numbers, lines, delimiter)
    columns = {
        name: _parse_column(name, column, lines, parsers[name], gaps and name in optional, converters.get(name))
        for name, column in cells.items()
    }
    return Table(columns, lines)


def _units_of(name: str) -> Units:
    return UNITS.get(name.rpartition("_")[2], {})


def _unit_in(cell: str, name: str) -> str | None:
    """The unit in a header's `cell` if it is the column `name`: "" without one, and `None` for another column."""
    if not _units_of(name):
        return "" if cell == name else None
    quantity, (first, _, rest) = name.rpartition("_")[0], cell.partition("_")
    known = first in (quantity, f"{quantity}s") and (not rest or unit_name(rest) in _units_of(name))
    return unit_name(rest) if known else None


def _places(header: list[str], known: list[str]) -> dict[str, int]:
    """Each known column's index. Among several, the one in our own unit counts."""
    places: dict[str, int] = {}
    for name in known:
        found = [index for index, cell in enumerate(header) if _unit_in(cell, name) is not None]
        best = [index for index in found if header[index] == name] or found
        if len(best) > 1:
            raise InputError(f"the column {name} is given twice; keep one")
        places |= {name: best[0]} if best else {}
        for index in set(found) - set(best):
            warnings.warn(f"the column {header[index]} is not used, since there is {name}", stacklevel=1)
    for index, cell in enumerate(header):
        # A near miss such as doppler_shift would otherwise be passed over, and its values drawn at random.
        absent = [name for name in known if name not in places and name[:4] == cell[:4]]
        if absent and index not in places.values():
            raise unknown("column", cell, absent)
    return places


def _unit_row(row: list[str], places: dict[str, int], named: dict[str, str | None]) -> dict[str, str | None]:
    """The units in the row under the header, if it is one of units."""
    found = {name: unit_name(row[place]) for name, place in places.items() if _units_of(name)}
    found = {name: unit for name, unit in found.items() if unit}
    if not found or any(unit not in _units_of(name) for name, unit in found.items()):
        return {}
    for name, unit in found.items():
        if named[name] and named[name] != unit:
            raise InputError(f"the column {name.rpartition('_')[0]} has the units {named[name]} and {unit}; keep one")
    return dict(found)


def _take_units(name: str, column: list[str], lines: list[int], unit: str | None) -> list[Any] | None:
    """Strip the cells of their units, and return each one's conversion, if any has one."""
    if not (units := _units_of(name)):
        return None
    column[:], given = zip(*(split_unit(cell, units) for cell in column), strict=True)
    for line, cell, own in zip(lines, column, given, strict=True):
        if any(map(str.isdigit, cell)) and not (own or unit):
            raise InputError(
                f"line {line}: the column {name.rpartition('_')[0]} has no unit; name it {name}, "
                f"or with another of {', '.join(units)}"
            )
    ours = name.rpartition("_")[2]
    return [None if (own or unit or ours) == ours else units[own or unit or ours] for own in given]


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            yield reader.line_num, [cell.strip() for cell in row]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}; check its quotes") from None


def _find_header(text: str, required: list[str]) -> tuple[str, int, list[str]]:
    best: list[str] = []
    missing = required
    for index, line in enumerate(text.split("\n", _HEADER_WITHIN_LINES)[:_HEADER_WITHIN_LINES]):
        for delimiter in _DELIMITERS:
            header = [plain_name(cell) for _, row in _rows(line[:10_000].lstrip("#% "), delimiter) for cell in row]
            absent = [name for name in required if all(_unit_in(cell, name) is None for cell in header)]
            if not absent:
                return delimiter, index + 1, header
            if len(absent) < len(missing):
                best, missing = header, absent
    found = f" among {', '.join(best)[:200]}" if best else ""
    raise InputError(f"found no column {', '.join(missing)}{found}; the header needs {', '.join(required)}")


def _data_rows(text: str, delimiter: str, start: int, header: list[str]) -> tuple[list[int], list[list[str]]]:
    width = max(index for index, name in enumerate(header) if name) + 1
    body = "\n" * start + "".join(text.split("\n", start)[start:])
    lines: list[int] = []
    rows: list[list[str]] = []
    previous = 0
    for line, row in _rows(body, delimiter):
        if any(cell.count(delimiter) >= width - 1 and "\n" in cell for cell in row):
            raise InputError(f"line {previous + 1}: an open quote swallows the rows below; close it")
        previous = line
        filled = [cell for cell in row if cell]
        # A label may start with '#', so a row with a row's width and numbers in it is no comment.
        numbers = sum(
            bool(re.fullmatch(r"[-+−]?[\d.,]+(e[-+]?\d+)? ?\D{0,7}", cell, re.IGNORECASE)) for cell in filled[1:3]
        )
        if not filled or (row[0].startswith("#") and numbers < 2 and not _ERROR_CELL.fullmatch(row[0])):
            continue
        if not numbers and [plain_name(cell) for cell in row] == header:
            continue  # files joined end to end repeat their header
        if not numbers and rows and row == rows[0][: len(row)]:
            continue  # and their row of units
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


def _parse_column(
    name: str, column: list[str], lines: list[int], parse: values.Parser[Any], gaps: bool, converters: list[Any] | None
) -> list[Any]:
    parsed = []
    for line, cell, convert in zip(lines, column, converters or [None] * len(column), strict=True):
        try:
            if not cell and not gaps:
                raise InputError("the cell is empty; fill it in")
            is_number = convert and any(map(str.isdigit, cell))
            parsed.append(parse(convert(values.number()(cell)) if is_number else cell) if cell else None)
        except InputError as error:
            raise InputError(f"line {line}, column {name}: {error}") from None
    return parsed
