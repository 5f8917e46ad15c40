"""Charts as pgfplots source, to `\\input` in a paper."""

import unicodedata

from otfs_torch.benchmark.report.chart import Chart, Curve, Mark

_MARKS = {"o": "*", "s": "square*", "D": "diamond*", "^": "triangle*", "p": "pentagon*", "x": "x", "+": "+"}
_MARKS |= {"<": "halfsquare left*", ">": "halfsquare right*", ".": "|"}
_DASHES = {"-": "solid", "--": "dashed", "-.": "dashdotted", ":": "densely dotted"}
_LIMIT = "only marks, mark=triangle*, mark options={rotate=180, fill=white}"
_NOTES = {
    "limit": _LIMIT,
    "capped": "only marks, mark=*, mark options={fill=white}",
    "published": "only marks, mark=star, mark size=3.5pt",
}
_ESCAPES = {c: f"\\{c}" for c in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "–": "--",
    "−": "-",
    "µ": r"\textmu{}",
    "°": r"\textdegree{}",
}


def latex_text(text: str) -> str:
    """Text that pdfLaTeX sets as text. A character that it has no glyph for becomes its code point."""

    def escaped(character: str) -> str:
        latin = character.isascii() or (
            character.isalpha() and "\u00c0" <= character <= "\u00ff" and character not in "ÐðÞþ"
        )
        return _ESCAPES.get(character, character if latin and character.isprintable() else f"U+{ord(character):04X}")

    return "".join(map(escaped, unicodedata.normalize("NFC", " ".join(text.split()))))


def pgfplots(chart: Chart) -> str:
    """A `tikzpicture` that needs only `\\usepackage{pgfplots}`."""
    options = [
        f"{key}={{{latex_text(text)}}}"
        for key, text in (("title", chart.title), ("xlabel", chart.x_label), ("ylabel", chart.y_label))
    ]
    options += ["grid=major", "legend pos=outer north east", "legend cell align=left"]
    if chart.logarithmic:
        options += ["ymode=log", f"ymin={min(mark.y for curve in chart.curves for mark in curve.marks) / 4:.3g}"]
    options += ["xmode=log", "log basis x=2"] * chart.doubling + ["axis equal"] * chart.plane
    if chart.ticks:
        labels = ",".join(f"{{{latex_text(tick)}}}" for tick in chart.ticks)
        options += [
            f"xtick={{0,...,{len(chart.ticks) - 1}}}",
            f"xticklabels={{{labels}}}",
            "xticklabel style={rotate=35, anchor=east}",
        ]
    elif places := chart.only_places:
        options.append(f"xtick={{{','.join(f'{place:g}' for place in places)}}}")
    lines = [r"% Needs \usepackage{pgfplots}.", r"\begin{tikzpicture}"]
    lines += [
        rf"\definecolor{{curve{at}}}{{HTML}}{{{curve.style.colour[1:].upper()}}}"
        for at, curve in enumerate(chart.curves)
    ]
    lines.append("\\begin{axis}[\n  " + ",\n  ".join(options) + "]")
    for index, curve in enumerate(chart.curves):
        lines += _curve(curve, f"curve{index}", joined=not (chart.ticks or chart.plane))
    for key, text in chart.notes.items():
        lines += _legend(_NOTES[key], text)
    return "\n".join([*lines, r"\end{axis}", r"\end{tikzpicture}", ""])


def _curve(curve: Curve, colour: str, joined: bool) -> list[str]:
    if curve.kind == "published":
        return _plot(f"{colour}, {_NOTES['published']}", curve.marks)
    mark = _MARKS[curve.style.marker] if curve.kind == "points" else "none" if joined else "-"
    looks = f"{colour}, mark={mark}, {_DASHES[curve.style.dashes]}, mark options=solid" + ", only marks" * (not joined)
    bars = curve.kind == "points" and any(point.low is not None for point in curve.measured)
    return [
        *_legend(looks, curve.legend),
        *_plot(looks + ", error bars/y dir=both, error bars/y explicit" * bars, curve.measured, bars),
        *_plot(
            f"{colour}, only marks, mark={'*' if mark in 'x+|' else mark}, mark options={{fill=white}}",
            [point for point in curve.measured if point.capped],
        ),
        *_plot(f"{colour}, {_LIMIT}", [point for point in curve.marks if point.limit]),
    ]


def _legend(looks: str, label: str) -> list[str]:
    return [rf"\addlegendimage{{{looks}}}", rf"\addlegendentry{{{{{latex_text(label)}}}}}"]


def _plot(looks: str, marks: list[Mark], bars: bool = False) -> list[str]:
    def coordinate(mark: Mark) -> str:
        place = f"  ({mark.x:.6g}, {mark.y:.6g})"
        if not bars or mark.low is None or mark.high is None:
            return place
        # TeX's logarithm cannot take a lower end that rounds to zero.
        below = min(mark.y - mark.low, 0.99 * mark.y) if mark.low >= 0 else mark.y - mark.low
        return f"{place} += (0, {mark.high - mark.y:.4g}) -= (0, {below:.4g})"

    return [rf"\addplot[forget plot, {looks}] coordinates {{", *map(coordinate, marks), "};"] if marks else []
