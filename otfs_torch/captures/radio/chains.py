"""From single preambles to unbroken chains of frames."""

import bisect
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from otfs_torch.captures.radio.preambles import Preamble, Tuner

_LONGEST_FADE = 64  # frames in a row whose preambles may be missed
_CLOCK_ERROR = 2e-4
_NEIGHBOURS = 3
_SIDE = 8  # preambles on each side of a jump
_SMALLEST_JUMP = 0.8  # chips


class Chain(NamedTuple):
    """Preambles with no sample missing between them, and each one's count of frames from the first."""

    preambles: list[Preamble]
    counts: np.ndarray


def chains_of(tuner: Tuner, heard: Sequence[Preamble]) -> list[Chain]:
    """A preamble counts if a neighbour lies where its index says, or if it is too clear to be noise."""
    found, faded = ([own for own in heard if tuner.is_ours(own) == wanted] for wanted in (True, False))

    def linked(first: Preamble, second: Preamble) -> bool:
        air, apart = tuner.air, second.time - first.time
        frames = round(apart / air.period)
        on_time = abs(apart - frames * air.period) <= air.guard + 1 + apart * _CLOCK_ERROR
        return 0 < frames <= _LONGEST_FADE and on_time and (second.index - first.index - frames) % air.frames == 0

    def has_a_neighbour(at: int) -> bool:
        before, after = found[max(at - _NEIGHBOURS, 0) : at], found[at + 1 : at + 1 + _NEIGHBOURS]
        return any(linked(x, found[at]) for x in before) or any(linked(found[at], x) for x in after)

    kept = [own for at, own in enumerate(found) if tuner.is_sure(own) or has_a_neighbour(at)]
    # A short loop's data can pass for a preamble in each turn. It then stands between two that agree.
    between = {
        x
        for a, x, b in zip(kept, kept[1:], kept[2:], strict=False)
        if linked(a, b) and not (linked(a, x) and linked(x, b))
    }
    kept = [own for own in kept if own not in between]
    breaks = [segment.start / tuner.samples_a_chip for segment in tuner.file.segments if segment.fault]

    def unbroken(first: Preamble, second: Preamble) -> bool:
        return linked(first, second) and bisect.bisect(breaks, first.time) == bisect.bisect(breaks, second.time)

    cuts = [0, *(at + 1 for at, pair in enumerate(itertools.pairwise(kept)) if not unbroken(*pair)), len(kept)]
    parts = [kept[start:stop] for start, stop in itertools.pairwise(cuts) if start < stop]
    for before, after in itertools.pairwise(parts):
        _grow_toward_the_gap(tuner, before, after, faded)
    return [chain for part in parts for chain in _split_at_jumps(part, tuner.air.period)]


def _grow_toward_the_gap(tuner: Tuner, before: list[Preamble], after: list[Preamble], faded: list[Preamble]) -> None:
    """A sync word without a readable index joins the side that it is on time for, if it is not for both."""
    air, ends = tuner.air, (before[-1], after[0])
    first, last = (bisect.bisect(faded, end.time, key=lambda own: own.time) for end in ends)
    for own in faded[first:last]:
        counts = [round((own.time - end.time) / air.period) for end in ends]
        fits = [
            0 < abs(count) <= _NEIGHBOURS
            and abs(own.time - end.time - count * air.period) <= air.guard / 2 + 1
            and abs(own.frequency - end.frequency) < 1 / air.word
            for end, count in zip(ends, counts, strict=True)
        ]
        if fits[0] != fits[1]:
            side = fits.index(True)
            index = (ends[side].index + counts[side]) % air.frames
            bisect.insort((before, after)[side], own._replace(index=index, frequency=ends[side].frequency))


def _split_at_jumps(preambles: list[Preamble], period: int) -> Iterator[Chain]:
    """A few dropped samples move one preamble no more than fading does, but they move all that follow."""
    times = np.array([own.time for own in preambles])
    counts = np.concatenate([[0], np.round(np.diff(times) / period).astype(int).cumsum()])
    cuts = [0]
    if len(times) > 2 * _SIDE:
        late = times - counts * period
        late = late - counts * np.median(
            (late[_SIDE // 2 :] - late[: -_SIDE // 2]) / (counts[_SIDE // 2 :] - counts[: -_SIDE // 2])
        )
        windows = np.lib.stride_tricks.sliding_window_view(late, _SIDE)
        jump, size = (np.abs(x[_SIDE:] - x[:-_SIDE]) for x in (np.median(windows, 1), windows.mean(1)))
        clear = jump > max(_SMALLEST_JUMP, 6 * np.median(np.abs(np.diff(late))))
        cuts += [
            int(at) + _SIDE for at in np.flatnonzero(clear) if size[at] == size[max(at - _SIDE, 0) : at + _SIDE].max()
        ]
    for start, stop in itertools.pairwise([*cuts, len(times)]):
        yield Chain(preambles[start:stop], counts[start:stop] - counts[start])
