"""The tables of `unfolded_ep` and `cnn`. Every gap is from `no_pilot` with `ep`, on the same frames."""

import math
from typing import Any

import torch

import otfs_torch as otfs
from benchmarks.points import decibels, kept, needed_snr, point
from benchmarks.tables import Table, ber, table
from otfs_torch.phy.papr import papr

REFERENCE = "no_pilot:detector=ep"
_SISO = {4: 13, 16: 20.5}  # near a BER of 1e-3
_FRAMES = 2048


def _siso(**changes: Any) -> dict[str, Any]:
    return {"base": "siso"} | changes


# The scenario, an SNR near a BER of 1e-2, and the frames.
_TRANSFER: dict[str, tuple[Any, float, int]] = {
    **{f"`{name}`": (name, 17.5, 256) for name in ("epa", "etu", "tdl_a", "tdl_b", "tdl_c")},
    **{f"`{name}`": (name, 14.5, 128) for name in ("tdl_d", "tdl_e")},
    **{f"`siso` at {speed:,} km/h": (_siso(speed_kmh=speed), 17.5, 256) for speed in (0, 120, 1000)},
    "`siso`, 40 × 15 bins": (_siso(delay_bins=40, doppler_bins=15), 17.5, 256),
    "`siso`, 128 × 32 bins": (_siso(delay_bins=128, doppler_bins=32), 17.5, 64),
    "`siso`, 2 antennas": (_siso(antennas=2), 13, 192),
    "`tdl_c`, 4 antennas": ({"base": "tdl_c", "antennas": 4}, 8.5, 64),
    "`siso`, 8 antennas": (_siso(antennas=8), 5.5, 96),
    "`cdl_a`, 12 antennas": ({"base": "cdl_a", "antennas": 12}, 3.5, 48),
    "`cdl_c`, 32 antennas": ("cdl_c", -0.5, 48),
    "`cdl_d`, 64 antennas": ({"base": "cdl_d", "antennas": 64}, -3.5, 32),
    "`paper`, 32 antennas": ("paper", -1, 48),
}


@table
def superimposed() -> Table:
    methods = {"`no_pilot`": REFERENCE} | {f"`{name}`": name for name in ("perfect_csi@unfolded_ep", "unfolded_ep")}
    lines = [["SNR for a BER of 1e-3 (dB)", "4-QAM", "Gap", "16-QAM", "Gap"]]
    for label, method in methods.items():
        lines.append([label])
        for qam, start in _SISO.items():
            own = needed_snr(method, "siso", 1e-3, start + 1, _FRAMES, qam=qam)
            ideal = needed_snr(REFERENCE, "siso", 1e-3, start + 1, _FRAMES, qam=qam)
            lines[-1] += [decibels(own), decibels(own, ideal, ".2f")]
    return lines


@table
def one_antenna_headline() -> Table:
    lines = [["Method", "SNR for BER 1e-2, 4-QAM", "SNR for BER 1e-2, 16-QAM", "Bits a frame, 4-QAM"]]
    for method in ("embedded:pdr_db=-7.5", "sbl", "unfolded_ep", "no_pilot", "matched_bound"):
        needed = (needed_snr(method, "siso", 1e-2, snr, 384, qam=qam) for qam, snr in ((4, 11.5), (16, 19)))
        bits = otfs.load_method(method, "siso").transmitter.bits_per_frame
        lines.append([f"`{method}`", *(f"{decibels(snr)} dB" for snr in needed), f"{bits:,}"])
    return lines


@table
def lost_frames() -> Table:
    @torch.no_grad()
    def count(qam: int, snr_db: float) -> tuple[int, float]:
        link, rates = otfs.load_method("unfolded_ep", "siso", qam=qam), []
        for start in range(0, 3000, 50):
            frames = link.simulate(50, snr_db, start=start)
            rates.append((link.receive(frames.observation).bits != frames.bits).double().mean(1))
        return int((torch.cat(rates) > 0.1).sum()), float(torch.cat(rates).mean())

    points = [(qam, snr) for qam in (4, 16) for snr in (32, 40)]
    found = [kept("unfolded_ep", ["lost", *at], lambda at=at: count(*at)) for at in points]
    return [
        ["", *(f"{qam}-QAM, {snr} dB" for qam, snr in points)],
        ["Lost frames", *(str(lost) for lost, _ in found)],
        ["Measured BER", *(f"{rate:.1e}" if rate else "0" for _, rate in found)],
    ]


@table
def one_checkpoint() -> Table:
    lines = [["SNR for a BER of 1e-2 (dB)", "Frames", "`no_pilot`", "`unfolded_ep`", "Gap"]]
    for label, (scenario, start, frames) in _TRANSFER.items():
        ideal, own = (needed_snr(m, scenario, 1e-2, start, frames, qam=16) for m in (REFERENCE, "unfolded_ep"))
        lines.append([label, str(frames), decibels(ideal), decibels(own), decibels(own, ideal)])
    return lines


@table
def against_joint() -> Table:
    methods, (scenario, start, frames) = (REFERENCE, "unfolded_ep", "joint"), _TRANSFER["`cdl_c`, 32 antennas"]
    lines = [["SNR for a BER of 1e-2 (dB)", "`no_pilot`", "`unfolded_ep`", "`joint`"]]
    for qam, snr in ((4, -6.5), (16, start)):
        lines.append([f"{qam}-QAM", *(decibels(needed_snr(m, scenario, 1e-2, snr, frames, qam=qam)) for m in methods)])
    return lines


@table
def unfolded_ep_card() -> Table:
    variants = [(True, 4, 0), (True, 8, 0), (False, 8, 0), (False, 12, 0), (False, 16, 0), (False, 32, 0), (True, 8, 6)]
    lines = [["Constants", "Layers", "Retries", "BER", "NMSE (dB)", "ms a frame"]]
    for learned, layers, retries in variants:
        found = point(f"unfolded_ep:trained={learned}:layers={layers}:retries={retries}", "siso", 20.5, 1024, 16)
        cells = f"{found['ber']:.2e}", f"{found['nmse_db']:.1f}", f"{found['ms_per_frame']:.0f}"
        lines.append(["trained" if learned else "untrained", str(layers), str(retries), *cells])
    return lines


@table
def spread_papr() -> Table:
    def mean_db(method: str, qam: int) -> float:
        link = otfs.load_method(method, "siso", qam=qam)
        return 10 * math.log10(papr(link.simulate(1024, 0.0).sent, link.scenario.grid, 4).mean())

    orders = (4, 16, 64, 256)
    return [["Mean PAPR at four times oversampling (dB)", *(f"{qam}-QAM" for qam in orders)]] + [
        [f"`{method}`", *(f"{mean_db(method, qam):.2f}" for qam in orders)] for method in ("no_pilot", "unfolded_ep")
    ]


@table
def cnn_card() -> Table:
    points = ((4, 10), (4, 20), (16, 20))
    lines = [["BER, and NMSE in dB", *(f"{qam}-QAM, {snr} dB" for qam, snr in points), "ms a frame"]]
    for method in ("cnn:trained=false", "cnn", "unfolded_ep"):
        found = [point(method, "siso", snr, 256, qam) for qam, snr in points]
        cells = (f"{ber(row)}, {row['nmse_db']:.1f}" for row in found)
        lines.append([f"`{method}`", *cells, f"{found[0]['ms_per_frame']:.0f}"])
    return lines
