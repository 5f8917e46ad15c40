"""A row's warning: what its errors show against the true channel and against less noise, and the likely cause."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from otfs_torch.benchmark.measures.detections import Detections
from otfs_torch.benchmark.measures.tally import Tally
from otfs_torch.benchmark.planning.plan import Point
from otfs_torch.channel.scenario import Scenario
from otfs_torch.impairments.amplifier import Amplifier
from otfs_torch.link.link import Link
from otfs_torch.link.radar import Radar
from otfs_torch.receivers.detectors.ep import Ep

# A row is promised to lie within 3 dB or a factor of 3. The margin is for the scatter between frames.
_NEAR_DB = 2.8
_NEAR_FACTOR = 2.8
_FIRST_FRAMES, _FEW_FRAMES = 32, 128
_NO_FLOOR_SHARE = 0.1  # of the worst frames' errors
_SURE = 3.0  # standard deviations
_FLOOR_SHARE = 0.5  # of the errors, if they stay without the noise
_LESS_NOISE_DB = 10.0
_NOISELESS_DB = 19.0  # after the array's gain, and 3 dB more for each bit a symbol
_MANY_ALARMS = 2.0  # times the rate that was asked for
_FALSE_ALARMS = (
    "it gives over twice the false alarms that --pfa asks for, so its Pd is not comparable; look for sidelobes, "
    "distortion, or targets that it places over half a bin off"
)


class Twin(NamedTuple):
    """A point with the true channel, uncoded, at an SNR that is `change_db` higher. `with_ep` replaces its detector."""

    change_db: float
    with_ep: bool = False


TwinErrors = Callable[[Twin, range], float]


def twin_of(point: Point, twin: Twin) -> Point:
    """The point to count for it."""
    link = point.link
    detector = Ep() if twin.with_ep or link.is_whole else link.detection
    ideal = Link(link.name, link.scenario, link.transmitter, None, detector)
    ideal.draws_on_cpu = link.draws_on_cpu
    if link.compensator is not None and twin.change_db > 0:  # with the true channel, a phase walk has no start
        ideal = link
    else:
        ideal.compensator = link.compensator
    return replace(point, link=ideal, snr_db=point.snr_db + twin.change_db)


def warning_of(point: Point, tally: Tally, twin_errors: TwinErrors) -> str:
    """Empty, or what is wrong and what to use instead. `twin_errors` counts a `Twin` on some of the row's frames.

    An assumption that fails is named only where the row has suffered from it.
    """
    link, found = point.link, point.link.wasted_options()
    if isinstance(link, Radar) and (Detections(tally, None).false_alarms.low or 0) > _MANY_ALARMS * link.pfa:
        found.append(_FALSE_ALARMS)
    if tally.bit_errors and not _floors_by_design(link):
        causes = link.broken_assumptions(point.snr_db)
        if _is_far_from_its_reference(link, tally, twin_errors):
            found += causes or [_poor_receiver(link)]
        elif _floors(point, tally, twin_errors):
            found += [*causes, _floor(link)]
    return ". Also, ".join(dict.fromkeys(found))


def _floors_by_design(link: Link) -> bool:
    papers = replace(link.scenario, name="custom", doa="known", defaults=None) == Scenario()
    return papers and link.estimator is not None and link.estimator.has_floor


def _is_far_from_its_reference(link: Link, tally: Tally, twin_errors: TwinErrors) -> bool:
    """That is the true channel; and `ep`, in place of a detector that lacks the beam for each path that it needs."""
    with_ep = link.is_whole or (link.detection.one_path_a_beam and link.scenario.shares_beams)
    if link.estimator is None and not with_ep:
        return False
    lower = _errors_like(tally, partial(twin_errors, Twin(-_NEAR_DB, with_ep)), tally.bit_errors)
    if lower >= tally.bit_errors:
        return False
    needed = tally.bit_errors / _NEAR_FACTOR
    return lower < needed or _errors_like(tally, partial(twin_errors, Twin(0.0, with_ep)), needed) < needed


def _floors(point: Point, tally: Tally, twin_errors: TwinErrors) -> bool:
    """Whether the errors stay, with the true channel and next to no noise."""
    link, mark = point.link, _FLOOR_SHARE * tally.bit_errors
    noiseless_db = _NOISELESS_DB + 3 * link.transmitter.qam.bits_per_symbol - 10 * math.log10(link.scenario.antennas)
    noiseless_db -= 10 * math.log10(min(link.scenario.user_shares) * link.scenario.users)  # the weakest user's
    twin = Twin(min(max(_LESS_NOISE_DB, noiseless_db - point.snr_db), 200 - point.snr_db))
    count = partial(twin_errors, twin)
    if tally.frames > _FEW_FRAMES and tally.worst_frames:  # a floor shows in the worst frames, if anywhere
        stays = sum(count(range(int(frame), int(frame) + 1)) for _, frame in tally.worst_frames)
        if stays < _NO_FLOOR_SHARE * sum(errors for errors, _ in tally.worst_frames):
            return _errors_like(tally, count, mark, most=_FIRST_FRAMES) >= mark if _is_even(tally) else False
    return _errors_like(tally, count, mark) >= mark


def _is_even(tally: Tally) -> bool:
    """Whether so many frames have errors that the first few show them."""
    return tally.frames_hit > tally.frames / 4


def _poor_receiver(link: Link) -> str:
    assert link.estimator is not None
    if link.is_whole:
        return "it is about 3 dB or more from ep with the true channel; train it for this use, or check its LLRs' order"
    linear = not any(isinstance(stage, Amplifier) for stage in link.scenario.stages.sender)
    pilot = "a higher :pdr_db" if linear else "another :pdr_db (the amplifier clips a pilot's peaks)"
    return (
        "its channel estimate is too poor here: it is about 3 dB or more from perfect_csi@ itself; "
        f"use {pilot}, or {link.estimator.alternative}"
    )


def _floor(link: Link) -> str:
    start = "this is an error floor, which stays with the true channel and less noise"
    if faults := link.scenario.hardware_faults():
        if link.compensator is not None and link.compensator.every_round:
            return (
                f"this is an error floor, which stays with less noise: :compensate={link.compensate} does not undo all "
                f"of {' and '.join(faults)}; use a lower QAM order, or a code"
            )
        return (
            f"{start}: it does not undo {' or '.join(faults)}; add :compensate=known to a method that detects with ep"
        )
    if link.is_whole:
        return f"{start}, even with the detector ep; use a lower QAM order, or a code"
    return (
        f"{start}: its detector {link.detector} does not resolve this constellation; use {link.detection.alternative}"
    )


def _errors_like(tally: Tally, count: Callable[[range], float], mark: float, most: float = math.inf) -> float:
    """A twin's errors in the tally's frames, as far as it takes to tell which side of `mark` they lie on."""
    errors, done, total = 0.0, 0, int(tally.frames)
    # A frame's errors, squared, over their mean: how many come together. The twin's are taken to bunch alike.
    bunch = max(tally.squared_bit_errors / tally.bit_errors - tally.bit_errors / total, 1)
    while True:
        frames = range(done, min(total, max(_FIRST_FRAMES, 2 * done)))
        errors, done = errors + count(frames), frames.stop
        expected, at_mark = errors * total / done, mark * done / total
        clear = abs(errors - at_mark) > _SURE * math.sqrt(bunch * at_mark) and (errors < at_mark or errors > 3 * bunch)
        clear |= errors > 100 and expected > 1.6 * mark
        clear |= tally.frames_hit * done / total >= _FIRST_FRAMES / 2 and expected < mark / 2
        if clear or done >= min(total, most) or errors >= mark:
            return expected
