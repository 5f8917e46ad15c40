"""A figure as plain data, which matplotlib, pgfplots and TensorBoard each draw in their own way."""

import colorsys
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple


class Style(NamedTuple):
    """A hex colour, and a marker in matplotlib's notation."""

    colour: str
    marker: str


BOUND_STYLE = Style("#000000", "")
_BUILT_IN = {
    "cross_mf": Style("#0072b2", "o"),
    "multi_pilot": Style("#e69f00", "s"),
    "multi_pilot_tuned": Style("#8c510a", "D"),
    "single_pilot": Style("#a6a200", "p"),
    "embedded": Style("#cc79a7", "^"),
    "profile_net": Style("#56b4e9", "D"),
    "iterative": Style("#f4845f", "^"),
    "unfolded": Style("#d7191c", "s"),
    "unfolded_chirp": Style("#009e73", "D"),
    "joint": Style("#7b3294", "o"),
    "perfect_csi": Style("#808080", "x"),
    "no_pilot": Style("#222222", "+"),
}
_OTHERS = ("#e7298a", "#17becf", "#4d9221", "#3f37c9", "#b5651d", "#2f4f4f", "#b388eb", "#800020")
_MARKERS = "p^osD"


def styles(labels: Iterable[str]) -> dict[str, Style]:
    """A style for each method. A built-in one has the same in every run."""
    others = [label for label in dict.fromkeys(labels) if label not in _BUILT_IN]
    return _BUILT_IN | {label: Style(_colour(at), _MARKERS[at % len(_MARKERS)]) for at, label in enumerate(others)}


def _colour(index: int) -> str:
    if index < len(_OTHERS):
        return _OTHERS[index]
    golden_turn = index * 0.618 % 1
    return "#" + "".join(f"{round(255 * part):02x}" for part in colorsys.hls_to_rgb(golden_turn, 0.4, 0.7))


class Mark(NamedTuple):
    """A point. With `limit`, no error was seen and `y` is the interval's upper end."""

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

    @property
    def measured(self) -> list[Mark]:
        """The marks that are values, and not limits."""
        return [mark for mark in self.marks if not mark.limit]


@dataclass(frozen=True)
class Chart:
    """`name` is safe as a file's. With `ticks`, the x values are their indices and no line joins them."""

    name: str
    title: str
    x_label: str
    y_label: str
    logarithmic: bool
    curves: list[Curve]
    ticks: list[str] = field(default_factory=list)

    @property
    def notes(self) -> dict[str, str]:
        """The special marks that need a line in the legend."""
        marks = [mark for curve in self.curves for mark in curve.marks]
        notes = {
            "limit": "no errors: upper limit" * any(mark.limit for mark in marks),
            "capped": "stopped at the frame cap" * any(mark.capped and not mark.limit for mark in marks),
            "published": "published" * any(curve.kind == "published" for curve in self.curves),
        }
        return {key: text for key, text in notes.items() if text}
