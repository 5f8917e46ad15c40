"""What an evaluation returns."""

import hashlib
import warnings
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from otfs_torch.benchmark.measures.groups import group_table, name_of, names_of, with_groups_as_one
from otfs_torch.benchmark.measures.leaderboard import leaderboard
from otfs_torch.benchmark.measures.paired import with_gains
from otfs_torch.benchmark.measures.published import read_published
from otfs_torch.benchmark.measures.rows import Row, write_table
from otfs_torch.benchmark.measures.sensor_ranks import sensor_leaderboard
from otfs_torch.benchmark.planning.compared_methods import pick_label
from otfs_torch.benchmark.planning.options import Experiment
from otfs_torch.benchmark.report import curves, page, text
from otfs_torch.benchmark.report.chart import Chart, Style, styles
from otfs_torch.benchmark.report.layer_charts import layer_charts
from otfs_torch.benchmark.report.style_file import read_style
from otfs_torch.benchmark.store.counts import Store
from otfs_torch.link.assumptions import AssumptionWarning

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Results:
    """The rows of an evaluation. It prints as its tables, and in a notebook shows its curves too.

    Attributes:
        folder: where they are stored, if anywhere.
        layers: with `per_layer`, a dict for each method, point and layer, with the columns of `layers.csv`.
    """

    def __init__(self, store: Store, experiment: Experiment) -> None:
        self.store, self._target_ber, self._target_bler = store, experiment.target_ber, experiment.target_bler
        self._published, self.style = read_published(experiment.published), read_style(experiment.style)
        self._against, self._per_layer = experiment.against, experiment.per_layer
        self.layers: list[Row] = []
        self.folder: Path | None = None

    @cached_property
    def rows(self) -> list[Row]:
        """A dict for each method and point, with the columns of `results.csv`. An empty number is `None`."""
        rows = self.store.table()
        if self._against is None:
            return rows
        tallies = [self.store.tallies.get(key) for key in self.store.rows]
        rival = pick_label(self._against, names_of(rows), "method for --against")
        return with_gains(rows, tallies, rival, self.store.keys, self.store.level)

    @cached_property
    def groups(self) -> list[Row]:
        """A dict for each group of checkpoints and point, with the columns of `groups.csv`."""
        return group_table(self.rows, self.store.keys, self.store.level, list(self.store.metrics))

    @cached_property
    def leaderboard(self) -> list[Row]:
        """A dict for each curve or group, best first, with the columns of `leaderboard.csv`."""
        costs = [(row["parameters"], row["seconds"]) for row in self.store.rows.values()]
        pairs = zip(self.rows, self.store.rows.values(), strict=True)
        rows = [row | {"flops": stored.get("flops")} for row, stored in pairs]
        if self._senses:
            return sensor_leaderboard(rows, costs, self.store.keys)
        return leaderboard(rows, costs, self._target_ber, self.store.keys, self.store.level, self._target_bler)

    @property
    def _senses(self) -> bool:
        return bool(self.store.identity.get("sense"))

    @cached_property
    def looks(self) -> dict[str, Style]:
        """Each method's colour, marker and dashes. A group's members share its own."""
        looks = styles(map(name_of, self.rows))
        return looks | {row["method"]: looks[name_of(row)] for row in self.rows}

    @property
    def drawn_with(self) -> dict[str, Any]:
        """What its tables and figures depend on, beside the counts."""
        files = {"published": self._published, "style": self.style}
        digests = {
            key: hashlib.sha256(repr(content).encode()).hexdigest()[:16] for key, content in files.items() if content
        }
        options = {"target_ber": self._target_ber, "target_bler": self._target_bler, "against": self._against}
        options["per_layer"] = self._per_layer or None
        return {key: value for key, value in options.items() if value is not None} | digests

    def charts(self) -> list[Chart]:
        """Each metric against each swept quantity, as plain data."""
        keys, level, metrics = self.store.keys, self.store.level, list(self.store.metrics)
        rows = with_groups_as_one(self.rows, keys, level, metrics)
        by_layer = layer_charts(self.layers, self.looks, keys)
        return [*curves.charts(rows, self.looks, self._published, keys, level, metrics), *by_layer]

    def plot(self) -> "list[Figure]":
        """The `charts` as matplotlib figures, one column of a paper wide. Each has its chart's name as its label."""
        from otfs_torch.benchmark.report.drawing import Figures, draw

        return Figures(draw(chart, self.style) for chart in self.charts())

    def tables(self) -> list[text.TextTable]:
        """The results and the leaderboard as text."""
        return [
            text.results_table(self.rows, self.store.keys, self.store.level, list(self.store.metrics)),
            (text.sensors_table if self._senses else text.leaderboard_table)(self.leaderboard, self.store.keys),
        ]

    def write_tables(self, folder: Path) -> None:
        """`results.csv`, `leaderboard.csv`, and `groups.csv` and `layers.csv` if there are any."""
        write_table(folder / "results.csv", self.rows)
        write_table(folder / "leaderboard.csv", self.leaderboard)
        for name, rows in (("groups.csv", self.groups), ("layers.csv", self.layers)):
            if rows:
                write_table(folder / name, rows)

    def where(self) -> str:
        """Where to look at them, for the end of a command."""
        if self.folder is None:
            return ""
        logs = "runs" if self.folder.resolve().is_relative_to(Path("runs").resolve()) else self.folder
        report = self.folder / "report.html"
        return f"Open {report}, with results.csv and figures/ beside it, or run: tensorboard --logdir {logs}"

    def warn(self) -> None:
        """Raise each different warning of the rows, as an `AssumptionWarning`."""
        for message in text.warnings_of(self.rows):
            warnings.warn(message, AssumptionWarning, stacklevel=4)

    def __repr__(self) -> str:
        return "\n\n".join(map(text.plain_text, self.tables()))

    def _repr_html_(self) -> str:
        figures: Any = self.plot()
        return page.in_notebook(self.tables(), self.looks) + figures._repr_html_()


