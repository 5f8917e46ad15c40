"""Parsers from a typed or saved value to a checked one. Each takes text as well as Python values."""

import math
import re
import unicodedata
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar

from otfs_torch.inputs.errors import InputError, unknown

T = TypeVar("T")
Parser = Callable[[Any], T]

MAX_SWEEP_POINTS = 1000
MAX_POINTS = 1024  # of a constellation
NAMED_CONSTELLATIONS = {"8psk": 8, "16apsk": 16, "32apsk": 32}
_COUNTS_OF_POINTS = [2**bits for bits in range(1, MAX_POINTS.bit_length())]
_OTHER_ORDERS = "; or 8psk, 16apsk or 32apsk; or another power of two with a method's own :constellation="
_DASHES = dict.fromkeys(map(ord, "\u2010\u2011\u2012\u2013\u2014\u2212"), "-")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)


def plain(value: Any) -> str:
    """Text without the typographic minus signs, spaces and quotes that pasting brings along."""
    typed = str(value)
    if not typed.isascii():
        # Not NFKC throughout: it would read 10² as 102.
        typed = "".join(c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in typed)
        typed = typed.translate(_DASHES).replace("\u200b", "").strip(" \u2018\u2019\u201c\u201d")
    return typed.strip()


def name(value: Any) -> str:
    """A name in its one spelling: lower case, with underscores."""
    return re.sub(r"[-\s]+", "_", plain(value).lower())


def text(value: Any) -> str:
    """Free text, such as a path."""
    if isinstance(value, dict | list | tuple):
        raise InputError("expected one value, found several")
    return str(value)


def number(low: float = -math.inf, high: float = math.inf) -> Parser[float]:
    """A finite number from `low` to `high`."""

    def parse(value: Any) -> float:
        typed = plain(value)
        if re.fullmatch(r"[+-]?\d+(,\d+)+(\.\d+)?", typed):
            raise InputError(f"'{typed}' is ambiguous; write one number, with a decimal point and no comma")
        if not _NUMBER.fullmatch(typed) or not math.isfinite(float(typed)):
            raise InputError(f"expected a number with no unit, found '{typed[:40]}'")
        if not low <= float(typed) <= high:
            raise InputError(f"{typed[:40]} is outside the limits; use {low:,.12g} to {high:,.12g}")
        return float(typed) + 0.0  # no negative zero

    return parse


def whole(low: int, high: int) -> Parser[int]:
    """A whole number from `low` to `high`; `1e4` and `10_000` count."""

    def parse(value: Any) -> int:
        typed = re.sub(r"(?<=\d)[_ ](?=\d{3})", "", plain(value))
        if re.fullmatch(r"[1-9]\d{0,2}\.000", typed):
            raise InputError(f"'{typed}' is ambiguous; write the whole number without a point")
        parsed = number(low, high)(typed)
        if not parsed.is_integer():
            raise InputError(f"expected a whole number, found {typed}")
        return int(parsed)

    return parse


def flag(value: Any) -> bool:
    """True or false."""
    return choice("true", "yes", "on", "1", "false", "no", "off", "0")(value) in ("true", "yes", "on", "1")


def choice(*names: str, **aliases: str) -> Parser[str]:
    """One of `names`, in either letter case."""

    def parse(value: Any) -> str:
        chosen = aliases.get(name(value), name(value))
        if chosen not in names:
            raise unknown("value", plain(value), names)
        return chosen

    return parse


def parse_device(value: Any) -> str:
    """One of auto, cpu and cuda."""
    if name(value) == "mps":
        raise InputError("Apple's MPS has no double precision, which the receivers need; use cpu")
    return choice("auto", "cpu", "cuda", gpu="cuda")(value)


def qam_order(value: Any) -> int:
    """2, 4, 16, 64 or 256, also as `BPSK`, `QPSK`, `16QAM` or `16-qam`."""
    order = name(value).replace("bpsk", "2").replace("qpsk", "4").replace("qam", "").strip("_").removesuffix(".0")
    if order not in ("2", "4", "16", "64", "256"):
        raise InputError(f"unknown QAM order '{plain(value)[:40]}'; use 2 (BPSK), 4, 16, 64 or 256{_OTHER_ORDERS}")
    return int(order)


def modulation(value: Any) -> int | str:
    """A number of points, or the name of a constellation, also as `8-PSK`."""
    spelt = name(value).replace("_", "")
    if spelt in NAMED_CONSTELLATIONS:
        return spelt
    count = spelt.replace("qam", "").removesuffix(".0")
    return int(count) if count in map(str, _COUNTS_OF_POINTS) and plain(value)[0] != "-" else qam_order(value)


