"""The suite's tables and its `report.html`."""

from collections.abc import Mapping, Sequence
from html import escape

from otfs_torch.methods.sources import Source
from otfs_torch.metrics.rows import Row
from otfs_torch.report.chart import Style
from otfs_torch.report.page import document, html_figure, html_table
from otfs_torch.report.text import TextTable, cell, make_table, numbered_warnings, untrained

FAILS, CANNOT_RUN = "fails", "cannot run"
_HOW = (
    "The gap is the SNR that a method needs for the task's error rate, less that of no_pilot, which knows the channel "
    "and sends no pilot. ± is its 95% interval, from the frames that both saw. A method with a guard sends fewer "
    "bits with more energy each, so read its gap beside its spectral efficiency in bit/s/Hz. With :pdr_db=auto, each "
    "SNR has its best pilot-to-data energy ratio, chosen on other frames. The time is the receiver's on one core, "
    "in draws of 32 × 1024 complex noise samples. Detectors are given the true channel. ◀ marks your methods."
)


def cannot_run(line: Row) -> bool:
    """Whether its method refuses the task."""
    return (line["outcome"] or "").startswith(CANNOT_RUN)


def ranking_table(lines: Sequence[Row], goal: str, kind: str) -> TextTable:
    """One task's estimators or detectors, best first. Those that cannot run it are named underneath."""
    apart = [f"{line['method']}{' ◀' * line['yours']}" for line in lines if cannot_run(line)]
    lines = [line for line in lines if not cannot_run(line)]
    mark, legend = numbered_warnings(lines)
    legend += f"\nThese cannot run this task, and leaderboard.csv says why: {', '.join(apart)}." * bool(apart)
    columns = {
        kind: cell("method"),
        " ": lambda line: "◀" * line["yours"],
        "weights": untrained,
        "SNR": cell("snr_db", ".2f"),
        "gap": _gap,
        "bit/s/Hz": _efficiency,
        "PAPR": cell("papr_db", ".1f"),
        "parameters": cell("parameters", ","),
        "time": lambda line: f"{float(format(line['noise_draws'], '.2g')):g}" if line["noise_draws"] else "",
        "warning": mark,
        "outcome": lambda line: (line["outcome"] or "")[:160],
    }
    return make_table(columns, lines, f"Levels are in dB.{legend}")._replace(title=f"{goal}. The {kind}s")


def summary_table(contests: Sequence[Sequence[Row]]) -> TextTable:
    """A line for each of the user's methods in each ranking, beside the best built-in method that is no oracle."""
    lines = []
    for contest in contests:
        ranked = [line for line in contest if line["yours"] or line["method"].partition(":")[0] != "oracle"]
        best = next(line for line in ranked if not line["yours"])
        rivals = sum(not (line["yours"] or cannot_run(line)) for line in ranked)
        for at, line in enumerate(ranked):
            ahead = sum(not other["yours"] for other in ranked[:at])
            place = "" if (line["outcome"] or "").startswith((FAILS, CANNOT_RUN)) else f"{ahead + 1} of {rivals + 1}"
            lines += [line | {"place": place, "best": best}] * line["yours"]
    mark, legend = numbered_warnings(lines)
    columns = {
        "task": cell("scenario"),
        "method": cell("method"),
        "weights": untrained,
        "place": cell("place"),
        "gap": _gap,
        "bit/s/Hz": _efficiency,
        "best built-in": lambda line: line["best"]["method"],
        "its gap": lambda line: _gap(line["best"]),
        "its bit/s/Hz": lambda line: _efficiency(line["best"]),
        "warning": mark,
        "outcome": lambda line: CANNOT_RUN if cannot_run(line) else (line["outcome"] or "")[:40],
    }
    return make_table(columns, lines, f"A gap is the SNR in dB that a method needs beyond no_pilot's.{legend}")


def page(
    version: str,
    sections: Sequence[tuple[TextTable, tuple[str, bytes]]],
    styles: Mapping[str, Style],
    sources: Mapping[str, Source],
    notes: Sequence[str],
    config: str,
) -> str:
    """The report, from each ranking with the name and PNG of its chart."""
    rankings = "".join(
        f'<h2>{escape(table.title)}</h2><div class="beside"><div>{html_table(table, styles)}</div>'
        f"{html_figure(*picture)}</div>"
        for table, picture in sections
    )
    cited = "".join(
        f"<dt>{escape(name)}</dt><dd>{escape(citation)}. <em>Here:</em> {escape(departure)}</dd>"
        for name, (citation, departure) in sources.items()
    )
    said = "".join(f'<p class="warnings">{escape(note)}</p>' for note in notes)
    ending = f"<h2>The config that repeats this run</h2><pre>{escape(config)}</pre>"
    body = f"<p>{_HOW}</p>{said}{rankings}<h2>Sources, and where we depart from them</h2><dl>{cited}</dl>{ending}"
    return document(f"otfs-torch suite, version {version}", body)


_efficiency = cell("spectral_efficiency", ".2f")


def _gap(line: Row) -> str:
    if line["gap_db"] is None:
        return ""
    margin = "?" if line["gap_high_db"] is None else f"{line['gap_high_db'] - line['gap_db']:.2f}"
    return f"{line['gap_db']:+.2f} ± {margin}"
