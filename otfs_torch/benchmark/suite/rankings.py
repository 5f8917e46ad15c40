"""The suite's results: the shipped rows and the user's, ranked task by task."""

import math
import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from otfs_torch.benchmark.evaluation.report_files import write_figures, write_page
from otfs_torch.benchmark.evaluation.results import Results
from otfs_torch.benchmark.measures.columns import COLUMNS
from otfs_torch.benchmark.measures.crossings import highest_crossing
from otfs_torch.benchmark.measures.ranking import Gap, gap_between
from otfs_torch.benchmark.measures.rows import Row
from otfs_torch.benchmark.measures.sensor_ranks import with_misses
from otfs_torch.benchmark.measures.tally import Tally
from otfs_torch.benchmark.planning.compared_methods import Entrant
from otfs_torch.benchmark.planning.options import Experiment
from otfs_torch.benchmark.report import curves, page, suite_page, text
from otfs_torch.benchmark.report.chart import Chart, Style, styles
from otfs_torch.benchmark.report.suite_page import CANNOT_RUN, FAILS
from otfs_torch.benchmark.store.counts import Store, read_store
from otfs_torch.benchmark.store.keys import parse_key
from otfs_torch.benchmark.suite.tasks import SUITE, TUNED, goal_of, reference_of, refusals, version
from otfs_torch.link.assumptions import AssumptionWarning
from otfs_torch.link.catalogue.naming import Method
from otfs_torch.link.catalogue.sources import SOURCES
from otfs_torch.link.pairing import OWN_DETECTOR

_RIVALS_DRAWN = 5
_AGAIN = " (run again)"


class Standings(Results):
    """`rows` hold the shipped results and the user's. `leaderboard` has a line for each method on each task.

    A line's `kind` is "estimator", which includes whole receivers; "detector" for a method that is handed the true
    channel; or "sensor". Its `outcome` is empty where the method reaches the task's target, and else begins with its
    `verdict`: "fails" or "cannot run".
    """

    def __init__(self, experiment: Experiment) -> None:
        super().__init__(Store(), experiment)
        self.rows, self.leaderboard, self.groups = [], [], []
        self.notes: list[str] = []
        self._tasks: dict[str, Experiment] = {}

    def add(self, name: str, task: Experiment, own: Sequence[Store], outcomes: dict[Entrant, tuple[str, str]]) -> None:
        """Rank one task. The user's methods have rows in their `own` stores, or else `outcomes`: a verdict and why."""
        shipped = read_store(SUITE / name)
        by_method: dict[str, dict[float, tuple[Row, Tally]]] = defaultdict(dict)
        for store in (shipped, *own):
            for key, row in store.rows.items():
                label = parse_key(key).label
                label += _AGAIN * (store is not shipped and label in shipped.identity["methods"])
                row = (with_misses(row) if task.sense else row) | {"method": label, "yours": store is not shipped}
                by_method[label][row["snr_db"]] = row, store.tallies[key]
        reference, lines = list(by_method[reference_of(name)].values()), []
        for counted in (list(points.values()) for points in by_method.values()):
            self.rows += [{column: row.get(column) for column in COLUMNS} for row, _ in counted]
            lines.append(_line([row for row, _ in counted], gap_between(counted, reference, goal_of(task)[1]), task))
        refused = {Entrant(label, Method(label)): (CANNOT_RUN, why) for label, why in refusals(name).items()}
        for entrant, (verdict, why) in (refused | outcomes).items():
            kind = _kind(task, entrant.method.true_channel and entrant.method.source != "oracle")
            known = {"scenario": name, "kind": kind, "method": entrant.label, "yours": entrant in outcomes}
            lines.append(dict.fromkeys(lines[0]) | known | {"outcome": f"{verdict}: {why}", "verdict": verdict})
        self.leaderboard += sorted(lines, key=_place)
        self._tasks[name] = task

    @cached_property
    def looks(self) -> dict[str, Style]:
        """A built-in method looks the same tuned, since a chart has only the better of the two."""
        tuned = {line["method"] for line in self.leaderboard if not line["yours"] and line["method"].endswith(TUNED)}
        looks = styles(row["method"] for row in self.rows if row["method"] not in tuned)
        return looks | {label: looks[label.removesuffix(TUNED)] for label in tuned}

    def charts(self) -> list[Chart]:
        """For each task and kind: the user's methods, the reference, and the best of ours."""
        found = []
        for (name, kind), lines in self._contests().items():
            each_once = {line["method"].removesuffix(TUNED): None for line in lines if not line["yours"]}
            best = [
                next(line["method"] for line in lines if line["method"] in (rival, rival + TUNED))
                for rival in list(each_once)[:_RIVALS_DRAWN]
            ]
            drawn = {reference_of(name), *best, *(line["method"] for line in lines if line["yours"])}
            rows = [row for row in self.rows if row["scenario"] == name and row["method"] in drawn]
            rate = goal_of(self._tasks[name])[0].replace("miss", "pd")
            chart = next(chart for chart in curves.charts(rows, self.looks) if chart.name.startswith(f"{rate}_"))
            found.append(replace(chart, name=f"{chart.name}_{name}_{kind}s", title=f"{chart.title}: {kind}s"))
        return found

    def tables(self) -> list[text.TextTable]:
        return [
            suite_page.ranking_table(lines, self._goal(name), kind) for (name, kind), lines in self._contests().items()
        ]

    def __repr__(self) -> str:
        """Where the user's methods stand. Without any, all rankings."""
        return "\n\n".join(map(text.plain_text, self._shown()))

    def _repr_html_(self) -> str:
        """The same, with the charts that the user's methods are in."""
        from otfs_torch.benchmark.report.drawing import Figures, draw

        charts = self.charts()
        contests = zip(charts, self._contests().values(), strict=True)
        own = [chart for chart, lines in contests if any(line["yours"] for line in lines)]
        figures = Figures(draw(chart, self.style) for chart in own or charts)
        return page.in_notebook(self._shown(), self.looks) + figures._repr_html_()

    def _shown(self) -> list[text.TextTable]:
        yours = any(line["yours"] for line in self.leaderboard)
        return [suite_page.summary_table(list(self._contests().values()))] if yours else self.tables()

    def warn(self) -> None:
        """Only the user's own rows are news."""
        yours = {line["method"] for line in self.leaderboard if line["yours"]}
        for message in text.warnings_of([row for row in self.rows if row["method"] in yours]):
            warnings.warn(message, AssumptionWarning, stacklevel=4)

    def write(self, folder: Path) -> None:
        """The tables, the figures and the report."""
        self.folder, charts = folder, self.charts()
        self.write_tables(folder)
        pictures = write_figures(folder, charts, self.style)
        rankings = list(zip(self.tables(), pictures.items(), strict=True))
        content = {"rankings": rankings, "styles": self.looks, "sources": SOURCES, "notes": self.notes}
        write_page(folder, "suite", f"otfs-torch suite, version {version()}", **content)

    def _contests(self) -> dict[tuple[str, str], list[Row]]:
        contests = defaultdict(list)
        for line in self.leaderboard:
            contests[line["scenario"], line["kind"]].append(line)
        return contests

    def _goal(self, name: str) -> str:
        task = self._tasks[name]
        rate, target = goal_of(task)
        goal = f"Pd {1 - target:g} at a Pfa of {task.pfa:g}" if task.sense else f"{rate.upper()} {target:g}"
        goal += f" at rate {task.code_rate[0]:.3g}" if task.code_rate else ""
        frames = f"{task.frames} frames a point"
        return f"{name}: {(task.qam or (4,))[0]}-QAM, {goal}, {frames}, gaps to {reference_of(name)}"


