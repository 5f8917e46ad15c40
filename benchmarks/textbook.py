"""The tables of the textbook channel and its baselines."""

import math
import subprocess
import sys
from typing import Any

import otfs_torch as otfs
from benchmarks.points import kept, point
from benchmarks.runs import FOLDER
from benchmarks.system_models import frame_bers
from benchmarks.tables import Table, ber, table

_PILOT_SNRS_DB = (20, 30, 35, 40)
_ESTIMATORS = ("ls", "lmmse_ce", "omp", "sbl", "denoiser", "oracle")
_OTHER_TAPS = {
    "`small`": {"base": "small"},
    "64 × 16, `cp`, 6 taps, l ≤ 10, k ≤ 2": {"delay_bins": 64, "doppler_bins": 16, "frame": "cp"}
    | {"base": "taps", "channel": {"paths": 6, "max_delay": 10, "max_doppler": 2}},
    "21 × 27, 3 taps, l ≤ 4, k ≤ 5": {"delay_bins": 21, "doppler_bins": 27}
    | {"base": "taps", "channel": {"paths": 3, "max_delay": 4, "max_doppler": 5}},
    "`taps` under AFDM": {"base": "taps", "waveform": "afdm"},
}


def nmse_db(method: str, scenario: Any, pilot_snr_db: float, frames: int = 512) -> float:
    """At a data SNR of 10 dB. The cheapest detector will do."""

    def measure() -> float:
        levels = {"data_snr": 10, "pilot_snr": pilot_snr_db}
        return otfs.evaluate(method, scenario, frames=frames, detector="mrc", **levels).rows[0]["nmse_db"]

    return kept(method, ["nmse", method, scenario, pilot_snr_db, frames], measure)


@table
def textbook_nmse() -> Table:
    forms = {"LS, closed form": lambda snr: 49 / snr, "Oracle, closed form": lambda snr: 4 / (snr + 4)}
    lines = [["Pilot SNR (dB)", *map(str, _PILOT_SNRS_DB)]]
    lines += [[f"`{m}`", *(f"{nmse_db(m, 'taps', x):.1f}" for x in _PILOT_SNRS_DB)] for m in _ESTIMATORS]
    lines += [
        [name, *(f"{10 * math.log10(form(10 ** (x / 10))):.1f}" for x in _PILOT_SNRS_DB)]
        for name, form in forms.items()
    ]
    hidden = {"base": "taps", "search": {"whole_bins": False}}
    return [*lines, ["`sbl`, not told; 32 frames", *(f"{nmse_db('sbl', hidden, x, 32):.1f}" for x in _PILOT_SNRS_DB)]]


@table
def textbook_transfer() -> Table:
    methods = ("ls", "sbl", "denoiser", "oracle")
    lines = [["NMSE (dB), 256 frames", *(f"`{method}`" for method in methods)]]
    for name, keys in _OTHER_TAPS.items():
        scenario = {key: value for key, value in keys.items() if key != "waveform"}
        option = f":waveform={keys['waveform']}" if "waveform" in keys else ""
        lines.append([name, *(f"{nmse_db(method + option, scenario, 35, 256):.1f}" for method in methods)])
    return lines


@table
def textbook_fractional() -> Table:
    points, methods = [("tdl_c", 5), ("siso", 5), ("siso", 20)], ("ls", "denoiser", "sbl", "lmmse_ce", "oracle")
    return [["NMSE (dB)", *(f"`{scenario}`, {snr} dB" for scenario, snr in points)]] + [
        [f"`{method}`", *(f"{point(method, *at, 256)['nmse_db']:.1f}" for at in points)] for method in methods
    ]


@table
def textbook_detectors() -> Table:
    points = [("small", 4, 12), ("taps", 4, 12), ("siso", 4, 12), ("siso", 16, 20)]
    methods = ("lmmse", "oamp_net:trained=false", "oamp_net", "ep")
    return [["BER", *(f"`{scenario}`, {qam}-QAM, {snr} dB" for scenario, qam, snr in points)]] + [
        [f"`{method}`", *(ber(point(method, scenario, snr, 512, qam)) for scenario, qam, snr in points)]
        for method in methods
    ]


@table
def textbook_small() -> Table:
    lines = [["At 20 dB", "BER", "Frames lost"]]
    for method in ("unfolded_ep", "unfolded_ep:pdr_db=-11.5"):
        rates = frame_bers(method, "small", 4, 20, 2000 if "pdr" not in method else 200)
        lost = f"{sum(rate > 0.1 for rate in rates)} of {len(rates):,}"
        lines.append([f"`{method}`", f"{sum(rates) / len(rates):.1e}", lost])
    return lines


@table
def textbook_learned() -> Table:
    out = FOLDER / "unfolded_ep-tdl_c"
    if not out.exists():
        flags = "--method unfolded_ep --scenario tdl_c --trainer.max_steps 600"
        subprocess.run([sys.executable, "train.py", *flags.split(), "--out", out], check=True)
    models = {
        "untrained, 32 layers": ("unfolded_ep:trained=false:layers=32", {}),
        "the shipped weights, 8 layers": ("unfolded_ep", {}),
        "trained on `tdl_c`, 8 layers": ("unfolded_ep", {"ckpt": str(out / "best.ckpt")}),
    }
    lines = [["NMSE (dB), and BER", "5 dB", "15 dB"]]
    for name, (method, options) in models.items():
        rows = (point(method, "tdl_c", snr, 256, **options) for snr in (5, 15))
        lines.append([name, *(f"{row['nmse_db']:.2f}, {row['ber']:.2e}" for row in rows)])
    return lines
