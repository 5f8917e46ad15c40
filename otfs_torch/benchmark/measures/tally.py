"""The sums that a point's row is made from."""

import heapq
import itertools
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Self

import torch
from torch import Tensor

from otfs_torch.benchmark.measures import intervals

FOLDS = 8
# The frame counts at which a point may stop: 256, 512, 768, 1024, 1536, 2048, 3072, and so on.
LOOKS = (256, *(256 * factor * 2**octave for octave in range(26) for factor in (2, 3)))
_WORST_KEPT = 4
_FOLDED = ("block_errors", "bit_errors", "missed")  # the first that there is
_PAIRED = ("frames", "bit_errors", "error", "energy")


@dataclass(frozen=True)
class Tally:
    """Sums over frames, except for the maximum `worst_frame`. Its fields are those of a saved run.

    On a coded link, a frame's `block_errors` are the share of its users' blocks that failed.

    Attributes:
        folds: the errors by frame index modulo `FOLDS`: of bits, of blocks on a coded link, or of a sensor. Methods
            see the same frames, so these give the interval of a gap between two of them.
        user_errors: each user's bit errors, if there are several.
        cells: what paired gains need, in `FOLDS` sums for each stretch of frames between two `LOOKS`.
        worst_frames: the bit errors and the index of the few frames with the most.
        others: for each term that has no field, its sum and the frames that it was worked out for.
    """

    frames: float = 0
    bit_errors: float = 0
    squared_bit_errors: float = 0
    worst_frame: float = 0
    frames_hit: float = 0
    payload_errors: float = 0
    block_errors: float = 0
    error: float = 0
    energy: float = 0
    squared_error: float = 0
    squared_energy: float = 0
    error_by_energy: float = 0
    delay_error: float = 0
    doppler_error: float = 0
    matched_power: float = 0
    papr: float = 0
    squared_papr: float = 0
    broken_frames: float = 0
    seconds: float = 0
    gmi: float = 0
    gmi_frames: float = 0
    folds: tuple[float, ...] = (0,) * FOLDS
    user_errors: tuple[float, ...] = ()
    cells: dict[str, tuple[float, ...]] = field(default_factory=dict)
    others: dict[str, tuple[float, ...]] = field(default_factory=dict)
    worst_frames: tuple[tuple[float, float], ...] = ()

    def __add__(self, other: Self) -> "Tally":
        sums = _added(vars(self) | {"worst_frames": ()}, vars(other) | {"worst_frames": ()})
        sums["worst_frame"] = max(self.worst_frame, other.worst_frame)
        sums["worst_frames"] = _worst([*self.worst_frames, *other.worst_frames])
        return Tally(**sums)

    def mean(self, term: str) -> float | None:
        """Of one of the `others`, if all frames have it."""
        total, frames = self.others.get(term, (0, 0))
        return total / frames if frames and frames == self.frames else None

    @property
    def is_paired(self) -> bool:
        """Whether the `cells` hold all frames. Those of releases up to 0.3 have none."""
        return sum(self.cells.get("frames", ())) == self.frames

    def ber_interval(self, frame_bits: int) -> tuple[float, float]:
        """The BER's 95% interval."""
        counts = self.bit_errors, self.squared_bit_errors, self.worst_frame, self.frames_hit
        return intervals.ber_interval(int(self.frames), frame_bits, *counts)

    @classmethod
    def from_saved(cls, sums: dict[str, Any]) -> Self:
        """From its fields as a saved run has them."""
        return cls(**_as_numbers(sums))

    @classmethod
    def of(cls, first_frame: int = 0, **per_frame: Tensor) -> Self:
        """From values `[frames]`, and `user_errors` `[frames, users]`, in one transfer to the host."""
        users = per_frame.pop("user_errors", None)
        columns = (*per_frame.values(), *(() if users is None else users.T))
        table = torch.stack([column.detach().double() for column in columns]).cpu()
        terms, frames = dict(zip(per_frame, table, strict=False)), table.shape[1]
        totals = {name: float(values.sum()) for name, values in terms.items()}
        sums: dict[str, Any] = {name: total for name, total in totals.items() if name in cls.__dataclass_fields__}
        sums["others"] = {name: (total, frames) for name, total in totals.items() if name not in sums}
        sums["user_errors"] = tuple(table[len(terms) :].sum(1).tolist())
        index = torch.arange(frames) + first_frame
        if errors := [terms[name] for name in _FOLDED if name in terms]:
            sums["folds"] = _binned(index % FOLDS, errors[0])
        if "bit_errors" in terms:
            cell = torch.bucketize(index, torch.tensor(LOOKS), right=True) * FOLDS + index % FOLDS
            terms["frames"] = torch.ones_like(table[0])
            sums["worst_frame"] = float(terms["bit_errors"].max())
            sums["worst_frames"] = _worst(zip(terms["bit_errors"].tolist(), index.double().tolist(), strict=True))
            sums["cells"] = {name: _binned(cell, terms[name]) for name in _PAIRED if name in terms}
        return cls(frames, **sums)


def _worst(frames: Iterable[tuple[float, float]]) -> tuple[tuple[float, float], ...]:
    return tuple(heapq.nlargest(_WORST_KEPT, (frame for frame in frames if frame[0])))


def _binned(bins: Tensor, values: Tensor) -> tuple[float, ...]:
    whole_folds = (int(bins.max()) // FOLDS + 1) * FOLDS
    return tuple(torch.bincount(bins, values, minlength=whole_folds).tolist())


def _added(first: Any, second: Any) -> Any:
    if isinstance(first, dict):
        return first | second | {key: _added(first[key], second[key]) for key in first.keys() & second.keys()}
    if isinstance(first, tuple):
        return tuple(map(sum, itertools.zip_longest(first, second, fillvalue=0)))
    return first + second


def _as_numbers(saved: Any) -> Any:
    if isinstance(saved, dict):
        return {key: _as_numbers(value) for key, value in saved.items()}
    return tuple(map(_as_numbers, saved)) if isinstance(saved, list | tuple) else float(saved)
