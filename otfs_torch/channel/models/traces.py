"""Ray-traced channels in memory, and what their two kinds of file share."""

import copy
import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Self

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel.models import common
from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.inputs.files import existing_file
from otfs_torch.inputs.settings import setting
from otfs_torch.phy.draws import Draws

_NEGLIGIBLE_LATE = 1e-3  # of a channel's power, in all rays beyond the prefix
_NEGLIGIBLE_EARLY = 1e-6  # the same, before the ray that counts as the first


@dataclass(frozen=True, eq=False)
class Traces:
    """Rays as rows, each channel's together.

    Attributes:
        columns: at least `channel` (ascending numbers), `delay_us` and `power` (linear).
        notes: what the user should hear of how the file was read.
    """

    columns: dict[str, np.ndarray]
    notes: tuple[str, ...] = ()

    @cached_property
    def first(self) -> np.ndarray:
        """Each channel's first row."""
        return np.flatnonzero(np.diff(self.columns["channel"], prepend=-1))

    @cached_property
    def count(self) -> np.ndarray:
        """Each channel's number of rows."""
        return np.diff(self.first, append=len(self.columns["channel"]))

    def each_channel(self, reduction: np.ufunc, column: np.ndarray) -> np.ndarray:
        """The reduction over each channel, in each of its rows."""
        return reduction.reduceat(column, self.first).repeat(self.count)

    def keep(self, rows: np.ndarray, note: str | None = None) -> "Traces":
        """These rows alone."""
        notes = (*self.notes, note) if note else self.notes
        return Traces({name: column[rows] for name, column in self.columns.items()}, notes)

    def tidied(self, prefix_us: float) -> "Traces":
        """Each channel with its first arrival at 0 and power 1, less the negligible rays that do not fit the prefix."""
        delay, share = (
            self.columns["delay_us"],
            self.columns["power"] / self.each_channel(np.add, self.columns["power"]),
        )
        order = np.lexsort((delay, self.columns["channel"]))
        so_far = np.empty_like(share)
        so_far[order] = share[order].cumsum() - np.arange(len(self.first)).repeat(self.count)
        early = so_far < _NEGLIGIBLE_EARLY
        delay = delay - self.each_channel(np.minimum, np.where(early, np.inf, delay))
        late = (delay > prefix_us + 1e-9) & (1 - so_far + share <= _NEGLIGIBLE_LATE)
        dropped, note = (early & (delay < 0)) | late, None
        if dropped.any():
            most = self.each_channel(np.add, share * dropped).max()
            note = (
                f"left out {dropped.sum():,} negligible ray(s) beyond the prefix or before the first arrival, with at "
                f"most {most:.1e} ({10 * math.log10(most + 1e-300):.0f} dB) of a channel's power"
            )
        kept = Traces(self.columns | {"delay_us": delay}, self.notes).keep(~dropped, note)
        power = kept.columns["power"]
        return Traces(kept.columns | {"power": power / kept.each_channel(np.add, power)}, kept.notes)


@dataclass(frozen=True)
class TracedChannel(common.ChannelModel):
    """Each frame draws one of a file's channels, with its first arrival at delay 0 and power 1."""

    path: str = setting("", values.text)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.path:
            raise InputError(f"a channel of kind '{self.kind}' needs 'path', the file of its paths")
        object.__setattr__(self, "path", str(Path(self.path).expanduser().resolve()))

    @staticmethod
    def read(path: Path, tx_antennas: int = 1) -> Traces:
        """The file's rays, without its padding."""
        raise NotImplementedError

    def for_frame(self, traces: Traces, site: common.Site) -> Traces:
        """What a frame sees of the file's rays."""
        return traces

    def with_dopplers(self, traces: Traces, site: common.Site) -> Traces:
        """The tidied rays, with a column `doppler_hz` if the file gives or shows one."""
        return traces

    @property
    def traces(self) -> Traces:
        """The rays that are drawn: as `at` has fitted them, or else as they were read."""
        return vars(self).get("_fitted") or self._as_read()

    @property
    def size(self) -> int:
        return int(self.traces.count.max())

    @property
    def dense(self) -> bool:
        return True

    def at(self, site: common.Site) -> Self:
        traces = self._as_read(site.tx_antennas)
        with inside(self.path):
            traces = self.with_dopplers(self.for_frame(traces, site).tidied(site.prefix_us), site)
            if traces.count.max() > common.MAX_RAYS:
                raise InputError(
                    f"a channel has {traces.count.max():,} paths; keep its strongest {common.MAX_RAYS:,}, the limit"
                )
            if len(traces.first) < site.users:
                raise InputError(f"{site.users} users need a channel each, and it has {len(traces.first)}; add more")
        for note in traces.notes:
            warnings.warn(f"in {self.path}, {note}", stacklevel=1)
        fitted = copy.copy(self)
        vars(fitted)["_fitted"] = traces
        return fitted

    def extent(self, site: common.Site) -> common.Extent:
        given = self.traces.columns.get("doppler_hz")
        doppler = site.max_doppler_hz if given is None else float(np.abs(given).max())
        return common.Extent(0.0, float(self.traces.columns["delay_us"].max()), doppler)

    def pick(self, draws: Draws, site: common.Site) -> tuple[Callable[[str], Tensor], Tensor, Tensor]:
        """A reader of the drawn channels' columns `[frames, rays, ...]`, which rays are present, and their Dopplers."""
        first, count = map(torch.from_numpy, (self.traces.first, self.traces.count))
        chosen, offset = _chosen_channel(draws, len(first), site.users), torch.arange(int(count.max()))
        present = offset < count[chosen]
        rows = first[chosen] + offset * present

        def column(name: str) -> Tensor:
            picked = torch.from_numpy(self.traces.columns[name])[rows]
            return picked.to(draws.device, draws.dtype.to_complex() if picked.is_complex() else draws.dtype)

        given = "doppler_hz" in self.traces.columns
        doppler = column("doppler_hz") if given else common.draw_dopplers(draws, len(offset), site)
        return column, present.to(draws.device), doppler

    def _as_read(self, tx_antennas: int = 1) -> Traces:
        status = existing_file(self.path).stat()
        if time.time() - status.st_mtime < 2:  # it may be written again within the clock's tick
            return self.read(Path(self.path), tx_antennas)
        return _cached(
            type(self).read, self.path, tx_antennas, (status.st_mtime_ns, status.st_ctime_ns, status.st_size)
        )


def _chosen_channel(draws: Draws, channels: int, users: int) -> Tensor:
    """`[frames, 1]` on the CPU.

    Each further user draws from a part of its own of the others, so no two are the same.
    """

    def among(source: Draws, start: int, stop: int) -> Tensor:
        uniform = source.uniform("channel", 1).cpu() if draws.device.type != "meta" else torch.zeros(draws.frames, 1)
        return start + (uniform.double() * (stop - start)).long()

    first = among(replace(draws, user=0), 0, channels)
    if not draws.user:
        return first
    start, stop = (1 + (channels - 1) * edge // (users - 1) for edge in (draws.user - 1, draws.user))
    return (first + among(draws, start, stop)) % channels


@lru_cache(maxsize=2)
def _cached(read: Callable[[Path, int], Traces], path: str, tx_antennas: int, version: tuple[int, ...]) -> Traces:
    """A sweep builds a scenario for each of its values, and reads the file once."""
    return read(Path(path), tx_antennas)
