"""The suite's tables."""

from collections.abc import Sequence

from otfs_torch.benchmark.measures.rows import Row
from otfs_torch.benchmark.report.text import TextTable, cell, make_table, numbered_warnings, untrained

FAILS, CANNOT_RUN = "fails", "cannot run"


def cannot_run(line: Row) -> bool:
    """Whether its method refuses the task."""
    return line["verdict"] == CANNOT_RUN


def ranking_table(lines: Sequence[Row], goal: str, kind: str) -> TextTable:
    """One task's methods of one kind, best first. Those that cannot run it are named underneath."""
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
            place = "" if line["verdict"] else f"{ahead + 1} of {rivals + 1}"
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
    return make_table(columns, lines, f"A gap is the SNR in dB that a method needs beyond the reference's.{legend}")


_efficiency = cell("spectral_efficiency", ".2f")


def _gap(line: Row) -> str:
    if line["gap_db"] is None:
        return ""
    margin = "?" if line["gap_high_db"] is None else f"{line['gap_high_db'] - line['gap_db']:.2f}"
    return f"{line['gap_db']:+.2f} ± {margin}"
