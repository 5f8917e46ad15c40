"""The tables and figures on sensing."""

import shutil
import time
from typing import Any

import torch

import otfs_torch as otfs
from benchmarks.points import kept, point
from benchmarks.runs import FOLDER
from benchmarks.tables import Table, table
from otfs_torch.benchmark.measures.rows import Row

# 64 × 16 bins, with a window of 8 × 6.
_SMALL = {"base": "radar", "delay_bins": 64, "cp_us": 8 / 15.36, "search": {"doppler_bins": 3}}
_METRES = 9.7589  # in one of its bins
_ONE, _THREE = ({"count": count, "max_speed_mps": 150} for count in (1, 3))
_WAVEFORMS = ("otfs", "afdm", "ofdm", "otsm", "ocdm", "dft_s_ofdm")


def _sensed(method: str, channel: dict[str, Any], snr_db: float, frames: int, pfa: float = 1e-2, **keys: Any) -> Row:
    return point(method, _SMALL | {"channel": channel} | keys, snr_db, frames, 16, sense=True, pfa=pfa)


def _over_the_bound(row: Row) -> str:
    axes = ("range", "m"), ("speed", "mps"), ("angle", "deg")
    return ", ".join(f"{row[f'{x}_rmse_{u}'] / row[f'{x}_crb_{u}']:.2f}" for x, u in axes if row[f"{x}_crb_{u}"])


@table
def sensing_accuracy() -> Table:
    snrs_db, cases = (-15, 0, 30), {f"`nomp:waveform={name}`": (f"nomp:waveform={name}", 1) for name in _WAVEFORMS}
    cases |= {"`nomp`, eight antennas": ("nomp", 8), "`periodogram`": ("periodogram", 1)}
    return [["RMSE over its bound: range, speed, angle", *(f"{x} dB" for x in snrs_db)]] + [
        [name, *(_over_the_bound(_sensed(method, _ONE, x, 512, antennas=antennas)) for x in snrs_db)]
        for name, (method, antennas) in cases.items()
    ]


@table
def sensing_pairs() -> Table:
    lines = [["Pd, and RMSE over its bound", "`nomp`", "`periodogram`"]]
    pairs = {
        "one at 20 dB, and one 30 dB weaker and 2.5 bins away": (2.5, -30, 20),
        "two at 10 dB, half a bin apart": (0.5, 0, 10),
    }
    for name, (bins, weaker_db, snr_db) in pairs.items():
        channel = {"ranges_m": [21, 21 + bins * _METRES], "speeds_mps": [20], "powers_db": [0, weaker_db]}
        rows = (_sensed(method, channel, snr_db, 512) for method in ("nomp", "periodogram"))
        lines.append([name, *(f"{row['pd']:.2f}; {_over_the_bound(row)}" for row in rows)])
    return lines


@table
def sensing_alarms() -> Table:
    cases = {
        "noise, `pfa` 1e-2": ({"count": 0}, 1e-2, 10_000),
        "noise, `pfa` 1e-3": ({"count": 0}, 1e-3, 50_000),
        "three targets at 20 dB, `pfa` 1e-2": (_THREE, 1e-2, 4000),
    }
    lines, sensors = [["False alarms a frame", "Frames", "`nomp`", "`periodogram`"]], ("nomp", "periodogram")
    for name, (channel, pfa, frames) in cases.items():
        rows = (_sensed(sensor, channel, 20, frames, pfa) for sensor in sensors)
        lines.append([name, f"{frames:,}", *(f"{row['false_alarms']:.1e}" for row in rows)])
    return [
        *lines,
        ["Pd of one target at −17 dB", "1,024", *(f"{_sensed(x, _ONE, -17, 1024)['pd']:.2f}" for x in sensors)],
    ]


@table
def sensing_waveforms() -> Table:
    """It also draws the page's figures."""
    names, weak = _WAVEFORMS[:3], {"ranges_m": [60, 180], "speeds_mps": [20, -35], "powers_db": [0, -30]}
    methods, out = [f"nomp:waveform={name}:label={name}" for name in names], FOLDER / "radar"
    rows = otfs.evaluate(methods, "radar", sense=True, snr="-28:3:-10", frames=128, out=str(out)).rows
    for figure in ("ambiguity", "range_rmse_snr_qam4", "pd_snr_qam4"):
        shutil.copy(out / "figures" / f"{figure}.png", f"docs/figures/radar_{figure}.png")
    lines = [["On `radar`", "Range RMSE (m)", "Speed RMSE (m/s)", "bit/s/Hz", "Pd of `periodogram`", "Pd of `nomp`"]]
    for name, row in zip(names, (row for row in rows if row["snr_db"] == -10), strict=True):
        scenario = {"base": "radar", "channel": weak}
        found = (point(f"{x}:waveform={name}", scenario, 20, 64, sense=True) for x in ("periodogram", "nomp"))
        cells = f"{row['range_rmse_m']:.3f}", f"{row['speed_rmse_mps']:.2f}", f"{row['spectral_efficiency']:.2f}"
        lines.append([f"`{name}`", *cells, *(f"{own['pd']:.2f}" for own in found)])
    return lines


@table
def sensing_pdr() -> Table:
    pdrs_db, scenario = (-15, -10, -5, 0, 5), _SMALL | {"channel": _ONE}
    lines = [["At a PDR of", *(f"{x} dB" for x in pdrs_db)]]
    for knows in ("pilot", "decoded", "frame"):
        methods = (f"nomp:sender=unfolded_ep:pdr_db={x}:knows={knows}" for x in pdrs_db)
        rows = (point(method, scenario, 8, 128, sense=True) for method in methods)
        lines.append([f"Range RMSE with `knows={knows}` (m)", *(f"{row['range_rmse_m']:.3f}" for row in rows)])
    carried = (point(f"unfolded_ep:pdr_db={x}", scenario, 8, 128)["gmi"] for x in pdrs_db)
    return [*lines, ["`gmi` of the link (bits a sample)", *(f"{bits:.2f}" for bits in carried)]]


@torch.inference_mode()
def _milliseconds(method: str, scenario: Any, size: int) -> float:
    link, times = otfs.load_method(method, scenario), []
    for start in range(0, 5 * size, size):
        frames = link.simulate(size, 15.0, 0, start)
        frames.observation.samples  # noqa: B018 (making them is the simulation's work)
        began = time.process_time()
        link.respond(frames)
        times.append(time.process_time() - began)
    return 1e3 * sorted(times)[2] / size


@table
def sensing_time() -> Table:
    three = _SMALL | {"channel": _THREE}
    cases = {
        "`unfolded_ep` on `siso`": ("unfolded_ep", "siso", 64),
        "`nomp`, three targets on 64 × 16 bins": ("nomp", three, 64),
        "the same on 640 × 16": ("nomp", three | {"delay_bins": 640}, 16),
        "the same on 64 × 160": ("nomp", three | {"doppler_bins": 160, "search": {"doppler_bins": 30}}, 16),
    }
    times = kept("sensing", "time", lambda: [_milliseconds(*case) for case in cases.values()])
    return [["On one core", "ms a frame"], *([name, f"{ms:.1f}"] for name, ms in zip(cases, times, strict=True))]
