"""The tables on the hardware's stages and their remedies.

The measured amplifier is not shipped. Save the arrays `input` and `output` of OpenDPD's `APA_200MHz` as `AMPLIFIER`.
"""

import math
import time
from typing import Any, NamedTuple

import torch

import otfs_torch as otfs
from benchmarks.points import decibels, frame_bers, kept
from benchmarks.runs import FOLDER
from benchmarks.tables import Table, table
from otfs_torch.benchmark.measures.intervals import ber_interval

AMPLIFIER = str(FOLDER / "amplifier_gan.npz")
_TARGET, _STEP_DB, _MOST_STEPS = 1e-3, 1.5, 6
_AROUND_DB = (-20, -10, 0, 15)
_REMEDIES = ("none", "textbook", "known", "blind")


class Case(NamedTuple):
    """Stages at one `end`, and the SNR from which the search for a BER of 1e-3 starts."""

    end: str
    stages: list[dict[str, Any]]
    qam: int
    snr_db: float
    more_frames: int = 1

    @property
    def scenario(self) -> dict[str, Any]:
        return {"base": "siso", "hardware": {self.end: self.stages}}

    @property
    def frames(self) -> int:
        return {4: 512, 16: 256, 64: 128}[self.qam] * self.more_frames


CASES = {
    "the measured amplifier": Case(
        "sender", [{"kind": "measured_amplifier", "input": AMPLIFIER, "output": AMPLIFIER}], 64, 28.5
    ),
    "Rapp at 2 dB of back-off": Case("sender", [{"kind": "rapp", "backoff_db": 2}], 16, 22.5),
    "impulses on 1% of the samples, at +15 dB": Case(
        "receiver", [{"kind": "impulses", "probability": 0.01, "power_db": 15}], 4, 15
    ),
    "a tone at −10 dB, and an image at −20 dB": Case(
        "receiver",
        [{"kind": "tone", "hz": 123e3, "power_db": -10}, {"kind": "iq_imbalance", "gain_db": 1.2, "phase_deg": 8.3}],
        16,
        22.5,
    ),
    "a 4-bit converter": Case("receiver", [{"kind": "adc", "bits": 4}], 4, 15),
    # A few lost frames set this one's BER.
    "phase noise of 100 Hz": Case("receiver", [{"kind": "phase_noise", "linewidth_hz": 100}], 16, 22.5, 4),
}
_COARSE = Case("receiver", [{"kind": "adc", "bits": 4}], 16, 24)


def counted(method: str, scenario: Any, qam: int, snr_db: float, frames: int) -> tuple[float, float]:
    """The BER, and the receiver's milliseconds a frame on one core."""

    @torch.inference_mode()
    def measure() -> tuple[float, float]:
        link, errors, seconds = otfs.load_method(method, scenario, qam=qam), 0, 0.0
        for start in range(0, frames, 32):
            batch, began = link.simulate(32, snr_db, 0, start), time.process_time()
            errors += int((link(batch.observation).bits != batch.bits).sum())
            seconds += time.process_time() - began
        return errors / (frames * link.transmitter.bits_per_frame), 1000 * seconds / frames

    return kept(method, ["radios", method, str(scenario).replace(AMPLIFIER, ""), qam, float(snr_db), frames], measure)


def needed_db(method: str, scenario: Any, case: Case) -> float | None:
    """The SNR for a BER of 1e-3, between the two steps around it."""
    snr_db, rate = case.snr_db, counted(method, scenario, case.qam, case.snr_db, case.frames)[0]
    step = _STEP_DB if rate > _TARGET else -_STEP_DB
    for _ in range(_MOST_STEPS):
        after = max(counted(method, scenario, case.qam, snr_db + step, case.frames)[0], 1e-7)
        if (after > _TARGET) != (rate > _TARGET):
            return snr_db + step * math.log(_TARGET / rate) / math.log(after / rate)
        snr_db, rate = snr_db + step, after
    return None


@table
def hardware_gaps() -> Table:
    lines = [
        [
            "SNR for a BER of 1e-3 (dB)",
            "QAM",
            "Ideal",
            "More with `known`",
            "More with `blind`",
            "`blind` on ideal hardware",
        ]
    ]
    for name, case in CASES.items():
        ideal, kinds = needed_db("unfolded_ep", "siso", case), "+".join(stage["kind"] for stage in case.stages)
        needed = [needed_db(f"unfolded_ep:compensate={how}", case.scenario, case) for how in ("known", "blind")]
        needed.append(needed_db(f"unfolded_ep:compensate=blind:assume={kinds}", "siso", case))
        lines.append([name, str(case.qam), decibels(ideal), *(decibels(own, ideal, "+.2f") for own in needed)])
    return lines


def _remedies(method: str, frames: int) -> Table:
    lines = [["BER", "QAM", "SNR (dB)", "Ideal", *(f"`{how}`" for how in _REMEDIES), "Time of `known` over `none`"]]
    for name, case in [*CASES.items(), ("a 4-bit converter", _COARSE)]:
        point = case.qam, case.snr_db, frames // (2 if case.qam == 64 else 1)
        found = {how: counted(f"{method}:compensate={how}", case.scenario, *point) for how in _REMEDIES}
        rates = counted(method, "siso", *point)[0], *(rate for rate, _ in found.values())
        cells = (f"{rate:.1e}" if rate else "no errors" for rate in rates)
        lines.append([name, str(case.qam), f"{case.snr_db:g}", *cells, f"{found['known'][1] / found['none'][1]:.1f}"])
    return lines


@table
def remedies_otfs() -> Table:
    return _remedies("unfolded_ep", 128)


@table
def remedies_ofdm() -> Table:
    return _remedies("ofdm_ici", 64)


def _with_interval(method: str, case: Case, snr_db: float) -> tuple[float, float]:
    """The BER, and the upper end of its interval."""
    frames, bits = 32 if case.qam == 64 else 64, 1024 * int(math.log2(case.qam))
    errors = [rate * bits for rate in frame_bers(method, case.scenario, case.qam, snr_db, frames)]
    counts = sum(errors), sum(x * x for x in errors), max(errors), sum(map(bool, errors))
    return sum(errors) / (frames * bits), ber_interval(frames, bits, *counts)[1]


@table
def remedies_at_any_snr() -> Table:
    lines = [
        ["The most errors over those of `none`, and over the end of its interval", *map("`{}`".format, _REMEDIES[1:])]
    ]
    for name, case in CASES.items():
        lines.append([name])
        snrs_db = [case.snr_db + change for change in _AROUND_DB]
        plain = [_with_interval("unfolded_ep", case, snr_db) for snr_db in snrs_db]
        for how in _REMEDIES[1:]:
            rates = [_with_interval(f"unfolded_ep:compensate={how}", case, snr_db)[0] for snr_db in snrs_db]
            pairs = [(rate, own) for rate, own in zip(rates, plain, strict=True) if own[0]]
            lines[-1].append(", ".join(f"{max(rate / own[end] for rate, own in pairs):.2f}" for end in (0, 1)))
    return lines
