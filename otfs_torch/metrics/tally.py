"""The sums that a point's row is made from."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths, squared_error
from otfs_torch.metrics import intervals
from otfs_torch.phy.maths import power, total_power


@dataclass(frozen=True)
class Tally:
    """Sums over frames, except for the maximum `worst_frame`. Its fields are those of a saved run."""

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

    def __add__(self, other: Self) -> "Tally":
        sums = {name: value + getattr(other, name) for name, value in vars(self).items()}
        return Tally(**sums | {"worst_frame": max(self.worst_frame, other.worst_frame)})

    def ber_interval(self, frame_bits: int) -> tuple[float, float]:
        """The BER's 95% interval."""
        counts = self.bit_errors, self.squared_bit_errors, self.worst_frame, self.frames_hit
        return intervals.ber_interval(int(self.frames), frame_bits, *counts)

    @classmethod
    def of(cls, **per_frame: Tensor) -> Self:
        """From values `[frames]`, in one transfer to the host."""
        sums = {name: values.double().sum() for name, values in per_frame.items()}
        if "bit_errors" in per_frame:
            sums["worst_frame"] = per_frame["bit_errors"].max().double()
        frames = len(next(iter(per_frame.values())))
        return cls(frames, **dict(zip(sums, torch.stack(list(sums.values())).tolist(), strict=True)))


TALLY_FIELDS = len(dataclasses.fields(Tally))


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
