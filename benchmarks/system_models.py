"""The tables that compare frames and waveforms."""

import math
from typing import Any

import otfs_torch as otfs
from benchmarks.one_antenna import WHOLE_DELAYS
from benchmarks.points import decibels, floor_cells, frame_bers, needed_snr, point
from benchmarks.tables import Table, ber, table

SYSTEMS = {
    "OTFS, `cp`": "",
    "OTFS, `rcp`": ":frame=rcp",
    "OTFS, `zp`": ":frame=zp",
    "OTSM, `zp`": ":waveform=otsm:frame=zp",
    "AFDM": ":waveform=afdm",
    "OCDM": ":waveform=ocdm",
}
_USERS = {"The example of a user's, `rcp`": ":waveform=custom_waveform.py:Example:frame=rcp"}
# The MRC detector in the sample code of Hong, Thaj and Viterbo's book, run in Octave for 250 frames.
_MONASH = {("rcp", 10): 3.16e-2, ("rcp", 12.5): 1.06e-2, ("zp", 10): 3.26e-2, ("zp", 12.5): 8.5e-3}
_FRAMES = 384


def at_energy_per_bit(method: str, qam: int, ebn0_db: float) -> dict[str, Any]:
    """The row at this energy for each information bit, the prefixes' included."""
    sender = otfs.load_method(method, "siso", qam=qam).transmitter
    snr_db = ebn0_db + 10 * math.log10(sender.bits_per_frame / sender.grid.air_samples)
    return point(method, "siso", round(snr_db, 3), _FRAMES, qam)


def _compared(methods: dict[str, str]) -> Table:
    def with_interval(row: dict[str, Any]) -> str:
        return f"{1e3 * row['ber']:.1f} ({1e3 * row['ber_low']:.1f} to {1e3 * row['ber_high']:.1f})"

    lines = [["BER × 10⁻³", "4-QAM, 9 dB", "16-QAM, 14 dB", "bit/s/Hz, 16-QAM", "PAPR (dB), 16-QAM"]]
    for name, method in methods.items():
        low, high = at_energy_per_bit(method, 4, 9), at_energy_per_bit(method, 16, 14)
        costs = f"{high['spectral_efficiency']:.2f}", f"{high['papr_db']:.1f}"
        lines.append([name, with_interval(low), with_interval(high), *costs])
    return lines


@table
def waveforms_known() -> Table:
    return _compared({name: f"no_pilot{keys}" for name, keys in (SYSTEMS | {"OFDM": ":waveform=ofdm"}).items()})


@table
def waveforms_guarded() -> Table:
    methods = {name: f"sbl{keys}" for name, keys in SYSTEMS.items() if name != "OCDM"}
    return _compared(methods | {f"OFDM, PDR {pdr} dB": f"ofdm_ici:pdr_db={pdr}" for pdr in (-7.5, -10)})


@table
def waveforms_superimposed() -> Table:
    return _compared({name: f"unfolded_ep{keys}" for name, keys in SYSTEMS.items()})


@table
def frames_detectors() -> Table:
    lines = [["BER at Es/σ² of", "The book's MRC code", "`mrc_iter`", "`ep`"]]
    for (frame, level_db), theirs in _MONASH.items():
        scenario = WHOLE_DELAYS | {"frame": frame}
        snr_db = level_db - 10 * math.log10(otfs.load_method("no_pilot", scenario).transmitter.symbol_energy)
        rows = (point(f"no_pilot:detector={name}", scenario, snr_db, 1024) for name in ("mrc_iter", "ep"))
        lines.append([f"`{frame}`, {level_db:g} dB", f"{theirs:.1e}", *map(ber, rows)])
    return lines


@table
def frames_gaps() -> Table:
    def gap(scenario: str, keys: str, start_db: float) -> str:
        ideal = needed_snr(f"no_pilot{keys}", scenario, 1e-2, start_db, 96, qam=16)
        above = round(2 * (ideal or start_db)) / 2
        return decibels(needed_snr(f"unfolded_ep{keys}", scenario, 1e-2, above, 96, qam=16), ideal)

    starts = {"siso": 17, "tdl_a": 18, "tdl_b": 18, "tdl_c": 18, "tdl_d": 14.5, "tdl_e": 14.5, "zak": 17}
    lines = [["Gap (dB)", *(f"`{scenario}`" for scenario in starts)]]
    for name, keys in (SYSTEMS | _USERS).items():
        on_rcp = bool(keys) and "zp" not in keys
        cells = (gap(own, keys, start) if on_rcp or own != "zak" else "" for own, start in starts.items())
        lines.append([name, *cells])
    return lines


@table
def frames_guarded_gaps() -> Table:
    lines = [["SNR for a BER of 1e-2 (dB)", "`sbl`", "Perfect CSI", "Gap"]]
    for name, keys in SYSTEMS.items():
        if name != "OCDM":
            own, ideal = (needed_snr(f"{m}{keys}", "siso", 1e-2, 10.5, 256) for m in ("sbl", "perfect_csi@sbl"))
            lines.append([name, decibels(own), decibels(ideal), decibels(own, ideal)])
    return lines


@table
def frames_floors() -> Table:
    lines = [["`unfolded_ep`", "BER, 16-QAM at 36 dB", "BER, 64-QAM at 27.5 dB", "Frames lost there"]]
    for name in ("OTFS, `cp`", "OTFS, `rcp`", "AFDM"):
        method = f"unfolded_ep{SYSTEMS[name]}"
        high, dense = frame_bers(method, "siso", 16, 36, 1000), frame_bers(method, "siso", 64, 27.5, 320)
        lines.append([name, floor_cells(high)[0], *floor_cells(dense)])
    return lines
