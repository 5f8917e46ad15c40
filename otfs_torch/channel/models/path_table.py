"""`kind: file`: a table of a user's ray-traced or measured paths."""

import math
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from otfs_torch.channel.models import common
from otfs_torch.channel.models.traces import TracedChannel, Traces
from otfs_torch.inputs import values
from otfs_torch.inputs.csv_file import read_table
from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.phy.draws import Draws
from otfs_torch.phy.maths import phasor

_NO_POWER_DB = -250
_FAINT_DB = -200  # no power either, if it lies 100 dB under the file's strongest
_SHORTEST_REAL_NS = 0.01


def _or_missing(low: float = -math.inf, high: float = math.inf) -> values.Parser[float]:
    """Tracers pad with NaN and infinities."""

    def parse(value: Any) -> float:
        missing = values.plain(value).lower().lstrip("+-") in ("nan", "inf", "infinity", "na", "n/a")
        return math.nan if missing else values.number(low, high)(value)

    return parse


_COLUMNS: dict[str, values.Parser[Any]] = {
    "channel": lambda label: unicodedata.normalize("NFC", label),
    "delay_ns": _or_missing(-1e12, 1e12),
    "power_db": _or_missing(-1e39, 1000),
    "angle_deg": _or_missing(),
    "phase_deg": _or_missing(),
    "doppler_hz": _or_missing(),
}


@dataclass(frozen=True)
class FileChannel(TracedChannel):
    """Plane waves on the linear array, one to a row."""

    kind: ClassVar[str] = "file"

    @staticmethod
    def read(path: Path, tx_antennas: int = 1) -> Traces:
        table = read_table(path, _COLUMNS, optional=("channel", "phase_deg", "doppler_hz"))
        if "channel" not in table.columns:
            table.columns["channel"] = [""] * len(table.lines)
        with inside(path):
            _refuse_near_twins(table.columns["channel"], table.lines)
            labels = {label: index for index, label in enumerate(dict.fromkeys(table.columns["channel"]))}
            channel = np.array([labels[label] for label in table.columns.pop("channel")])
            cells = {name: np.array(column) for name, column in table.columns.items()}
            rows = Traces(cells | {"channel": channel, "line": np.array(table.lines)})
            rows = _without_padding(rows.keep(channel.argsort(kind="stable")))
        cells = rows.columns
        columns = {
            "channel": cells["channel"],
            "delay_us": (cells["delay_ns"] - rows.each_channel(np.minimum, cells["delay_ns"])) / 1000,
            "power": 10 ** ((cells["power_db"] - rows.each_channel(np.maximum, cells["power_db"])) / 10),
            "sine": np.sin(np.radians(cells["angle_deg"])),
        }
        columns |= {"phase": np.radians(cells["phase_deg"] % 360)} if "phase_deg" in cells else {}
        columns |= {"doppler_hz": cells["doppler_hz"]} if "doppler_hz" in cells else {}
        notes, longest = rows.notes, cells["delay_ns"].max()
        if columns["delay_us"].any() and longest < _SHORTEST_REAL_NS:
            notes += (
                f"no delay passes {longest:.2g} ns, so all channels are flat. For seconds, name the column delay_s",
            )
        return Traces(columns, notes)

    def draw(self, draws: Draws, site: common.Site) -> common.Rays:
        column, present, doppler = self.pick(draws, site)
        powers = column("power") * present
        phased = "phase" in self.traces.columns and not draws.tx_antenna  # the file has one antenna's phases
        gain = powers.sqrt() * phasor(column("phase")) if phased else common.draw_gains(draws, powers)
        return common.Rays(column("delay_us"), doppler, gain, column("sine"), present)


def _without_padding(rows: Traces) -> Traces:
    """A row of padding has no power; or a negative delay, and no power to speak of."""
    cells = rows.columns
    power = np.nan_to_num(cells["power_db"], nan=-np.inf, neginf=-np.inf)
    powerless = (power <= _NO_POWER_DB) | ((power <= _FAINT_DB) & (power <= power.max() - 100))
    all_zero = np.all([cells[name] == 0 for name in _COLUMNS if name in cells and name != "channel"], 0)
    padding = powerless | ((cells["delay_ns"] < 0) & (power < rows.each_channel(np.maximum, power) - 60))
    if not all_zero.all() and power[~all_zero].max() < -40:  # among path losses, a row of zeros is no path of 0 dB
        padding |= all_zero
    if padding.all():
        raise InputError("no path has any power; check the column power_db")
    for name in cells.keys() & _COLUMNS.keys():
        if (wrong := ~padding & ~(np.abs(cells[name]) <= (360 if name == "angle_deg" else np.inf))).any():
            needed = "an angle within ±360" if name == "angle_deg" else "a number"
            raise InputError(
                f"line {cells['line'][wrong].min()}, column {name}: expected {needed}, found {cells[name][wrong][0]:g}"
            )
    empty = len(rows.first) - len(np.unique(cells["channel"][~padding]))
    note = f"left out {padding.sum():,} row(s) of padding" + f", and so {empty:,} channel(s) without paths" * bool(
        empty
    )
    return rows.keep(~padding, note if padding.any() else None)


def _refuse_near_twins(labels: list[str], lines: list[int]) -> None:
    """`north` and `North`, or `1` and `1.0`, may be one channel or two."""
    spellings: dict[str, str] = {}
    for label, line in dict(zip(reversed(labels), reversed(lines), strict=True)).items():
        key = re.sub(r"\s+|[.,]0*$", "", unicodedata.normalize("NFKC", label).casefold())
        if spellings.setdefault(key, label) != label:
            raise InputError(
                f"line {line}, column channel: '{label}' and '{spellings[key]}' are ambiguous; "
                "spell one channel one way, or name two clearly apart"
            )
