"""`--adapt`: the search for the modulation and coding scheme with the most throughput at one point."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from otfs_torch.benchmark.measures.rows import grouped
from otfs_torch.benchmark.planning.schemes import Scheme

SURVEYED_FRAMES = 1024  # whose mutual information is worked out, which costs far less than receiving them
FIRST_FRAMES = 32
_FINALISTS, _FINAL_FRAMES = 3, 96
_CLOSE = 0.95  # of the best throughput, which few frames may overrate
_USUAL_SHARE = 0.8  # of a frame's mutual information: about what a scheme that just decodes carries
_LUCKIEST_SHARE = 0.95  # likewise, at most
_USUAL_RATE = 0.75
_NO_PEAK = 0.7  # of the blocks. With fewer delivered, the next rate down may lose as many by chance
_STEP_DOWN = 0.7  # of the rate, from a scheme that delivers nothing


class Trial(NamedTuple):
    """What a scheme made of the first frames: its `bits` a sample, and how many blocks it `lost`."""

    bits: float
    lost: float


Run = Callable[[Scheme, int], Trial | None]


def best_scheme(schemes: Sequence[Scheme], run: Run, information: Mapping[int, Tensor], most: int = 256) -> Scheme:
    """Climb the code rates of each QAM order and rank that could still win, and race the best few on more frames.

    `run(scheme, frames)` is `None` for one that cannot be built. `information` has, for each rank, that of many
    channels from the first frame on. All schemes see the same frames, so their order is known far better than their
    throughputs are. None gets more than the `most`.
    """
    tried: dict[Scheme, float] = {}
    delivered: dict[Scheme, float] = {}

    def throughput(scheme: Scheme, frames: int = FIRST_FRAMES) -> float:
        trial = run(scheme, frames)
        if trial is None:
            return -1.0
        delivered[scheme] = share_delivered(information[scheme.rank], frames, trial.lost)
        return trial.bits * delivered[scheme]

    def hope(scheme: Scheme, share: float) -> float:
        return scheme.efficiency * float((information[scheme.rank] >= scheme.efficiency / share).double().mean())

    def climb(ladder: list[Scheme]) -> None:
        """From the rung nearest to the best so far, down while that gains or many blocks are lost, and then up."""

        def score(rung: int) -> float:
            if ladder[rung] not in tried:
                tried[ladder[rung]] = throughput(ladder[rung])
            return tried[ladder[rung]]

        def can_win(rung: int) -> bool:
            return 0 <= rung < len(ladder) and hope(ladder[rung], _LUCKIEST_SHARE) > _CLOSE * max([0, *tried.values()])

        aim = max(tried, key=tried.__getitem__).efficiency if max([0, *tried.values()]) else guess.efficiency
        rung = min(range(len(ladder)), key=lambda rung: abs(ladder[rung].efficiency - aim))
        while score(rung) <= 0 and rung and (can_win(rung - 1) or max(tried.values()) <= 0):
            lower = sum(scheme.rate <= _STEP_DOWN * ladder[rung].rate for scheme in ladder) - 1
            rung = rung - 1 if score(rung) < 0 or not can_win(lower) else lower
        while can_win(rung - 1) and score(rung) > 0:
            if score(rung - 1) <= score(rung) and delivered[ladder[rung]] > _NO_PEAK:
                break
            rung -= 1
        while can_win(rung + 1) and score(rung + 1) > score(rung) > 0:
            rung += 1

    def is_promising(ladder: list[Scheme]) -> bool:
        """Past an order that has lost to a sparser one, the denser ones lose too."""
        best, own = max(tried, key=tried.__getitem__), ladder[0]
        if tried[best] > 0 and any(best.rank == x.rank == own.rank and best.qam < x.qam < own.qam for x in tried):
            return False
        return max(hope(scheme, _LUCKIEST_SHARE) for scheme in ladder) > _CLOSE * tried[best]

    ladders = grouped(sorted(schemes), lambda scheme: (scheme.qam, scheme.rank)).values()
    guess = max(schemes, key=lambda scheme: hope(scheme, _USUAL_SHARE))
    usual_bits = guess.efficiency / guess.rank / _USUAL_RATE
    for ladder in sorted(ladders, key=lambda own: (-own[0].rank, abs(math.log2(own[0].qam) - usual_bits))):
        if not tried or is_promising(ladder):
            climb(ladder)
    if (best := max(tried.values())) <= 0:
        return next(x for x in sorted(schemes, key=lambda x: x.efficiency) if throughput(x, 1) >= 0)
    finalists = sorted((x for x in tried if tried[x] >= _CLOSE * best), key=tried.__getitem__)[-_FINALISTS:]
    frames = min(_FINAL_FRAMES, max(most, FIRST_FRAMES))
    return finalists[0] if len(finalists) == 1 else max(finalists, key=lambda scheme: throughput(scheme, frames))


def share_delivered(information: Tensor, frames: int, lost: float) -> float:
    """The share of blocks that arrive on all channels, if so many were `lost` on the first `frames` of them.

    The weakest channels are the ones that lose blocks, so the count shows how much `information` a scheme needs.
    Counting the channels that have as much takes the luck of few frames out of the choice.
    """
    if not 0 < lost < frames:
        return 1 - lost / frames
    shuffled = torch.randperm(len(information), generator=torch.Generator().manual_seed(0))  # it breaks ties
    ranks = shuffled[information[shuffled].argsort(stable=True)].argsort()[:frames].double()
    return 1 - float(ranks.quantile(min(max((lost - 0.5) / (frames - 1), 0), 1))) / len(information)
