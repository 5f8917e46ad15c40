"""A point's counts with their link: what each column of its row is worked out from."""

import math
from dataclasses import dataclass
from functools import cached_property

from otfs_torch.benchmark.measures import intervals
from otfs_torch.benchmark.measures.detections import Detections
from otfs_torch.benchmark.measures.intervals import Interval
from otfs_torch.benchmark.measures.sent_frames import MeanBound
from otfs_torch.benchmark.measures.tally import Tally
from otfs_torch.benchmark.measures.terms import ESTIMATED, GMI_FRAMES, SHOWN
from otfs_torch.link.link import Link
from otfs_torch.phy.maths import TINY
from otfs_torch.phy.transmitter import Transmitter


@dataclass(frozen=True)
class Counted:
    """A capture may lack the `snr_db`, the bits or the payload. What rests on those is then `None`."""

    link: Link
    tally: Tally
    snr_db: float | None
    bound: MeanBound | None = None
    knows_bits: bool = True
    knows_payload: bool = True

    @property
    def sender(self) -> Transmitter:
        return self.link.transmitter

    @property
    def frames(self) -> int:
        return int(self.tally.frames)

    @property
    def bits(self) -> int | None:
        return self.frames * self.sender.bits_per_frame if self.knows_bits else None

    @property
    def information(self) -> int:
        """The information bits of a frame."""
        return self.link.code.payload_bits if self.link.code else self.sender.bits_per_frame

    @cached_property
    def ber(self) -> Interval:
        if self.bits is None:
            return Interval()
        return Interval(self.tally.bit_errors / self.bits, *self.tally.ber_interval(self.sender.bits_per_frame))

    @property
    def worst_user_ber(self) -> float | None:
        most = max(self.tally.user_errors or [self.tally.bit_errors])
        return self.bits and most * self.link.scenario.users / self.bits

    @property
    def detections(self) -> Detections:
        return Detections(self.tally, self.snr_db)

    @property
    def gmi(self) -> float | None:
        complete = self.tally.gmi_frames == min(self.frames, GMI_FRAMES)  # counts of an earlier release have none
        return round(self.tally.gmi / self.tally.gmi_frames, 5) if complete else None

    @property
    def estimated_keys(self) -> str | None:
        """What a blind compensator makes of the hardware: each key's mean, if most frames show it."""
        sums, found = {name: total for name, (total, _) in self.tally.others.items()}, []
        for key in (name.removeprefix(ESTIMATED) for name in sums if name.startswith(ESTIMATED)):
            frames = sums[SHOWN + key]
            found.append(
                f"{key}={sums[ESTIMATED + key] / frames:.4g}" if 2 * frames >= self.frames else f"{key}=not found"
            )
        return ", ".join(found) or None

    @cached_property
    def bler(self) -> Interval:
        if not (self.link.code and self.knows_payload):
            return Interval()
        lost = self.tally.block_errors
        return Interval(lost / self.frames, *intervals.rate_interval(lost, self.frames))

    @property
    def coded_ber(self) -> float | None:
        return None if self.bler.value is None else self.tally.payload_errors / (self.frames * self.information)

    def delivered(self, samples: float) -> Interval:
        """The information bits that arrive in a frame, over its `samples`."""
        rates = self.bler.value, self.bler.high, self.bler.low
        return Interval(*(None if rate is None else (1 - rate) * (self.information / samples) for rate in rates))

    @property
    def spectral_efficiency(self) -> Interval:
        """In bit/s/Hz: prefixes and roll-offs are paid for, and lost blocks too."""
        spent = self.sender.grid.time_bandwidth
        return self.delivered(spent) if self.link.code else Interval(self.information / spent)

    def level_db(self, energy: float, digits: int = 6) -> float | None:
        """The SNR of something that has this `energy`, where a sample has 1."""
        return None if self.snr_db is None or not energy else round(self.snr_db + decibels(energy), digits) + 0.0

    @cached_property
    def papr_db(self) -> Interval:
        sums = self.tally
        if not sums.papr:
            return Interval()
        scatter = sums.squared_papr - sums.papr**2 / self.frames
        return _in_decibels(sums.papr / self.frames, intervals.margin_db(self.frames, sums.papr, scatter))

    @cached_property
    def nmse_db(self) -> Interval:
        sums = self.tally
        if not sums.energy:
            return Interval()
        nmse = sums.error / sums.energy
        scatter = sums.squared_error - 2 * nmse * sums.error_by_energy + nmse**2 * sums.squared_energy
        return _in_decibels(nmse, intervals.margin_db(self.frames, sums.error, scatter))

    @cached_property
    def least(self) -> MeanBound:
        """The Cramér–Rao bound at this SNR, summed over the frames. It is 0 where there is none."""
        if self.bound is None or self.snr_db is None:
            return MeanBound(0.0, 0.0, 0.0)
        return MeanBound(*(part * 10 ** (-self.snr_db / 10) * self.frames for part in self.bound))

    @property
    def nmse_bound_db(self) -> float | None:
        known = self.least.channel and self.tally.energy
        return round(decibels(self.least.channel / self.tally.energy), 4) if known else None

    def rms_over_paths(self, total: float) -> float | None:
        """The root of a mean in which each path weighs as its power."""
        power = self.tally.matched_power
        return float(f"{math.sqrt(max(total, 0) / power):.5g}") if power else None


def decibels(ratio: float) -> float:
    """10·log10, with a floor."""
    return 10 * math.log10(max(ratio, TINY))


def _in_decibels(ratio: float, margin_db: float | None) -> Interval:
    shifts = [0.0] if margin_db is None else [0.0, -margin_db, margin_db]
    return Interval(*(round(decibels(ratio) + shift, 4) for shift in shifts))
