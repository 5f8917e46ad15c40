"""The tables of docs/paper.md: each published point against the range of our own short runs."""

from functools import cache

import numpy as np
import torch

import otfs_torch as otfs
from benchmarks.tables import Table, table
from otfs_torch.benchmark.measures.published import read_published
from otfs_torch.benchmark.measures.rows import Row
from otfs_torch.phy.papr import papr

FRAMES, SHORT_RUN, RESAMPLED_RUNS, BATCH = 2000, 50, 20_000, 250


@cache
@torch.no_grad()
def each_frame(method: str, qam: int, snr_db: float, pdr_db: float) -> dict[str, np.ndarray]:
    """The BER and the linear PAPR of each frame of the evaluation."""
    link, bers, peaks = otfs.load_method(method, qam=qam, pdr_db=pdr_db), [], []
    for start in range(0, FRAMES, BATCH):
        frames = link.simulate(BATCH, snr_db, start=start)
        bers.append((link.receive(frames.observation).bits != frames.bits).double().mean(1))
        peaks.append(papr(frames.sent, link.scenario.grid))
    return {"ber": torch.cat(bers).numpy(), "papr_db": torch.cat(peaks).numpy()}


def ours(point: Row, column: str) -> np.ndarray:
    """Our mean, and the ends of the 95% range of short runs."""
    values = each_frame(point["method"], point["qam"], point["snr_db"], point["pdr_db"])[column]
    runs = np.random.default_rng(0).choice(values, (RESAMPLED_RUNS, SHORT_RUN)).mean(1)
    found = np.array([values.mean(), *np.quantile(runs, [0.025, 0.975])])
    return 10 * np.log10(found) if column == "papr_db" else found


def _is_inside(point: Row, column: str) -> bool:
    _, low, high = ours(point, column)
    return low <= point[column] <= high


def _points(run: str, column: str = "ber") -> list[Row]:
    return [point for point in read_published(f"configs/published/{run}.csv") if column == "ber" or point["qam"] == 4]


def _lines(run: str, axis: str, column: str, form: str) -> Table:
    lines = [["Method", "QAM", f"{axis[:3].upper()} (dB)", "Paper", "Ours", "95% of our short runs", "Inside"]]
    for point in _points(run, column):
        (mean, low, high), theirs = ours(point, column), point[column]
        gap = f"{mean - theirs:+.2f} dB" if column == "papr_db" else f"{mean / theirs - 1:+.1%}" if theirs else "higher"
        verdict = "yes" if _is_inside(point, column) else f"**no**: ours is {gap}"
        where = [f"`{point['method']}`", str(point["qam"]), f"{point[axis]:g}"]
        lines.append([*where, f"{theirs:{form}}", f"{mean:{form}}", f"{low:{form}} to {high:{form}}", verdict])
    return lines


@table
def paper_summary() -> Table:
    sweeps = {
        "BER against SNR": ("paper_snr", "ber"),
        "BER against PDR": ("paper_pdr", "ber"),
        "PAPR": ("paper_pdr", "papr_db"),
    }
    lines = [["Published points inside our range", *sweeps]]
    for method in ("cross_mf", "multi_pilot"):
        inside = [
            [_is_inside(point, column) for point in _points(run, column) if point["method"] == method]
            for run, column in sweeps.values()
        ]
        lines.append([f"`{method}`", *(f"{sum(own)} of {len(own)}" for own in inside)])
    return lines


@table
def paper_snr() -> Table:
    return _lines("paper_snr", "snr_db", "ber", ".2e")


@table
def paper_pdr() -> Table:
    return _lines("paper_pdr", "pdr_db", "ber", ".2e")


@table
def paper_papr() -> Table:
    return _lines("paper_pdr", "pdr_db", "papr_db", ".2f")
