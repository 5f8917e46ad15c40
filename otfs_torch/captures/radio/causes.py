"""Why a recording gave no frame."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from otfs_torch.captures.radio.preambles import Preamble, Tuner, find_preambles
from otfs_torch.captures.radio.survey import Survey
from otfs_torch.inputs.sigmf_file import BARE_TYPES

_CLEAR_SYNC = 20.0  # times what noise gives on average
_TRIED_FRAMES = 12
_RATE_ERRORS = np.array([0, 1, -1, 2, -2, 3, -3, 4, -4, 5, -5, 6, -6]) / 100
_TONE_BINS = 12


def why_no_frames(tuner: Tuner, heard: Survey, clear: Sequence[Preamble]) -> str:
    """The likeliest cause, and what to do. `clear` are the sync words that cannot be noise."""
    file, air = tuner.file, tuner.air
    if tuner.chips < air.period:
        return (
            "it is truncated: "
            f"its {len(file):,} samples are fewer than a frame's {air.period * tuner.samples_a_chip:,.0f}"
        )
    if any(map(tuner.is_sure, clear)) and (len(clear) < 3 or _spacing(clear, air.period) is None):
        return "it holds a preamble, but no whole frame after one; record for longer"
    if (ratio := _spacing(clear, air.period)) and abs(ratio - 1) > 1e-3 and any(map(tuner.is_ours, clear)):
        return _wrong_rate(tuner, file.rate * ratio)
    for datatype in dict.fromkeys([*BARE_TYPES.values(), "ci16_be", "cf64_le"]):
        other = replace(tuner, file=replace(file, datatype=datatype))
        if datatype != file.datatype and any(map(other.is_sure, _from_the_middle(other))):
            return (
                f"its sample type is {datatype}, and not {file.datatype}; correct core:datatype, or the file's suffix"
            )
    if heard.invalid > 1e-4:
        return f"{heard.invalid:.1%} of its values are NaN or huge, so its sample type is not {file.datatype}"
    width = _occupied_share(heard.spectrum)
    for rate in (
        tuner.chip_rate * (1 + air.grid.rolloff / 2) / width * (1 + _RATE_ERRORS)
        if width * len(heard.spectrum) > _TONE_BINS
        else ()
    ):
        other = replace(tuner, file=replace(file, rate=float(rate)))
        found = [own for own in _from_the_middle(other) if other.is_sure(own)]
        if (ratio := _spacing(found, air.period)) and abs(rate * ratio / file.rate - 1) > 1e-3:
            return _wrong_rate(tuner, rate * ratio)
    if len(clear) > 1:
        return (
            "it is a recording of another transmission: its preambles are not this loop's. "
            "Give --sent the file that was sent"
        )
    if not heard.spectrum.any():
        return "all of its samples are zero"
    return _what_it_holds(tuner, width * file.rate, width * len(heard.spectrum) <= _TONE_BINS)


def is_clear(tuner: Tuner, preamble: Preamble) -> bool:
    """Whether its sync word cannot be noise, whatever follows it."""
    return preamble.sync > min(_CLEAR_SYNC / tuner.air.word, 0.5)


def _what_it_holds(tuner: Tuner, width_hz: float, narrow: bool) -> str:
    check = (
        "check that the sender is on, the gains, "
        f"and that the carriers agree within {tuner.widest * tuner.chip_rate / 1e3:.0f} kHz"
    )
    if narrow:
        return f"it holds a steady tone, and no preamble; {check}"
    if width_hz > 0.9 * tuner.file.rate:
        return f"it holds noise, and no preamble; {check}"
    return (
        f"it holds no preamble, but a signal {width_hz / 1e3:.4g} kHz wide, "
        f"where {tuner.chip_rate / 1e3:.4g} kHz were sent. It may be "
        f"another transmission; else check the sample rate and the sample type, and {check.removeprefix('check ')}"
    )


def _wrong_rate(tuner: Tuner, rate: float) -> str:
    return (
        f"its sample rate is about {float(f'{rate:.4g}'):.10g} Hz, and not {tuner.file.rate:.10g}; "
        "give that as --sample-rate, or "
        "check the rate at which the radio sent"
    )


def _from_the_middle(tuner: Tuner) -> list[Preamble]:
    start = max(tuner.chips - _TRIED_FRAMES * tuner.air.period, 0) / 2
    return list(find_preambles(tuner, start, start + _TRIED_FRAMES * tuner.air.period))


def _spacing(found: Sequence[Preamble], period: int) -> float | None:
    """The usual distance between preambles, over the format's."""
    apart = np.diff([own.time for own in found]) / period
    near = apart[np.abs(apart - 1) < 0.1]
    return float(np.median(near)) if len(near) else None


def _occupied_share(spectrum: np.ndarray) -> float:
    """Of the recording's band: what stands well above its floor, or all of it if nothing does."""
    decibels = 10 * np.log10(spectrum + 1e-30 + 1e-4 * spectrum.max())
    floor, top = np.percentile(decibels, 5), np.sort(decibels)[-2]
    if top - floor < 2:
        return 1.0
    level = np.median(decibels[decibels > (floor + top) / 2])
    return float(np.mean(decibels > max(level - 8, (floor + level) / 2)))
