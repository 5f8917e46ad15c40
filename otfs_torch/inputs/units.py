"""The units that a table may give a quantity in: in a column's name, in a row under the header, or in a cell."""

import math
import re
from collections.abc import Callable, Mapping

from otfs_torch.inputs import values

Units = Mapping[str, Callable[[float], float]]


def _scaled(**factors: float) -> Units:
    return {unit: factor.__mul__ for unit, factor in factors.items()}


def _decibels(power: float) -> float:
    return 10 * math.log10(power) if power > 0 else -math.inf if power == 0 else math.nan


# By the unit that a column is read in.
UNITS: dict[str, Units] = {
    "ns": _scaled(s=1e9, ms=1e6, us=1e3, ns=1.0, ps=1e-3),
    "hz": _scaled(hz=1.0, khz=1e3, mhz=1e6),
    "deg": _scaled(deg=1.0, rad=180 / math.pi),
    "db": {
        **_scaled(db=1.0, dbm=1.0),
        **{"dbw": lambda db: db + 30, "w": lambda watts: _decibels(watts) + 30, "mw": _decibels, "linear": _decibels},
    },
}
_SPELLINGS = {
    **dict.fromkeys(("sec", "second", "seconds"), "s"),
    **dict.fromkeys(("usec", "microsecond", "microseconds"), "us"),
    **dict.fromkeys(("nsec", "nanosecond", "nanoseconds"), "ns"),
    **dict.fromkeys(("degree", "degrees", "degs"), "deg"),
    **dict.fromkeys(("radian", "radians"), "rad"),
    **{"msec": "ms", "hertz": "hz", "watt": "w", "watts": "w", "lin": "linear"},
}


def plain_name(cell: str) -> str:
    """`Delay (µs)` and `# delay_us` are both `delay_us`."""
    text = values.plain(cell.replace("º", "°")).lower().replace("°", "deg").replace("μ", "u")
    return re.sub(r"[^a-z0-9]+", "_", text).strip("_")


def unit_name(text: str) -> str:
    """A unit in its one spelling."""
    name = plain_name(text).removeprefix("in_")
    return _SPELLINGS.get(name, name)


def split_unit(cell: str, units: Units) -> tuple[str, str | None]:
    """A cell's number, and the unit after it if that is one of `units`.

    >>> split_unit("1.2 µs", UNITS["ns"]), split_unit("1e-7", UNITS["ns"])
    (('1.2', 'us'), ('1e-7', None))
    """
    found = re.fullmatch(r"(.*[\d.])\s*([^\d\s.]+)", cell) if cell and not cell[-1].isdigit() else None
    return (found[1], unit_name(found[2])) if found and unit_name(found[2]) in units else (cell, None)
