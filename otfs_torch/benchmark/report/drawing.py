"""Charts in matplotlib."""

import base64
import io
import math
import textwrap
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import matplotlib
import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from otfs_torch.benchmark.report.chart import Chart, Curve, Mark

# One IEEE column. Labels are users' text, and never TeX. Journals refuse Type 3 fonts.
STYLE: dict[str, Any] = {
    **dict.fromkeys(("font.size", "axes.titlesize", "axes.labelsize", "legend.fontsize", "figure.titlesize"), 8),
    **{"figure.figsize": (3.5, 2.55), "savefig.dpi": 220, "text.usetex": False, "pdf.fonttype": 42, "ps.fonttype": 42},
    **{"axes.axisbelow": True, "axes.grid": True, "grid.alpha": 0.35, "axes.linewidth": 0.6, "grid.linewidth": 0.5},
    "axes.titley": 1.0,  # else each drawing measures all ticks to place the title
    **{"lines.linewidth": 1.0, "lines.markersize": 3.6, "lines.markeredgewidth": 0.8},
    **{"legend.frameon": False, "legend.handlelength": 2.6, "legend.columnspacing": 1.0, "legend.labelspacing": 0.25},
}
_NOTE_MARKERS = {"limit": ("v", "white", 1.2), "capped": ("o", "white", 1), "published": ("*", "none", 2.2)}
_LONGEST_LABEL = 44


class Figures(list[Figure]):
    """A list that a notebook shows as pictures."""

    def _repr_html_(self) -> str:
        sources = (base64.b64encode(render(figure, "png")).decode() for figure in self)
        return "".join(f'<img width="420" src="data:image/png;base64,{source}">' for source in sources)


@contextmanager
def styled(style: Mapping[str, Any] | None) -> Iterator[None]:
    """matplotlib's defaults, then ours, then the user's `style`: a notebook's own settings change no figure."""
    with matplotlib.style.context(["default", STYLE, dict(style or {})]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def draw(chart: Chart, style: Mapping[str, Any] | None = None) -> Figure:
    """The chart, with its legend under it."""
    with styled(style):
        figure = Figure(layout="constrained", label=chart.name)
        axes = figure.subplots()
        axes.set(
            xlabel=as_text(chart.x_label),
            ylabel=as_text(chart.y_label),
            yscale="log" if chart.logarithmic else "linear",
        )
        letters = int(figure.get_figwidth() * 125 / matplotlib.rcParams["font.size"])
        axes.set_title("\n".join(as_text(line, letters) for line in textwrap.wrap(chart.title, letters - 6)[:3]))
        entries = {}
        for index, curve in enumerate(chart.curves):
            aside = (index - (len(chart.curves) - 1) / 2) * 0.5 / len(chart.curves) if chart.ticks else 0
            line = _draw_curve(axes, curve, index, aside, joined=not (chart.ticks or chart.plane))
            if curve.kind != "published":
                note = f" ({curve.note})" * bool(curve.note)
                entries[line] = as_text(curve.label, max(letters - 8 - len(note), 12)) + note
        for key, text in chart.notes.items():
            marker, face, size = _NOTE_MARKERS[key]
            entries[Line2D([], [], ls="", color="0.3", marker=marker, mfc=face, ms=_marker_size(size))] = text
        _set_ranges(axes, chart)
        columns = max(1, min(letters // (max(map(len, entries.values())) + 6), len(entries)))
        figure.legend(entries, entries.values(), loc="outside lower center", ncols=columns, borderpad=0)
        if "figure.figsize" not in (style or {}):  # the plot keeps its height, whatever stands under it
            lines = math.ceil(len(entries) / columns) + 0.3 * min(max(map(len, chart.ticks), default=0), 20)
            figure.set_figheight(figure.get_figheight() + lines * matplotlib.rcParams["font.size"] * 1.3 / 72)
    return figure


def laid_out(figure: Figure, style: Mapping[str, Any] | None = None) -> Figure:
    """The figure with its layout fixed. With a layout engine, even an idle one, each save would draw it twice."""
    with styled({**(style or {}), "figure.autolayout": False, "figure.constrained_layout.use": False}):
        if engine := figure.get_layout_engine():
            engine.execute(figure)
        figure.set_layout_engine(None)
    return figure


def render(figure: Figure, kind: str, style: Mapping[str, Any] | None = None) -> bytes:
    """The figure as "png" or "pdf"."""
    buffer = io.BytesIO()
    with styled(style):
        figure.savefig(buffer, format=kind, metadata={"CreationDate": None} if kind == "pdf" else {})
    return buffer.getvalue()


def as_text(label: str, longest: int = _LONGEST_LABEL) -> str:
    """A label that matplotlib shows as it is, and that leaves room for the plot."""
    label = " ".join(label.split())
    short = label if len(label) <= longest else f"{label[: longest // 2]}…{label[1 - longest // 2 :]}"
    return "\u200b" + short.replace("$", r"\$") if short.startswith("_") else short.replace("$", r"\$")


def _marker_size(factor: float) -> float:
    return factor * matplotlib.rcParams["lines.markersize"]


def _set_ranges(axes: Axes, chart: Chart) -> None:
    marks = [mark for curve in chart.curves for mark in curve.marks]
    if chart.doubling:
        axes.set_xscale("log", base=2)
    if chart.plane:
        axes.set_aspect("equal")
    elif chart.ticks:
        axes.set_xticks(range(len(chart.ticks)), [as_text(tick, 20) for tick in chart.ticks], rotation=40, ha="right")
    elif places := chart.only_places:
        axes.set_xticks(places, [f"{place:g}" for place in places])
    elif not chart.doubling:  # more labels such as −27.5 would touch
        axes.locator_params(axis="x", nbins=7)
    if chart.logarithmic:
        # An interval may reach almost to zero, and must not set the scale.
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, min(mark.y for mark in marks) / 4), min(high, 2.5 * max(mark.y for mark in marks)))


def _draw_curve(axes: Axes, curve: Curve, rank: int, aside: float, joined: bool) -> Line2D:
    colour, marker, dashes = curve.style

    def plot(marks: list[Mark], **looks: Any) -> Line2D:
        return axes.plot([mark.x + aside for mark in marks], [mark.y for mark in marks], color=colour, **looks)[0]

    if curve.kind == "published":
        return plot(curve.marks, ls="", marker="*", ms=_marker_size(2.2), mfc="none", mew=0.6)
    if curve.kind == "bound":
        return plot(
            curve.marks,
            ls=dashes if joined else "",
            marker="" if joined and len(curve.marks) > 1 else "_",
            zorder=3,
        )
    spans = np.array([(mark.x + aside, mark.low, mark.high) for mark in curve.marks if mark.low is not None])
    if curve.kind == "smooth":
        if len(spans):
            axes.fill_between(*spans.T, color=colour, alpha=0.2, lw=0)
        return plot(curve.marks, ls=dashes, marker=marker, markevery=12)
    if len(spans):
        axes.vlines(*spans.T, color=colour, lw=0.7)
    line = plot(curve.measured, ls=dashes if joined else "", marker=marker)
    capped = [mark for mark in curve.measured if mark.capped]
    plot(capped, ls="", marker="o" if marker in "x+." else marker, mfc="white")
    # Methods share their limits, so the triangles nest.
    size = _marker_size(0.8 + 0.5 * (rank % 5))
    plot([mark for mark in curve.marks if mark.limit], ls="", marker="v", ms=size, mfc="none", mew=0.6)
    return line
