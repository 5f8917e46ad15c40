"""Whole `eval.py` commands side by side with earlier releases, which are taken from the repository's history."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from otfs_torch.benchmark.report.text import TextTable

_COMMITS = {"0.2": "aba25fb", "0.3": "5012cd3"}
_CHECKOUT = Path(__file__).parent.parent
_PAIRS = 5
# The release, the flags and the frames. With fewer, the start-up's scatter would decide the ratio.
_TIMED = (
    ("0.3", "--methods unfolded_ep --scenario siso --snr 15", 6000),
    ("0.3", "--methods unfolded_ep --scenario siso --qam 16 --snr 25", 1500),
    ("0.3", "--methods unfolded_ep --scenario siso --set frame=rcp --snr 15", 1500),
    ("0.3", "--methods unfolded_ep --scenario mimo --snr 15", 768),
    ("0.3", "--methods unfolded_ep --scenario cdl_c --snr 0", 1200),
    ("0.2", "--methods cross_mf --snr 0", 100000),
    ("0.2", "--methods unfolded --snr 0", 25000),
    ("0.2", "--methods joint --scenario cdl_c --snr 0", 300),
)


def release_table() -> TextTable:
    """Each ratio is of two commands back to back, since a shared machine's speed drifts within seconds.

    The start-up is the median time for one frame, which is taken before each pair.
    """
    rows = []
    for release, flags, frames in _TIMED:
        with checked_out(release) as old:
            timed = [
                [seconds(tree, f"{flags} --frames {count}") for tree in (old, _CHECKOUT)]
                for count in (1, frames) * _PAIRS
            ]
        starts, pairs = [statistics.median(own) for own in zip(*timed[::2], strict=True)], timed[1::2]
        low, *_, high = ratios = sorted((then - starts[0]) / (now - starts[1]) for then, now in pairs)
        each = (statistics.median(now for _, now in pairs) - starts[1]) / frames
        faster = f"{statistics.median(ratios):.2f} ({low:.2f} to {high:.2f})"
        start = f"{starts[1]:.1f} ({starts[0]:.1f})"
        rows.append([f"`{flags}`", f"{frames:,}", f"{1e3 * each:.3g}", release, faster, start])
    return TextTable(["`eval.py`", "Frames", "ms a frame", "Release", "Times as fast", "Start-up (s)"], rows, "")


@contextmanager
def checked_out(release: str) -> Iterator[Path]:
    """A release's files."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", _COMMITS[release]], cwd=_CHECKOUT, check=True, capture_output=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield Path(folder)


def seconds(tree: Path, flags: str) -> float:
    """The wall time of `eval.py` in this tree."""
    with tempfile.TemporaryDirectory() as out:
        command, began = [sys.executable, "eval.py", *flags.split(), "--out", out], time.perf_counter()
        subprocess.run(command, check=True, capture_output=True, cwd=tree, env=os.environ | {"PYTHONPATH": str(tree)})
        return time.perf_counter() - began
