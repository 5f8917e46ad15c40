"""The tables on several streams."""

import math
from typing import Any

from benchmarks.points import decibels, floor_cells, frame_bers, needed_snr, point
from benchmarks.tables import Table, table

# Each link's keys, its QAM order, and about the SNR at which no_pilot has a BER of 1e-2 on siso's channel.
_LINKS: dict[str, tuple[dict[str, Any], int, float]] = {
    "2 × 2, 4-QAM": ({"tx_antennas": 2, "antennas": 2}, 4, 9),
    "2 × 4, 16-QAM": ({"tx_antennas": 2, "antennas": 4}, 16, 12),
    "2 × 2, 16-QAM": ({"tx_antennas": 2, "antennas": 2}, 16, 17.5),
    "4 × 4, 4-QAM": ({"tx_antennas": 4, "antennas": 4}, 4, 10.5),
    "3 users × 4, 4-QAM": ({"users": 3, "user_power_db": [0, -3, -6], "antennas": 4}, 4, 9),
}
_CHANNELS = ("siso", "tdl_a", "tdl_b", "tdl_c", "tdl_d", "tdl_e")
_RIVALS = ("unfolded_ep", "sbl", "ofdm_ici")
_WEAK_SNR_DB = 4


def _needed_snr(method: str, scenario: dict[str, Any], qam: int, start_db: float) -> float | None:
    return needed_snr(method, scenario, 1e-2, start_db, 64 if scenario["antennas"] == 2 else 32, qam=qam)


def _gaps(frame: str) -> Table:
    lines = [[f"Gap on `{frame}` (dB)", *(f"`{channel}`" for channel in _CHANNELS)]]
    for name, (keys, qam, start_db) in _LINKS.items():
        lines.append([name])
        for channel in _CHANNELS:
            scenario = {"base": channel, "frame": "cp"} | keys
            near = _needed_snr("no_pilot", scenario, qam, start_db) or start_db  # on the cheaper frame first
            scenario["frame"] = frame
            ideal = near if frame == "cp" else _needed_snr("no_pilot", scenario, qam, round(near - 0.7, 1))
            lines[-1].append(decibels(_needed_snr("unfolded_ep", scenario, qam, round(near + 0.4, 1)), ideal))
    return lines


@table
def streams_gaps() -> Table:
    return _gaps("cp")


@table
def streams_gaps_rcp() -> Table:
    return _gaps("rcp")


@table
def streams_floor() -> Table:
    lines = [["`unfolded_ep` on `mimo`", "BER", "Frames lost"]]
    for qam, snr_db, frames in ((4, 30, 1000), (16, 36, 256)):
        lines.append([f"{qam}-QAM, {snr_db} dB", *floor_cells(frame_bers("unfolded_ep", "mimo", qam, snr_db, frames))])
    return lines


@table
def streams_weak_user() -> Table:
    """The weak user's own SNR is held, and the strong one grows beside it."""
    gaps_db, lines = (0, 10, 20, 30), []
    for method in (*_RIVALS, "no_pilot"):
        lines.append([f"`{method}`"])
        for gap_db in gaps_db:
            scenario = {"base": "siso", "antennas": 4, "users": 2, "user_power_db": [0, -gap_db]}
            row = point(method, scenario, round(_WEAK_SNR_DB + 10 * math.log10(1 + 10 ** (gap_db / 10)), 2), 48)
            lines[-1].append(f"{row['worst_user_ber']:.1e}")
    return [["The weak user's BER, if the other is stronger by", *(f"{gap_db} dB" for gap_db in gaps_db)], *lines]
