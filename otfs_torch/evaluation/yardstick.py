"""A row's warning: the assumptions that its settings break, or else what its errors show against the true channel."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from otfs_torch.channel.scenario import Scenario
from otfs_torch.detectors.genie import Genie
from otfs_torch.estimators.unfolded_ep import UnfoldedEp
from otfs_torch.evaluation.plan import Point
from otfs_torch.link.link import Link
from otfs_torch.link.pairing import PATH_BY_PATH
from otfs_torch.metrics.tally import Tally

# A row is promised to lie within 3 dB or a factor of 3. The margin is for the scatter between frames.
_NEAR_DB = 2.8
_NEAR_FACTOR = 2.8
_FIRST_FRAMES = 32


def twin_of(point: Point, lower_db: float) -> Point:
    """The point with the true channel, uncoded and at a lower SNR. A reference's twin is the matched-filter bound."""
    link = point.link
    detector = "mrc_ic" if link.detector == "mrc" else link.detection
    twin = Link(link.name, link.scenario, link.transmitter, None, detector if link.estimator else Genie())
    return replace(point, link=twin, snr_db=point.snr_db - lower_db)


def warning_of(point: Point, tally: Tally, twin_errors: Callable[[float, range], float]) -> str:
    """Empty, or each assumption that fails and what to use instead. `twin_errors` counts `twin_of` on some frames."""
    link = point.link
    if broken := link.broken_assumptions(point.snr_db):
        return ". Also, ".join(broken)
    if not tally.bit_errors or not _is_checked(link):
        return ""
    lower = _errors_like(tally, partial(twin_errors, _NEAR_DB), tally.bit_errors)
    if lower >= tally.bit_errors:
        return ""
    needed = tally.bit_errors / _NEAR_FACTOR
    if lower >= needed and _errors_like(tally, partial(twin_errors, 0.0), needed) >= needed:
        return ""
    if link.estimator is None:
        return (
            f"its detector {link.detector} assumes paths that hardly leak into each other, and floors; use :detector=ep"
        )
    linear = link.scenario.amplifier_backoff_db is None
    pilot = "a higher :pdr_db" if linear else "another :pdr_db (the amplifier clips a pilot's peaks)"
    cure = f"{pilot}, or {'sbl' if isinstance(link.estimator, UnfoldedEp) else 'unfolded_ep'}"
    return f"its channel estimate is too poor here: it is about 3 dB or more from perfect_csi@ itself; use {cure}"


def _is_checked(link: Link) -> bool:
    if link.estimator is None:
        return link.detector in PATH_BY_PATH
    papers = replace(link.scenario, name="custom", doa="known", defaults=None) == Scenario()
    return not (link.estimator.has_floor and papers)


def _errors_like(tally: Tally, count: Callable[[range], float], mark: float) -> float:
    """A twin's errors in the tally's frames, as far as it takes to tell which side of `mark` they lie on."""
    errors, done, total = 0.0, 0, int(tally.frames)
    while True:
        frames = range(done, min(total, max(_FIRST_FRAMES, 4 * done)))
        errors, done = errors + count(frames), frames.stop
        expected, hit = errors * total / done, tally.frames_hit * done / total
        clear = errors > 100 and expected > 1.6 * mark
        if done == total or errors >= mark or clear or (hit >= _FIRST_FRAMES / 2 and expected < mark / 2):
            return expected
