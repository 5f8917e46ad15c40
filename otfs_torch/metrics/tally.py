"""The sums that a point's row is made from."""

import itertools
from dataclasses import dataclass, fields
from typing import Any, Self

import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths, squared_error
from otfs_torch.metrics import intervals
from otfs_torch.metrics.information import gmi
from otfs_torch.phy.maths import power, total_power

FOLDS = 8
GMI_FRAMES = 256
_LISTS = ("folds", "user_errors")


@dataclass(frozen=True)
class Tally:
    """Sums over frames, except for the maximum `worst_frame`. Its fields are those of a saved run.

    `folds` are the errors by frame index modulo `FOLDS`: of bits, or on a coded link of blocks. Methods see the same
    frames, so these give the interval of a gap between two of them. `user_errors` are each user's bit errors, if there
    are several. On a coded link, a frame's `block_errors` are the share of its users' blocks that failed.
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

    def __add__(self, other: Self) -> "Tally":
        sums = {name: value + getattr(other, name) for name, value in vars(self).items()}
        for name in _LISTS:
            sums[name] = tuple(map(sum, itertools.zip_longest(getattr(self, name), getattr(other, name), fillvalue=0)))
        sums["worst_frame"] = max(self.worst_frame, other.worst_frame)
        return Tally(**sums)

    def as_list(self) -> list[float]:
        """All its numbers in a row."""
        return [*list(vars(self).values())[: -len(_LISTS)], *self.folds, *self.user_errors]

    @classmethod
    def from_list(cls, numbers: list[float]) -> Self:
        """The inverse of `as_list`."""
        plain = len(fields(cls)) - len(_LISTS)
        parts: list[Any] = [*numbers[:plain], tuple(numbers[plain : plain + FOLDS]), tuple(numbers[plain + FOLDS :])]
        return cls(*parts)

    @classmethod
    def from_saved(cls, sums: dict[str, Any]) -> Self:
        """From its fields as a saved run has them."""
        read: dict[str, Any] = {name: tuple(map(float, x)) if name in _LISTS else float(x) for name, x in sums.items()}
        return cls(**read)

    def ber_interval(self, frame_bits: int) -> tuple[float, float]:
        """The BER's 95% interval."""
        counts = self.bit_errors, self.squared_bit_errors, self.worst_frame, self.frames_hit
        return intervals.ber_interval(int(self.frames), frame_bits, *counts)

    @classmethod
    def of(cls, first_frame: int = 0, **per_frame: Tensor) -> Self:
        """From values `[frames]`, in one transfer to the host."""
        users = per_frame.pop("user_errors", None)
        table = torch.stack([x.double() for x in (*per_frame.values(), *(() if users is None else users.T))]).cpu()
        rows, frames, totals = dict(zip(per_frame, table, strict=False)), table.shape[1], table.sum(1).tolist()
        sums: dict[str, Any] = dict(zip(rows, totals, strict=False)) | {"user_errors": tuple(totals[len(rows) :])}
        if "bit_errors" in rows:
            fold, errors = (torch.arange(frames) + first_frame) % FOLDS, rows.get("block_errors", rows["bit_errors"])
            sums["worst_frame"] = float(rows["bit_errors"].max())
            sums["folds"] = tuple(torch.bincount(fold, errors, minlength=FOLDS).tolist())
        return cls(frames, **sums)


def bit_terms(decided: Tensor, sent: Tensor, users: int = 1) -> dict[str, Tensor]:
    """Each frame's errors before decoding."""
    by_user = (decided ^ sent).unflatten(1, (users, -1)).sum(2, dtype=torch.int32)
    errors = by_user.sum(1).double()
    terms = {"bit_errors": errors, "squared_bit_errors": errors.square(), "frames_hit": errors > 0}
    return terms | {"user_errors": by_user} if users > 1 else terms


def gmi_terms(llr: Tensor, sent: Tensor, samples: int, first_frame: int) -> dict[str, Tensor]:
    """The GMI of those frames that are among a point's first `GMI_FRAMES`."""
    early = torch.arange(first_frame, first_frame + len(llr), device=llr.device) < GMI_FRAMES
    return {"gmi": gmi(llr, sent, samples) * early, "gmi_frames": early}


def payload_terms(decoded: Tensor, sent: Tensor, users: int = 1) -> dict[str, Tensor]:
    """Each frame's errors after decoding."""
    errors = (decoded != sent).unflatten(1, (users, -1)).sum(2)
    return {"payload_errors": errors.sum(1), "block_errors": (errors > 0).double().mean(1)}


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
