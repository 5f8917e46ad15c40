"""Charts in matplotlib."""

import io
import warnings
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from otfs_torch.report.chart import Chart, Curve, Mark

# Labels are users' text, and never TeX. Journals refuse Type 3 fonts.
STYLE: Any = {"font.size": 9, "text.usetex": False, "pdf.fonttype": 42, "axes.axisbelow": True}
_NOTE_MARKERS = {"limit": ("v", "white", 6), "capped": ("o", "white", 5), "published": ("*", "none", 11)}
_LONGEST_LABEL = 44


def draw(chart: Chart) -> Figure:
    """The chart, with its legend beside it."""
    with matplotlib.rc_context(STYLE):
        figure = Figure((7.4, 4.2), layout="constrained")
        axes = figure.subplots()
        axes.set(xlabel=chart.x_label, ylabel=chart.y_label, yscale="log" if chart.logarithmic else "linear")
        axes.set_title(as_text(chart.title))
        axes.grid(alpha=0.35)
        axes.grid(which="minor", alpha=0.12)
        entries = {}
        for index, curve in enumerate(chart.curves):
            aside = (index - (len(chart.curves) - 1) / 2) * 0.5 / len(chart.curves) if chart.ticks else 0
            line = _draw_curve(axes, curve, index, aside, joined=not chart.ticks)
            if curve.kind != "published":
                entries[line] = as_text(curve.label)
        for key, text in chart.notes.items():
            marker, face, size = _NOTE_MARKERS[key]
            entries[Line2D([], [], ls="", color="0.3", marker=marker, mfc=face, ms=size)] = text
        if chart.ticks:
            axes.set_xticks(range(len(chart.ticks)), map(as_text, chart.ticks), rotation=35, ha="right")
        if chart.logarithmic:
            # An interval may reach almost to zero, and must not set the scale.
            lowest = min(mark.y for curve in chart.curves for mark in curve.marks)
            axes.set_ylim(
                max(axes.get_ylim()[0], lowest / 4),
                min(axes.get_ylim()[1], 2.5 * max(mark.y for curve in chart.curves for mark in curve.marks)),
            )
        columns = 1 + len(entries) // 25
        figure.set_figwidth(5.4 + 2 * columns)
        figure.legend(entries, entries.values(), loc="outside right upper", frameon=False, ncols=columns)
    return figure


def render(figure: Figure, kind: str) -> bytes:
    """The figure as "png" or "pdf"."""
    buffer = io.BytesIO()
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format=kind, dpi=130, metadata={"CreationDate": None} if kind == "pdf" else {})
    return buffer.getvalue()


def as_text(label: str) -> str:
    """A label that matplotlib shows as it is, and that leaves room for the plot."""
    label = " ".join(label.split())
    short = label if len(label) <= _LONGEST_LABEL else f"{label[:24]}…{label[-19:]}"
    return "\u200b" + short.replace("$", r"\$") if short.startswith("_") else short.replace("$", r"\$")


def _draw_curve(axes: Axes, curve: Curve, rank: int, aside: float, joined: bool) -> Line2D:
    colour, marker = curve.style

    def plot(marks: list[Mark], **looks: Any) -> Line2D:
        return axes.plot([mark.x + aside for mark in marks], [mark.y for mark in marks], color=colour, **looks)[0]

    if curve.kind == "published":
        return plot(curve.marks, ls="", marker="*", ms=11, mfc="none", mew=0.8)
    if curve.kind == "bound":
        return plot(
            curve.marks,
            ls="--" if joined else "",
            lw=1,
            marker="" if joined and len(curve.marks) > 1 else "_",
            zorder=3,
        )
    spans = np.array([(mark.x + aside, mark.low, mark.high) for mark in curve.marks if mark.low is not None])
    if curve.kind == "smooth":
        axes.fill_between(*spans.T, color=colour, alpha=0.2, lw=0)
        return plot(curve.marks, lw=1.4)
    if len(spans):
        axes.vlines(*spans.T, color=colour, lw=0.9)
    line = plot(curve.measured, ls="-" if joined else "", lw=1.3, marker=marker, ms=5)
    capped = [mark for mark in curve.measured if mark.capped]
    plot(capped, ls="", marker="o" if marker in "x+" else marker, ms=5, mfc="white")
    # Methods share their limits, so the triangles nest.
    plot([mark for mark in curve.marks if mark.limit], ls="", marker="v", ms=4 + 2.5 * (rank % 5), mfc="none", mew=0.8)
    return line
