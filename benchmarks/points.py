"""Single points, for tables whose next point depends on the last. Each is counted once, and kept under runs/docs."""

import hashlib
import json
import warnings
from collections.abc import Callable
from typing import Any

import torch

import otfs_torch as otfs
from benchmarks.runs import FOLDER
from otfs_torch.benchmark.measures.crossings import crossing
from otfs_torch.benchmark.measures.rows import Row
from otfs_torch.inputs.files import file_name, write_text

_FURTHEST_STEPS = 12


def kept(name: str, settings: Any, measure: Callable[[], Any]) -> Any:
    """What `measure` gave for these `settings`, now or in an earlier run."""
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:16]
    path = FOLDER / "points" / f"{file_name(name)}-{digest}.json"
    if not path.exists():
        with warnings.catch_warnings(action="ignore"):  # the rows carry them
            write_text(path, json.dumps(measure()))
    return json.loads(path.read_text(encoding="utf-8"))


def point(method: str, scenario: Any, snr_db: float, frames: int, qam: int = 4, **options: Any) -> Row:
    """The row that `otfs.evaluate` gives, with the receiver's `ms_per_frame`. With `ckpt`, it is that model's."""

    def measure() -> Row:
        alone = "ckpt" in options
        results = otfs.evaluate(
            "no_pilot" if alone else method, scenario, snr=[snr_db], frames=frames, qam=qam, **options
        )
        row = results.rows[-1]
        (line,) = (line for line in results.leaderboard if line["method"] == row["method"])
        return row | {"ms_per_frame": line["ms_per_frame"]}

    return kept(method, [method, scenario, float(snr_db), frames, qam, options], measure)


def needed_snr(
    method: str, scenario: Any, target: float, start_db: float, frames: int, step_db: float = 1.5, **options: Any
) -> float | None:
    """The SNR for a BER of `target`, or on a coded link for that BLER. It steps from `start_db` until it crosses."""
    rate = "bler" if "code_rate" in options else "ber"
    rows = [point(method, scenario, start_db, frames, **options)]
    above = rows[0][rate] > target
    while (rows[-1][rate] > target) == above and len(rows) <= _FURTHEST_STEPS:
        rows.append(point(method, scenario, rows[-1]["snr_db"] + (step_db if above else -step_db), frames, **options))
    return crossing(rows, rate, target).snr_db


def decibels(value: float | None, less: float | None = 0.0, form: str = ".1f") -> str:
    """A level, or a gap between two, as a table's cell."""
    return "not reached" if value is None or less is None else format(value - less, form)


def frame_bers(method: str, scenario: Any, qam: int, snr_db: float, frames: int) -> list[float]:
    """Each frame's BER."""

    @torch.no_grad()
    def measure() -> list[float]:
        link, rates = otfs.load_method(method, scenario, qam=qam), []
        size = max(8, 32 // link.scenario.grid.streams)
        for start in range(0, frames, size):
            batch = link.simulate(min(size, frames - start), snr_db, 0, start)
            result = link.respond(batch)
            rates += (result.bits != batch.bits).double().mean(1).tolist()
        return rates

    return kept(method, ["each frame", method, scenario, qam, snr_db, frames], measure)


def floor_cells(rates: list[float]) -> tuple[str, str]:
    """The BER of these frames, and how many are lost: those with over a tenth of their bits wrong."""
    mean = f"{sum(rates) / len(rates):.1e}" if any(rates) else "no errors"
    return mean, f"{sum(rate > 0.1 for rate in rates)} of {len(rates):,}"
