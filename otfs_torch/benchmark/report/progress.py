"""The bar on the terminal."""

import sys
from typing import Any

from rich import progress
from rich.console import Console

_LINE_EVERY_SECONDS = 15.0


class _Bar(progress.Progress):
    """A log cannot show a bar that moves, and gets a line now and then."""

    _said_at = 0.0

    def update(self, task_id: progress.TaskID, **changes: Any) -> None:
        super().update(task_id, **changes)
        task = self.tasks[task_id]
        if not (self.disable or self.console.is_terminal) and (task.elapsed or 0) > self._said_at + _LINE_EVERY_SECONDS:
            self._said_at = task.elapsed or 0
            line = f"{task.percentage:3.0f}% after {self._said_at:.0f} s: {task.description.strip()}"
            print(line, file=sys.stderr, flush=True)


def progress_bar(shown: bool) -> progress.Progress:
    """A bar on the error stream, whose descriptions stay text."""
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
    )
    console = Console(stderr=True, force_jupyter=False)
    return _Bar(*columns, progress.TimeElapsedColumn(), console=console, disable=not shown)
