"""The bar on the terminal."""

from rich import progress
from rich.console import Console


def progress_bar(shown: bool) -> progress.Progress:
    """A bar on the error stream, whose descriptions stay text."""
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
    )
    console = Console(stderr=True, force_jupyter=False)
    return progress.Progress(*columns, progress.TimeElapsedColumn(), console=console, disable=not shown)
