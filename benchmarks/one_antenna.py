"""The tables of the detectors and the guarded pilots on `siso`."""

import math

import torch

import otfs_torch as otfs
from benchmarks.points import decibels, kept, needed_snr, point
from benchmarks.tables import Table, ber, table

WHOLE_DELAYS = {"base": "siso", "whole_bins": "delay"}
# For tuning: no shipped profile, and a seed of its own.
RANDOM = {"base": "siso", "channel": {"kind": "random", "paths": [4, 10], "fading": "rayleigh", "max_delay_us": 2.5}}
# The CP-OTFS MRC detector in the sample code of Hong, Thaj and Viterbo's book, run in Octave.
_MONASH = {(4, 10): 3.1e-2, (4, 12.5): 9.5e-3, (4, 15): 2.5e-3, (16, 20): 1.2e-2}


@table
def detectors() -> Table:
    methods = {name: f"no_pilot:detector={name}" for name in ("mrc_iter", "lmmse", "ep")}
    methods["matched_bound"] = "matched_bound"
    return [["BER", "The book's MRC code", *(f"`{name}`" for name in methods)]] + [
        [f"{qam}-QAM, {snr:g} dB", f"{theirs:.1e}"]
        + [ber(point(method, WHOLE_DELAYS, snr, 4096, qam)) for method in methods.values()]
        for (qam, snr), theirs in _MONASH.items()
    ]


@table
def ep_gap() -> Table:
    lines = [["SNR for a BER of 1e-3 (dB)", "`matched_bound`", "`ep`", "Gap"]]
    for qam, start in ((4, 13), (16, 20)):
        bound, own = (needed_snr(m, WHOLE_DELAYS, 1e-3, start, 8192, qam=qam) for m in ("matched_bound", "no_pilot"))
        lines.append([f"{qam}-QAM", decibels(bound), decibels(own), decibels(own, bound, ".2f")])
    return lines


@table
def message_passing() -> Table:
    names, scenario = ("lmmse", "mp", "ep"), {"base": "siso", "whole_bins": True}
    found = [point(f"no_pilot:detector={name}", scenario, 15, 256) for name in names]
    return [["Detector", *(f"`{name}`" for name in names)], ["BER", *map(ber, found)]]


@table
def guarded() -> Table:
    lines = [["SNR for a BER of 1e-2 (dB)", "Its own estimate", "Perfect CSI", "Gap"]]
    for method in ("embedded", "embedded:pdr_db=-7.5", "omp", "sbl"):
        own, ideal = (needed_snr(name, "siso", 1e-2, 11.5, 384) for name in (method, f"perfect_csi@{method}"))
        lines.append([f"`{method}`", decibels(own), decibels(ideal), decibels(own, ideal)])
    return lines


@table
def noise_estimate() -> Table:
    def error_db(antennas: int, qam: int, snr_db: float) -> float:
        link = otfs.load_method("sbl", otfs.load_scenario("siso", antennas=antennas, doa="estimated"), qam=qam)
        return 10 * math.log10(link.simulate(15, snr_db).observation.noise_var.median()) + snr_db

    points = [(qam, snr) for qam in (4, 16) for snr in (5, 15, 25)]
    lines = [["Antennas", *(f"{qam}-QAM, {snr} dB" for qam, snr in points)]]
    for antennas in (1, 2, 4):
        with torch.no_grad():
            errors = kept("sbl", ["noise", antennas], lambda n=antennas: [error_db(n, *at) for at in points])
        lines.append([str(antennas), *(f"{error:+.1f}" for error in errors)])
    return lines


@table
def pdr_on_one_antenna() -> Table:
    pdrs = (-15, -13, -11.5, -9.5, -7.5, -5, -3, 0)
    tried = {"omp": pdrs[2:6], "sbl": pdrs[2:6], "cnn": pdrs[4:], "unfolded_ep": pdrs[:5]}
    lines = [["BER at PDR (dB)", *(f"{pdr:g}" for pdr in pdrs)]]
    for method, own in tried.items():
        for qam, snr, frames in ((4, 12, 128), (16, 20, 128)):
            frames *= 4 if method == "unfolded_ep" else 1
            rates = {x: point(f"{method}:pdr_db={x}", RANDOM, snr, frames, qam, seed=77)["ber"] for x in own}
            cells = {
                x: f"**{rate:.2e}**" if rate == min(rates.values()) else f"{rate:.2e}" for x, rate in rates.items()
            }
            lines.append([f"`{method}`, {qam}-QAM, {snr} dB", *(cells.get(pdr, "") for pdr in pdrs)])
    return lines
