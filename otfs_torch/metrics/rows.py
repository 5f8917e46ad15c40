"""The results table, which feeds every figure."""

import csv
import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from otfs_torch.inputs.files import read_text, write_text
from otfs_torch.link.link import Link
from otfs_torch.methods.presets import AUTO
from otfs_torch.metrics import intervals
from otfs_torch.metrics.sent_frames import MeanBound
from otfs_torch.metrics.tally import GMI_FRAMES, Tally
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import TINY

Row = dict[str, Any]
ADAPTED = "adapted"

COLUMNS = (
    *("method", "scenario", "qam", "snr_db", "pdr_db", "frames", "bits", "bit_errors", "ber", "ber_low", "ber_high"),
    *("nmse_db", "nmse_bound_db", "papr_db", "detector", "doa", "seed", "ebn0_db", "code_rate", "coded_ber"),
    *("bler", "throughput", "capped", "pilot", "nmse_low_db", "nmse_high_db", "papr_low_db", "papr_high_db"),
    *("bler_low", "bler_high", "throughput_low", "throughput_high"),
    *("delay_rmse", "delay_bound", "doppler_rmse", "doppler_bound", "warning", "waveform", "turbo"),
    *("frame", "spectral_efficiency", "data_snr_db", "pilot_snr_db", "pdr_from", "trained"),
    *("worst_user_ber", "gmi", "capacity", "outage_bound", "mcs"),
)
_TEXT = (
    "method",
    "scenario",
    "detector",
    "doa",
    "pilot",
    "warning",
    "waveform",
    "frame",
    "pdr_from",
    "limit",
    "bler_limit",
)
_WHOLE = ("qam", "frames", "bits", "bit_errors", "seed", "turbo", "parameters", "bits_per_frame", "mcs")


def make_row(link: Link, tally: Tally, snr_db: float | None, bound: MeanBound | None, **known: Any) -> Row:
    """A row with every column, `None` where one does not apply. `known` gives cells directly."""
    sender, frames = link.transmitter, int(tally.frames)
    row: Row = dict.fromkeys(COLUMNS) | {"method": link.name, "scenario": link.scenario.name, "qam": sender.qam.order}
    row |= {"snr_db": snr_db, "pdr_db": sender.pdr_db, "frames": frames, "pilot": sender.pilot_name}
    row |= {"detector": link.detector, "doa": link.scenario.doa, "code_rate": link.code and link.code.rate}
    row |= {"bits": frames * sender.bits_per_frame, "bit_errors": int(tally.bit_errors)}
    row["ber"] = tally.bit_errors / row["bits"]
    row["ber_low"], row["ber_high"] = tally.ber_interval(sender.bits_per_frame)
    row["worst_user_ber"] = max(tally.user_errors or [tally.bit_errors]) * link.scenario.users / row["bits"]
    if tally.gmi_frames == min(frames, GMI_FRAMES):  # counts of an earlier release have none
        row["gmi"] = round(tally.gmi / tally.gmi_frames, 5)
    information = link.code.payload_bits if link.code else sender.bits_per_frame
    if snr_db is not None:
        row["ebn0_db"] = round(snr_db - _decibels(link.bits_per_sample), 9) + 0.0
        row |= split_snr(snr_db, sender.symbol_energy, sender.pilot_energy)
    if tally.papr:
        scatter = tally.squared_papr - tally.papr**2 / frames
        row |= _with_margin("papr", tally.papr / frames, intervals.margin_db(frames, tally.papr, scatter))
    if tally.energy:
        row |= _channel_cells(tally)
    if bound and tally.energy and snr_db is not None:
        row |= _bound_cells(bound, tally, 10 ** (-snr_db / 10) * frames)
    if link.code:
        low, high = intervals.rate_interval(tally.block_errors, frames)
        row |= {"coded_ber": tally.payload_errors / (frames * information), "bler": tally.block_errors / frames}
        peak = information / sender.grid.size
        row |= {"bler_low": low, "bler_high": high, "throughput": (1 - row["bler"]) * peak}
        row |= {"throughput_low": (1 - high) * peak, "throughput_high": (1 - low) * peak}
    row |= {"frame": sender.grid.frame, "spectral_efficiency": spectral_efficiency(row, information, sender.grid)}
    return row | {"warning": "", "waveform": sender.waveform.name, "turbo": link.turbo, "trained": link.trained} | known


