"""The tables and figures on OFDM, on dense constellations, and on what a pilot's peak costs."""

import math
import shutil
from collections.abc import Sequence
from typing import Any

import otfs_torch as otfs
from benchmarks.adaptation import adapted, throughput_cell
from benchmarks.points import decibels, floor_cells, frame_bers, kept, needed_snr, point
from benchmarks.runs import FOLDER
from benchmarks.tables import Table, ber, table
from benchmarks.yardsticks import interpolation_errors_db
from otfs_torch.benchmark.evaluation.report_files import write_figures
from otfs_torch.benchmark.measures.rows import Row
from otfs_torch.benchmark.report.chart import BOUND_STYLE, Chart, Curve, Mark, styles
from otfs_torch.phy import hardware

SISO = {"base": "siso"}
_FRAMES = 96
_SPEEDS_KMH = 0, 500, 1000
_RIVALS = ("unfolded_ep", "ofdm", "ofdm_ici")
_SATURATION_SNR_DB = 11
_LABELS = {"throughput": "Throughput (bits a sample)", "ber": "Bit error rate", "bler": "Block error rate"}


def _figure(name: str, title: str, axis: str, metric: str, xs: Sequence[float], curves: dict[str, list[Row]]) -> None:
    """Draw it as `eval.py` would, and copy the PNG into the docs."""

    def mark(x: float, row: Row) -> Mark:
        y, low, high = (row[metric + end] for end in ("", "_low", "_high"))
        return Mark(x, y, low, high) if y or metric == "throughput" else Mark(x, high, limit=True)

    def note(label: str) -> str:
        fewer = 0 if metric == "throughput" else round(100 * (1 - bits[label] / max(bits.values())))
        return f"{fewer}% fewer bits" * bool(fewer)

    looks, bits = (
        styles(curves),
        {key: rows[0].get("bits", 1) / rows[0].get("frames", 1) for key, rows in curves.items()},
    )
    drawn = [Curve(label, looks[label], list(map(mark, xs, rows)), note=note(label)) for label, rows in curves.items()]
    if metric == "throughput":
        bounds = [Mark(x, row["outage_bound"]) for x, row in zip(xs, next(iter(curves.values())), strict=True)]
        drawn.append(Curve("Outage bound", BOUND_STYLE, bounds, "bound"))
    write_figures(
        FOLDER / name,
        [
            Chart(
                name,
                title,
                axis,
                _LABELS[metric],
                metric != "throughput",
                drawn,
                x_unit=axis.partition("(")[2].rstrip(")"),
            )
        ],
        {},
    )
    shutil.copy(FOLDER / name / "figures" / f"{name}.png", "docs/figures")


def throughputs(name: str, title: str, axis: str, xs: Sequence[float], curves: dict[str, list[Row]]) -> Table:
    """The figure `name`, and its table. `axis` is the x values' unit, or else their name."""
    label = {"dB": "SNR per antenna (dB)", "km/h": "Speed (km/h)"}.get(axis, axis.capitalize())
    _figure(name, title, label, "throughput", xs, curves)
    return [
        ["Method", *(f"{x:,} {axis.removesuffix('s') if x == 1 else axis}" for x in xs)],
        *([f"`{method}`", *map(throughput_cell, rows)] for method, rows in curves.items()),
        ["Outage bound", *(f"{row['outage_bound']:.2f}" for row in next(iter(curves.values())))],
    ]


def _at_speed(scenario: dict[str, Any], speed_kmh: float) -> dict[str, Any]:
    return scenario | ({} if speed_kmh == 500 else {"speed_kmh": speed_kmh})


@table
def ofdm_speed() -> Table:
    curves = {m: [adapted(m, _at_speed(SISO, speed), 20, _FRAMES) for speed in _SPEEDS_KMH] for m in _RIVALS}
    return throughputs("ofdm_speed", "One antenna, 20 dB", "km/h", _SPEEDS_KMH, curves)