def modulations(value: Any) -> tuple[int | str, ...]:
    """Several, in rising order. Results go by the number of points, so no two may share it."""
    found = sorted(set(several(modulation)(value)), key=lambda own: (points_in(own), str(own)))
    for first, second in pairwise(found):
        if points_in(first) == points_in(second):
            raise InputError(
                f"{first} and {second} have as many points; compare them with METHOD:constellation={second}"
            )
    return tuple(found)


def points_in(modulation: int | str) -> int:
    """Its number of points."""
    return NAMED_CONSTELLATIONS[modulation] if isinstance(modulation, str) else modulation


def fraction(low: float, high: float) -> Parser[float]:
    """A number, also as `1/2`."""

    def parse(value: Any) -> float:
        above, slash, below = plain(value).replace("\u2044", "/").partition("/")
        return number(low, high)(number()(above) / number(1e-9)(below) if slash else value)

    return parse


def several(item: Parser[T], limit: int = MAX_SWEEP_POINTS) -> Parser[tuple[T, ...]]:
    """A list, a single value, or values separated by commas."""

    def parse(value: Any) -> tuple[T, ...]:
        if isinstance(value, str):
            value = value.strip().removeprefix("[").removesuffix("]").removesuffix(",").split(",")
        value = value.tolist() if hasattr(value, "tolist") else value  # an array or a tensor
        items = value if isinstance(value, list | tuple | range) else [value]
        if not 0 < len(items) <= limit:
            raise InputError(f"expected 1 to {limit:,} values, found {len(items):,}")
        return tuple(item(entry.strip() if isinstance(entry, str) else entry) for entry in items)

    return parse


def span(item: Parser[Any]) -> Parser[tuple[Any, Any]]:
    """`[low, high]`, or one value for both."""

    def parse(value: Any) -> tuple[Any, Any]:
        ends = several(item, 2)(value)
        if ends[0] > ends[-1]:
            raise InputError(f"{list(ends)} runs backwards; write [low, high]")
        return ends[0], ends[-1]

    return parse


def decibel_sweep(value: Any) -> tuple[float, ...]:
    """Ascending points in dB from `-5`, `-5,0,5` or `start:step:stop`, the stop included.

    >>> decibel_sweep("−10:5:0, 2.5")
    (-10.0, -5.0, 0.0, 2.5)
    """
    points = {point for part in several(_decibel_range)(value) for point in part}
    if len(points) > MAX_SWEEP_POINTS:
        raise InputError(f"{len(points):,} points pass the limit of {MAX_SWEEP_POINTS:,}; use a larger step")
    return tuple(sorted(points))


def _decibel_range(value: Any) -> list[float]:
    return number_range(re.sub(r"\s*db\b", "", plain(value), flags=re.IGNORECASE), number(-200, 200))


def number_range(value: Any, item: Parser[float]) -> list[float]:
    """One number, or those of `start:step:stop` with the stop included."""
    typed = plain(value)
    parts = [item(part) for part in typed.split(":")]
    if len(parts) == 1:
        return parts
    if len(parts) != 3:
        raise InputError(f"the range '{typed}' is ambiguous; write start:step:stop, such as -10:2.5:5")
    start, step, stop = parts
    steps = (stop - start) / step if step else -1
    # Either refuses 0:10:2, which is start:stop:step and would silently give one point.
    if steps < 0 or 0 < steps < 1 - 1e-9:
        raise InputError(f"the step of '{typed}' does not lead to its stop; write start:step:stop")
    if steps >= MAX_SWEEP_POINTS:
        raise InputError(f"'{typed}' passes the limit of {MAX_SWEEP_POINTS:,} points; use a larger step")
    return [round(start + index * step, 9) + 0.0 for index in range(int(steps + 1e-9) + 1)]


def as_plain(value: Any) -> Any:
    """Nested values as a file can hold them. Another Python object leaves only its name."""
    if isinstance(value, dict):
        return {key: as_plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [as_plain(entry) for entry in value]
    if value is None or type(value) in (bool, int, float, str):
        return value
    if hasattr(value, "tolist") or isinstance(value, Path):
        return str(value) if isinstance(value, Path) else value.tolist()
    return as_plain(value.to_mapping()) if hasattr(value, "to_mapping") else f"python object {type(value).__name__}"