def _line(rows: list[Row], gap: Gap, task: Experiment) -> Row:
    first, last = rows[0], max(rows, key=lambda row: row["snr_db"])
    outcome = gap.limit and "reaches it, at an SNR that these points cannot place"
    column, target = goal_of(task)
    rate, missed = last[column], last[column] > target
    return {
        "scenario": first["scenario"],
        "kind": _kind(task, first["nmse_db"] is None and first["detector"] != OWN_DETECTOR),
        "method": first["method"],
        "yours": first["yours"],
        "snr_db": gap.snr_db,
        "gap_db": gap.gap_db,
        "gap_low_db": None if gap.gap_db is None or gap.margin_db is None else gap.gap_db - gap.margin_db,
        "gap_high_db": None if gap.gap_db is None or gap.margin_db is None else gap.gap_db + gap.margin_db,
        "outcome": f"{FAILS}: {rate:.1e} at {last['snr_db']:g} dB" if missed else outcome,
        "reached_db": None if missed else highest_crossing(rows, column, target),
        "last_rate": rate,
        "bits_per_frame": None if task.sense else first["bits"] // first["frames"],
        "spectral_efficiency": None if task.sense else max(map(_efficiency_when_decoded, rows)),
        "papr_db": first["papr_db"],
        "parameters": first["parameters"],
        "noise_draws": sum(row["noise_draws"] for row in rows) / len(rows),
        "trained": first["trained"],
        "warning": last["warning"] or first["warning"],
        "verdict": FAILS if missed else None,
    }


def _kind(task: Experiment, has_true_channel: bool) -> str:
    return "sensor" if task.sense else "detector" if has_true_channel else "estimator"


def _efficiency_when_decoded(row: Row) -> float:
    return row["spectral_efficiency"] / (1 - (row["bler"] or 0) or 1)


def _place(line: Row) -> tuple[bool, bool, float, float]:
    needed, rate = line["snr_db"] if line["snr_db"] is not None else line["reached_db"], line["last_rate"]
    return (
        line["kind"] == "detector",
        suite_page.cannot_run(line),
        math.inf if needed is None else needed,
        math.inf if rate is None else rate,
    )