@table
def dense_floors() -> Table:
    lines = [["On `siso`", "BER", "Frames lost"]]
    for method, qam, snr_db in (
        *(("no_pilot", 256, 35), ("no_pilot", 256, 50)),
        *(("unfolded_ep", 256, 35), ("unfolded_ep:pilot=scattered:pdr_db=-12", 256, 35)),
    ):
        rates = frame_bers(method, SISO, qam, snr_db, 256 if method == "no_pilot" else 96)
        lines.append([f"`{method}`, {qam}-QAM, {snr_db:g} dB", *floor_cells(rates)])
    return lines


@table
def ofdm_checks() -> Table:
    def slow(method: str) -> float | None:
        return needed_snr(method, SISO | {"speed_kmh": 60}, 1e-2, 17, 2048)

    rest = point("no_pilot:waveform=ofdm:detector=one_tap", SISO | {"speed_kmh": 0}, 10, 8192)["ber"]
    own, ideal, free = map(slow, ("ofdm", "perfect_csi@ofdm", "no_pilot:waveform=ofdm:detector=one_tap"))
    ours, sionnas = kept("ofdm", "interpolation", interpolation_errors_db)
    fast = [point(method, SISO, 35, 256, 16) for method in ("ofdm_ici", "ofdm")]
    return [
        ["Check", "Ours", "Against"],
        ["At rest, 4-QAM, 10 dB: BER", f"{rest:.4f}", f"{(1 - (5 / 6) ** 0.5) / 2:.4f}, Rayleigh's closed form"],
        ["60 km/h, 4-QAM: SNR for a BER of 1e-2", f"{decibels(own)} dB", f"{decibels(ideal)} dB, `perfect_csi@ofdm`"],
        ["The same", f"{decibels(own)} dB", f"{decibels(free)} dB, `no_pilot:waveform=ofdm`"],
        ["TDL-C, 60 km/h, 10 dB: NMSE", f"{ours:.1f} dB", f"{sionnas:.1f} dB, Sionna's `LMMSEChannelEstimator`"],
        ["500 km/h, 16-QAM, 35 dB: BER", f"{ber(fast[0])}, `ofdm_ici`", f"{ber(fast[1])}, `ofdm`"],
        ["The same: NMSE", f"{fast[0]['nmse_db']:.1f} dB, `ofdm_ici`", f"{fast[1]['nmse_db']:.1f} dB, `ofdm`"],
    ]


@table
def distortion() -> Table:
    backoffs = (None, 12, 9, 6)
    return [["BER at an input back-off of", *(f"{db} dB" if db else "no amplifier" for db in backoffs)]] + [
        [f"`{method}`", *(ber(point(method, {"amplifier_backoff_db": db}, 2.5, 1024, 16)) for db in backoffs)]
        for method in ("unfolded", "unfolded_chirp")
    ]


@table
def backoff() -> Table:
    def output_backoff_db(method: str, backoff_db: float) -> float:
        link = otfs.load_method(method, qam=16)
        output = hardware.saturate(link.simulate(256, 0.0).sent, link.scenario.grid, backoff_db, 2.0)
        return round(backoff_db - 10 * math.log10(output.abs().square().mean()), 2)

    backoffs, curves = (0, 3, 6, 9, 12, 15), {}
    for method, frames in {
        "unfolded": 512,
        "unfolded_chirp": 512,
        "embedded": 512,
        "ofdm": 128,
        "ofdm_ici": 128,
    }.items():
        levels = {db: _SATURATION_SNR_DB - output_backoff_db(method, db) for db in backoffs}
        curves[method] = [point(method, {"amplifier_backoff_db": db}, snr, frames, 16) for db, snr in levels.items()]
    title = f"16-QAM, {_SATURATION_SNR_DB} dB SNR at saturation"
    _figure("backoff", title, "Input back-off (dB)", "ber", backoffs, curves)
    return [["BER (output back-off in dB)", *(f"{db} dB" for db in backoffs)]] + [
        [f"`{method}`", *(f"{ber(row)} ({_SATURATION_SNR_DB - row['snr_db']:.1f})" for row in rows)]
        for method, rows in curves.items()
    ]