def split_snr(snr_db: float, symbol_energy: float, pilot_energy: float) -> Row:
    """The cells `data_snr_db`, which is Es/σ², and `pilot_snr_db`, the pilot's whole energy over σ²."""
    energies = {"data_snr_db": symbol_energy, "pilot_snr_db": pilot_energy}
    return {key: round(snr_db + _decibels(energy), 6) + 0.0 if energy else None for key, energy in energies.items()}


def pilot_setting(row: Row) -> tuple[str, float | None]:
    """What stays the same along a row's curve: its PDR, its pilot's SNR, or that its PDR is the best."""
    source = row.get("pdr_from") or ""
    return source, None if source == AUTO or is_adapted(row) else row["pilot_snr_db" if source else "pdr_db"]


def is_adapted(row: Row) -> bool:
    """Whether link adaptation has chosen its QAM order and code rate, which then differ along its curve."""
    return row.get("mcs") is not None


def scheme_of(row: Row) -> Row:
    """Its `qam` and `code_rate`, as far as they name its curve."""
    return {key: ADAPTED if is_adapted(row) else row.get(key) for key in ("qam", "code_rate")}


def spectral_efficiency(row: Row, information: float, grid: Grid) -> float:
    """In bit/s/Hz, for a frame of `information` bits: prefixes and roll-offs are paid for, and lost blocks too."""
    return information * (1 - (row["bler"] or 0)) / grid.time_bandwidth


def write_table(path: Path, rows: Sequence[Row]) -> None:
    """Write rows as CSV. Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_cell, rows[0]))
    writer.writerows([_cell(value) for value in row.values()] for row in rows)
    write_text(path, text.getvalue())


def read_rows(path: Path) -> list[Row]:
    """A table that `write_table` wrote, also after a spreadsheet has saved it again."""
    text = read_text(path, limit_mb=256)
    delimiter = max(",;\t", key=text.partition("\n")[0].count)
    return [
        {name: _value(name, cell) for name, cell in row.items() if name}
        for row in csv.DictReader(io.StringIO(text), delimiter=delimiter)
        if any(row.values())
    ]


def _value(name: str, cell: str | None) -> Any:
    if not cell or name in _TEXT or cell == ADAPTED:
        return cell[1:] if cell and cell[0] == "'" and _cell(cell[1:]) == cell else cell or None
    number = float(cell.replace(",", "."))
    return bool(number) if name in ("capped", "trained") else int(cell) if name in _WHOLE else number


def _cell(value: Any) -> Any:
    if isinstance(value, bool):
        return int(value)
    if isinstance(value, float):
        return f"{value:.10g}"
    if isinstance(value, str):
        value = " ".join(value.splitlines())
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
    return value


def _decibels(ratio: float) -> float:
    return 10 * math.log10(max(ratio, TINY))


def _with_margin(name: str, ratio: float, margin: float | None) -> Row:
    ends = {"": 0.0} if margin is None else {"": 0.0, "_low": -margin, "_high": margin}
    return {f"{name}{end}_db": round(_decibels(ratio) + shift, 4) for end, shift in ends.items()}


def _channel_cells(tally: Tally) -> Row:
    nmse = tally.error / tally.energy
    scatter = tally.squared_error - 2 * nmse * tally.error_by_energy + nmse**2 * tally.squared_energy
    cells = _with_margin("nmse", nmse, intervals.margin_db(int(tally.frames), tally.error, scatter))
    if tally.matched_power:
        cells["delay_rmse"] = _root(tally.delay_error / tally.matched_power)
        cells["doppler_rmse"] = _root(tally.doppler_error / tally.matched_power)
    return cells


def _bound_cells(bound: MeanBound, tally: Tally, noise_over_frames: float) -> Row:
    cells = {"nmse_bound_db": round(_decibels(bound.channel * noise_over_frames / tally.energy), 4)}
    if tally.matched_power and bound.delay:
        cells["delay_bound"] = _root(bound.delay * noise_over_frames / tally.matched_power)
        cells["doppler_bound"] = _root(bound.doppler * noise_over_frames / tally.matched_power)
    return cells


def _root(square: float) -> float:
    return float(f"{math.sqrt(max(square, 0)):.5g}")
