"""What an evaluation returns."""

import warnings
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from otfs_torch.experiment.options import Experiment
from otfs_torch.link.assumptions import AssumptionWarning
from otfs_torch.metrics.leaderboard import leaderboard
from otfs_torch.metrics.published import read_published
from otfs_torch.metrics.rows import Row, write_table
from otfs_torch.report import curves, page, text
from otfs_torch.report.chart import Chart, Style, styles
from otfs_torch.report.style_file import read_style
from otfs_torch.store.counts import Store

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Results:
    """The rows of an evaluation. It prints as its tables, and in a notebook shows its curves too.

    Attributes:
        folder: where they are stored, if anywhere.
    """

    def __init__(self, store: Store, experiment: Experiment) -> None:
        self.store, self._target_ber, self._target_bler = store, experiment.target_ber, experiment.target_bler
        self._published, self.style = read_published(experiment.published), read_style(experiment.style)
        self.folder: Path | None = None

    @cached_property
    def rows(self) -> list[Row]:
        """A dict for each method and point, with the columns of `results.csv`. An empty number is `None`."""
        return self.store.table()

    @cached_property
    def leaderboard(self) -> list[Row]:
        """A dict for each curve, best first, with the columns of `leaderboard.csv`."""
        costs = [(row["parameters"], row["seconds"]) for row in self.store.rows.values()]
        return leaderboard(self.rows, costs, self._target_ber, self.store.keys, self.store.level, self._target_bler)

    @cached_property
    def looks(self) -> dict[str, Style]:
        """Each method's colour, marker and dashes."""
        return styles(row["method"] for row in self.rows)

    def charts(self) -> list[Chart]:
        """Each metric against each swept quantity, as plain data."""
        return list(curves.charts(self.rows, self.looks, self._published, self.store.keys, self.store.level))

    def plot(self) -> "list[Figure]":
        """The `charts` as matplotlib figures, one column of a paper wide. Each has its chart's name as its label."""
        from otfs_torch.report.drawing import Figures, draw

        return Figures(draw(chart, self.style) for chart in self.charts())

    def tables(self) -> list[text.TextTable]:
        """The results and the leaderboard as text."""
        return [
            text.results_table(self.rows, self.store.keys, self.store.level),
            text.leaderboard_table(self.leaderboard, self.store.keys),
        ]

    def write_tables(self, folder: Path) -> None:
        """`results.csv` and `leaderboard.csv`."""
        write_table(folder / "results.csv", self.rows)
        write_table(folder / "leaderboard.csv", self.leaderboard)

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


class TransmitResults(CaptureResults):
    """One row on the file that was written for a radio."""

    def __init__(self, row: Row) -> None:
        super().__init__([row], None)

    def tables(self) -> list[text.TextTable]:
        return [text.transmission_table(self.rows[0])]
