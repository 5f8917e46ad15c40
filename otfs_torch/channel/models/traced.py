"""`kind: file`: a user's ray-traced or measured paths."""

import re
import unicodedata
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch

from otfs_torch.channel.models import common
from otfs_torch.inputs import values
from otfs_torch.inputs.csv_file import read_table
from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.inputs.settings import setting
from otfs_torch.phy.draws import Draws
from otfs_torch.phy.maths import phasor

_COLUMNS: dict[str, values.Parser[Any]] = {
    "channel": str,
    "delay_ns": values.number(-1e12, 1e12),
    "power_db": values.number(-1000, 1000),
    "angle_deg": values.number(-360, 360),
    "phase_deg": values.number(),
    "doppler_hz": values.number(),
}


@dataclass(frozen=True)
class FileChannel(common.ChannelModel):
    """Each frame draws one of the file's channels, with its first arrival at delay 0 and power 1."""

    kind: ClassVar[str] = "file"
    path: str = setting("", values.text)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.path:
            raise InputError("a channel of kind 'file' needs 'path', the table of its paths")
        object.__setattr__(self, "path", str(Path(self.path).expanduser().resolve()))

    @property
    def size(self) -> int:
        return int(self._table["count"].max())

    @property
    def dense(self) -> bool:
        return True

    def extent(self, site: common.Site) -> common.Extent:
        given = self._table.get("doppler_hz")
        doppler = site.max_doppler_hz if given is None else float(np.abs(given).max())
        return common.Extent(0.0, float(self._table["delay_us"].max()), doppler)

    def draw(self, draws: Draws, site: common.Site) -> common.Rays:
        first, count = (torch.from_numpy(self._table[key]).to(draws.device) for key in ("first", "count"))
        chosen = (draws.uniform("channel", 1).double() * len(first)).long()
        offset = torch.arange(self.size, device=draws.device)
        present = offset < count[chosen]
        rows = first[chosen] + offset * present

        def column(name: str) -> torch.Tensor:
            return torch.from_numpy(self._table[name]).to(draws.device)[rows].to(draws.dtype)

        powers = column("power") * present
        phased = "phase" in self._table
        gain = powers.sqrt() * phasor(column("phase")) if phased else common.draw_gains(draws, powers)
        given = "doppler_hz" in self._table
        doppler = column("doppler_hz") if given else common.draw_dopplers(draws, self.size, site)
        return common.Rays(column("delay_us"), doppler, gain, column("sine"), present)

    @cached_property
    def _table(self) -> dict[str, np.ndarray]:
        """Columns with each channel's rows together, and each channel's `first` row and row `count`."""
        table = read_table(Path(self.path), _COLUMNS, optional=("phase_deg", "doppler_hz"))
        cells = table.columns
        with inside(self.path):
            _refuse_near_twins(cells["channel"], table.lines)
        labels = {label: index for index, label in enumerate(dict.fromkeys(cells["channel"]))}
        channel = np.array([labels[label] for label in cells.pop("channel")])
        order, count = channel.argsort(kind="stable"), np.bincount(channel)
        if count.max() > common.MAX_RAYS:
            raise InputError(
                f"{self.path}: channel '{list(labels)[count.argmax()]}' has {count.max():,} paths; "
                f"keep its strongest {common.MAX_RAYS:,}, the limit"
            )
        rows = {name: np.array(column)[order] for name, column in cells.items()}
        first = count.cumsum() - count

        def each_channel(reduction: np.ufunc, column: np.ndarray) -> np.ndarray:
            return reduction.reduceat(column, first).repeat(count)

        power = 10 ** ((rows["power_db"] - each_channel(np.maximum, rows["power_db"])) / 10)
        columns = {
            "first": first,
            "count": count,
            "delay_us": (rows["delay_ns"] - each_channel(np.minimum, rows["delay_ns"])) / 1000,
            "power": power / each_channel(np.add, power),
            "sine": np.sin(np.radians(rows["angle_deg"])),
        }
        if "phase_deg" in rows:
            columns["phase"] = np.radians(rows["phase_deg"] % 360)
        if "doppler_hz" in rows:
            columns["doppler_hz"] = rows["doppler_hz"]
        return columns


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
