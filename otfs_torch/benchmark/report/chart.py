"""A figure as plain data, which matplotlib, pgfplots and TensorBoard each draw in their own way."""

import colorsys
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple


class Style(NamedTuple):
    """A hex colour; and, for print in grey, a marker and a line style in matplotlib's notation."""

    colour: str
    marker: str
    dashes: str = "-"


CRAMER_RAO = "Cramér–Rao bound"
_MOST_TICKS = 9
BOUND_STYLE = Style("#000000", "", "--")
_BUILT_IN = {
    "cross_mf": Style("#0072b2", "o"),
    "multi_pilot": Style("#e69f00", "s", "-."),
    "multi_pilot_tuned": Style("#8c510a", "D", "-."),
    "single_pilot": Style("#a6a200", "p", "-."),
    "embedded": Style("#cc79a7", "^", "-."),
    "profile_net": Style("#56b4e9", "D", "--"),
    "iterative": Style("#f4845f", "^"),
    "unfolded": Style("#d7191c", "s"),
    "unfolded_chirp": Style("#009e73", "D"),
    "joint": Style("#7b3294", "p"),
    "ls": Style("#8c8c3a", "x", "-."),
    "lmmse_ce": Style("#35978f", "D", ":"),
    "denoiser": Style("#9e0168", "s", ":"),
    "omp": Style("#bf812d", "<", "--"),
    "sbl": Style("#2166ac", ">", "--"),
    "cnn": Style("#66a61e", "s", "--"),
    "unfolded_ep": Style("#c51b28", "o", "--"),
    "turbo_ep": Style("#5e3c99", "<"),
    "ofdm": Style("#e08214", "<", "-."),
    "ofdm_ici": Style("#01665e", "^", "--"),
    "deeprx": Style("#d01c8b", "p", "--"),
    "periodogram": Style("#e69f00", "o", "-."),
    "nomp": Style("#0072b2", "^", ":"),
    "perfect_csi": Style("#808080", "x", ":"),
    "no_pilot": Style("#222222", "+", ":"),
    "oracle": Style("#4d4d4d", "o", ":"),
    "matched_bound": Style("#8a9bb0", ".", "-"),
}
_OTHERS = ("#e7298a", "#17becf", "#4d9221", "#3f37c9", "#b5651d", "#2f4f4f", "#b388eb", "#800020")
_DISTINCT = 120.0  # between two colours, in levels of red, green and blue


def styles(labels: Iterable[str]) -> dict[str, Style]:
    """A style for each method. No two in a run look alike in grey.

    A built-in one has the same in every run, with options too unless it stands there twice.
    """
    labels = list(dict.fromkeys(labels))
    names = [label.partition(":")[0] for label in labels]
    alone = {label: name for label, name in zip(labels, names, strict=True) if names.count(name) == 1}
    known = _BUILT_IN | {label: _BUILT_IN[name] for label, name in alone.items() if name in _BUILT_IN}
    taken = {style[1:] for label, style in known.items() if label in labels}
    shapes = [(marker, dashes) for dashes in ("-", "--", "-.", ":") for marker in "p^osD<>"]
    used = {marker for marker, _ in taken}
    free = sorted((shape for shape in shapes if shape not in taken), key=lambda shape: shape[0] in used)
    others = [label for label in labels if label not in known]
    colours = [style.colour for label, style in known.items() if label in labels]
    for at, label in enumerate(others):
        colours.append(_apart_from(colours))
        known[label] = Style(colours[-1], *free[at % len(free)])
    return known


def _apart_from(taken: list[str]) -> str:
    """The first spare colour that can be told from all those `taken`, or else the one that is furthest from them."""

    def distance(colour: str) -> float:
        apart = (math.dist(bytes.fromhex(colour[1:]), bytes.fromhex(other[1:])) for other in taken)
        return min([_DISTINCT, *apart])

    return max(map(_colour, range(len(_OTHERS) + len(taken))), key=distance)


def _colour(index: int) -> str:
    if index < len(_OTHERS):
        return _OTHERS[index]
    golden_turn = index * 0.618 % 1
    return "#" + "".join(f"{round(255 * part):02x}" for part in colorsys.hls_to_rgb(golden_turn, 0.4, 0.7))


class Mark(NamedTuple):
    """A point. With `limit`, no error was seen and `y` is the rate that one would have given."""

    x: float
    y: float
    low: float | None = None
    high: float | None = None
    capped: bool = False
    limit: bool = False


@dataclass(frozen=True)
class Curve:
    """`points` has markers and error bars, `smooth` is a bare line with a band."""

    label: str
    style: Style
    marks: list[Mark]
    kind: Literal["points", "smooth", "bound", "published"] = "points"
    note: str = ""
    untrained: bool = False

    @property
    def legend(self) -> str:
        """Its label, and its note in brackets."""
        return f"{self.label} ({self.note})" if self.note else self.label

    @property
    def measured(self) -> list[Mark]:
        """The marks that are values, and not limits."""
        return [mark for mark in self.marks if not mark.limit]


@dataclass(frozen=True)
class Chart:
    """`name` is safe as a file's. With `ticks`, the x values are their indices and no line joins them.

    `x_unit` is that of its x values, and with `doubling` they are spaced by their logarithm. A `plane` shows
    loose complex values, on axes of one scale.
    """

    name: str
    title: str
    x_label: str
    y_label: str
    logarithmic: bool
    curves: list[Curve]
    ticks: list[str] = field(default_factory=list)
    x_unit: str = "dB"
    doubling: bool = False
    plane: bool = False

    @property
    def notes(self) -> dict[str, str]:
        """The special marks that need a line in the legend."""
        marks = [mark for curve in self.curves for mark in curve.marks]
        notes = {
            "limit": "no errors: below this" * any(mark.limit for mark in marks),
            "capped": "stopped at the frame cap" * any(mark.capped and not mark.limit for mark in marks),
            "published": "published" * any(curve.kind == "published" for curve in self.curves),
        }
        return {key: text for key, text in notes.items() if text}

    @property
    def only_places(self) -> list[float]:
        """The x values, if there are none in between and each is to have a tick, as for a count of streams."""
        places = sorted({mark.x for curve in self.curves for mark in curve.marks})
        is_count = not self.x_unit and all(float(place).is_integer() for place in places)
        if self.plane or not (len(places) == 1 or is_count or (not self.x_unit and len(places) <= _MOST_TICKS)):
            return []
        return places[:: math.ceil(len(places) / _MOST_TICKS)]