class CaptureResults(Results):
    """The rows of a capture, which has no curves. For a radio's recording, `frames` are the rows of `frames.csv`."""

    def __init__(self, rows: list[Row], folder: Path | None, frames: list[Row] | None = None) -> None:
        super().__init__(Store(), Experiment())
        self.frames = frames or []
        self.rows, self.leaderboard, self.folder = rows, [], folder

    def charts(self) -> list[Chart]:
        return []

    def tables(self) -> list[text.TextTable]:
        return [text.results_table(self.rows)]

    def where(self) -> str:
        if self.folder is None:
            return ""
        report = f" Open {self.folder / 'report.html'}; frames.csv has each frame." if self.frames else ""
        return f"Each method's paths, bits and LLRs are in {self.folder}.{report}"


class TransmitResults(CaptureResults):
    """One row on the file that was written for a radio."""

    def __init__(self, row: Row) -> None:
        super().__init__([row], None)

    def tables(self) -> list[text.TextTable]:
        return [text.transmission_table(self.rows[0])]


class TargetResults(CaptureResults):
    """A recording's targets: a row for each detection in each of its frames, with the columns of `targets.csv`."""

    def __init__(self, rows: list[Row], folder: Path | None, frame_count: int, faults: list[str]) -> None:
        super().__init__(rows, folder)
        self._frame_count, self._faults = frame_count, faults

    def tables(self) -> list[text.TextTable]:
        return [text.targets_table(self.rows, self._frame_count)] if self.rows else []

    def where(self) -> str:
        return f"{len(self.rows):,} detections are in {self.folder / 'targets.csv'}." if self.folder else ""

    def warn(self) -> None:
        for fault in self._faults:
            warnings.warn(fault, AssumptionWarning, stacklevel=4)
