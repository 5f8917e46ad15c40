"""This checkout side by side with release 0.2, which is taken from the repository's history."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from pathlib import Path
from timeit import timeit
from typing import Any

from benchmarks.timing import Job
from otfs_torch.benchmark.report.text import TextTable

_COMMIT = "aba25fb"
_CHECKOUT = Path(__file__).parent.parent
_TIMED = (
    ("unfolded_ep", "siso", 512),
    ("unfolded_ep", "cdl_c", 64),
    ("no_pilot", "siso", 1024),
    ("cross_mf", "paper", 8192),
    ("unfolded", "paper", 2048),
)
_TRIVIAL = "eval.py --methods cross_mf --snr 0 --frames 8"
Ask = Callable[..., Any]


def release_table() -> TextTable:
    """Whole frames, and a trivial run with its figures and report."""
    with _both() as trees:
        rows = [
            _side_by_side(f"`{method}` on `{on}`", [_frames(ask, method, on, frames) for ask in trees.values()], 15)
            for method, on, frames in _TIMED
        ]
        rows.append(_side_by_side(f"`{_TRIVIAL}`", [_trivial_run(tree) for tree in trees], 7))
    return TextTable(["A frame, or a run, of", "Release 0.2", "Now", "Times as fast", "Its quartiles"], rows, "")


def _side_by_side(name: str, versions: list[AbstractContextManager[Job]], rounds: int) -> list[str]:
    """Each ratio is of two runs back to back, since a shared machine's speed drifts within seconds."""
    with ExitStack() as stack:
        jobs = [stack.enter_context(version) for version in versions]
        _, *pairs = [[timeit(run, number=1) / frames for run, frames in jobs] for _ in range(rounds + 1)]
    low, ratio, high = statistics.quantiles(then / now for then, now in pairs)
    seconds = map(statistics.median, zip(*pairs, strict=True))
    cells = (f"{each:.1f} s" if each > 1 else f"{1e3 * each:.3g} ms" for each in seconds)
    return [name, *cells, f"{ratio:.2f}", f"{low:.2f} to {high:.2f}"]


def calls_table() -> TextTable:
    """What a batch asks of a device. See `served.count_calls`."""
    rows = []
    with _both() as trees:
        for method, scenario, _ in _TIMED:
            then, now = (ask("calls", method, scenario) for ask in trees.values())
            rows.append([f"`{method}` on `{scenario}`", *(f"{b:,} ({a:,})" for a, b in zip(then, now, strict=True))])
    return TextTable(["A batch of", "Operator calls", "Those that are not views", "Waits for the device"], rows, "")


@contextmanager
def _both() -> Iterator[dict[Path, Ask]]:
    """The release's folder and the checkout's, each with the way to ask a process of `served.py` there."""
    with ExitStack() as stack:
        release = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        archive = subprocess.run(["git", "archive", _COMMIT], cwd=_CHECKOUT, check=True, capture_output=True).stdout
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        command, trees = [sys.executable, "-P", Path(__file__).with_name("served.py")], {}
        for tree in (release, _CHECKOUT):
            pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            trees[tree] = partial(_ask, stack.enter_context(subprocess.Popen(command, text=True, **pipes, **_in(tree))))
            stack.callback(trees[tree], "end")
        yield trees


def _in(tree: Path) -> dict[str, Any]:
    return {"cwd": tree, "env": os.environ | {"PYTHONPATH": str(tree)}}


def _ask(process: Any, *request: Any) -> Any:
    print(json.dumps(request), file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())


@contextmanager
def _frames(ask: Ask, method: str, scenario: str, frames: int) -> Iterator[Job]:
    ask("open", method, frames, scenario)
    yield partial(ask, "run"), frames
    ask("close")


@contextmanager
def _trivial_run(tree: Path) -> Iterator[Job]:
    def run() -> None:
        with tempfile.TemporaryDirectory() as out:
            subprocess.run(
                [sys.executable, *_TRIVIAL.split(), "--out", out], check=True, capture_output=True, **_in(tree)
            )

    yield run, 1
