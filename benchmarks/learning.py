"""The tables on what each learned part gains over a classical method that is told as much."""

from collections.abc import Sequence
from typing import Any

import otfs_torch as otfs
from benchmarks.points import kept
from benchmarks.tables import Table, table
from otfs_torch.benchmark.measures.ranking import gap_between
from otfs_torch.benchmark.measures.rows import grouped


def savings(methods: Sequence[str], scenario: Any, snrs_db: str, frames: int, **options: Any) -> Table:
    """For each method: the SNR for a BLER of 10%, what it saves over the first, its parameters and its time."""

    def measure() -> Table:
        results = otfs.evaluate(list(methods), scenario, snr=snrs_db, frames=frames, **options)
        counted = zip(results.rows, map(results.store.tallies.get, results.store.rows), strict=True)
        curves = grouped(counted, lambda pair: pair[0]["method"])
        costs, lines = {line["method"]: line for line in results.leaderboard}, []
        for method, curve in curves.items():
            gap, cost = gap_between(curve, curves[methods[0]], 0.1), costs[method]
            saved = "" if method == methods[0] or gap.gap_db is None else f"{-gap.gap_db:.2f}"
            saved += f" ± {gap.margin_db:.2f}" if saved and gap.margin_db is not None else ""
            needed = gap.limit or f"{gap.snr_db:.1f}"
            lines.append([f"`{method}`", needed, saved, f"{cost['parameters']:,}", f"{cost['ms_per_frame']:.0f}"])
        return lines

    return kept("savings", [methods, scenario, snrs_db, frames, options], measure)


_HEADER = ["Method", "SNR for a BLER of 10% (dB)", "Saved (dB)", "Parameters", "ms a frame"]


@table
def deeprx_gains() -> Table:
    lines = [["Channel", *_HEADER]]
    for name in ("siso", "tdl_c"):
        found = savings(["ofdm", "deeprx", "ofdm_ici"], name, "9.5:2:15.5", 256, qam=16, code_rate=0.5)
        lines += [[f"`{name}`", *line] for line in found]
    return lines


@table
def shaping_gains() -> Table:
    lines = [["Link", "Points", "Square QAM needs (dB)", "Saved by `shaped` (dB)"]]
    links = {
        "OFDM at 60 km/h, `one_tap`": ("one_tap:waveform=ofdm", {"base": "siso", "speed_kmh": 60}, 1024),
        "OTFS at 500 km/h, `ep`": ("no_pilot", "siso", 256),
    }
    for name, (method, scenario, frames) in links.items():
        for order, snrs_db in {64: "16.5:1.5:21", 256: "21:1.5:25.5"}.items():
            methods = [method, f"{method}:constellation=shaped"]
            square, own = savings(methods, scenario, snrs_db, frames, qam=order, code_rate=0.6)
            lines.append([name, str(order), square[1], own[2]])
    return lines
