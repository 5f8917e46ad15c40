"""This checkout side by side with release 0.2, which is taken from the repository's history."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.timing import Job, medians
from otfs_torch.report.text import TextTable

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
        jobs: dict[Any, Any] = {
            (f"`{method}` on `{scenario}`", tree): partial(_frames, ask, method, scenario, frames)
            for method, scenario, frames in _TIMED
            for tree, ask in trees.items()
        }
        seconds = medians(jobs | {(f"`{_TRIVIAL}`", tree): partial(_trivial_run, tree) for tree in trees}, rounds=9)
    rows = []
    for name in dict.fromkeys(name for name, _ in seconds):
        then, now = (seconds[name, tree] for tree in trees)
        cells = (f"{each:.1f} s" if each > 1 else f"{1e3 * each:.3g} ms" for each in (then, now))
        rows.append([name, *cells, f"{then / now:.2f}"])
    return TextTable(["A frame, or a run, of", "Release 0.2", "Now", "Times as fast"], rows, "")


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
