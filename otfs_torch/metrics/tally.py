"""The sums that a point's row is made from."""

import operator
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths, squared_error
from otfs_torch.metrics import intervals
from otfs_torch.phy.maths import power, total_power

FOLDS = 8


@dataclass(frozen=True)
class Tally:
    """Sums over frames, except for the maximum `worst_frame`. Its fields are those of a saved run.

    `folds` are the errors by frame index modulo `FOLDS`: of bits, or on a coded link of blocks. Methods see the same
    frames, so these give the interval of a gap between two of them.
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
    folds: tuple[float, ...] = (0,) * FOLDS

    def __add__(self, other: Self) -> "Tally":
        sums = {name: value + getattr(other, name) for name, value in vars(self).items()}
        sums["folds"] = tuple(map(operator.add, self.folds, other.folds))
        sums["worst_frame"] = max(self.worst_frame, other.worst_frame)
        return Tally(**sums)

    def as_list(self) -> list[float]:
        """All its numbers in a row."""
        return [*list(vars(self).values())[:-1], *self.folds]

    @classmethod
    def from_list(cls, numbers: list[float]) -> Self:
        """The inverse of `as_list`."""
        return cls(*numbers[:-FOLDS], tuple(numbers[-FOLDS:]))  # type: ignore[arg-type,call-arg]

    @classmethod
    def from_saved(cls, sums: dict[str, Any]) -> Self:
        """From its fields as a saved run has them."""
        fields: dict[str, Any] = {
            name: tuple(map(float, x)) if name == "folds" else float(x) for name, x in sums.items()
        }
        return cls(**fields)

    def ber_interval(self, frame_bits: int) -> tuple[float, float]:
        """The BER's 95% interval."""
        counts = self.bit_errors, self.squared_bit_errors, self.worst_frame, self.frames_hit
        return intervals.ber_interval(int(self.frames), frame_bits, *counts)

    @classmethod
    def of(cls, first_frame: int = 0, **per_frame: Tensor) -> Self:
        """From values `[frames]`, in one transfer to the host."""
        table = torch.stack([values.double() for values in per_frame.values()]).cpu()
        rows, frames = dict(zip(per_frame, table, strict=True)), table.shape[1]
        sums: dict[str, Any] = dict(zip(rows, table.sum(1).tolist(), strict=True))
        if "bit_errors" in rows:
            fold, errors = (torch.arange(frames) + first_frame) % FOLDS, rows.get("block_errors", rows["bit_errors"])
            sums["worst_frame"] = float(rows["bit_errors"].max())
            sums["folds"] = tuple(torch.bincount(fold, errors, minlength=FOLDS).tolist())
        return cls(frames, **sums)


def bit_terms(decided: Tensor, sent: Tensor) -> dict[str, Tensor]:
    """Each frame's errors before decoding."""
    errors = (decided ^ sent).sum(1, dtype=torch.int32).double()
    return {"bit_errors": errors, "squared_bit_errors": errors.square(), "frames_hit": errors > 0}


def payload_terms(decoded: Tensor, sent: Tensor) -> dict[str, Tensor]:
    """Each frame's errors after decoding."""
    errors = (decoded != sent).sum(1)
    return {"payload_errors": errors, "block_errors": errors > 0}


def channel_terms(estimate: Paths, truth: Paths, separate: bool) -> dict[str, Tensor]:
    """Each frame's channel error; and if both hold `separate` paths, those of delay and Doppler."""
    error, energy = squared_error(estimate, truth), truth.energy
    terms = {"error": error, "energy": energy, "squared_error": error.square()}
    terms |= {"squared_energy": energy.square(), "error_by_energy": error * energy}
    if not separate or estimate.rays > 1:
        return terms
    # A true path's estimate is the one whose weights are nearest to its own, up to a phase.
    sizes = total_power(estimate.weights).unsqueeze(1)
    nearness = 2 * power(truth.weights @ estimate.weights.mH).sqrt() - sizes
    nearest = nearness.masked_fill(sizes == 0, -torch.inf).argmax(-1)
    return terms | {
        "delay_error": (truth.power * (estimate.delay.gather(1, nearest) - truth.delay).square()).sum(1),
        "doppler_error": (truth.power * (estimate.doppler.gather(1, nearest) - truth.doppler).square()).sum(1),
        "matched_power": truth.power.sum(1),
    }
