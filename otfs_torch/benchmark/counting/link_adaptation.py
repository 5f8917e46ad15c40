"""`--adapt`: the search for the modulation and coding scheme with the most throughput at one point."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

SURVEYED_FRAMES = 1024  # whose mutual information is worked out, which costs far less than receiving them
FIRST_FRAMES = 32
USUAL_SHARE = 0.85  # of the outage bound: about the efficiency of the best scheme, before its lost blocks
_FINALS = (3, 96), (2, 160)  # how many schemes go on, and to how many frames
_LUCKY = 0.95  # of the best throughput so far, which few frames may overrate
_HOPELESS = 0.7  # of the best throughput: no scheme above one this poor is tried


def best_scheme(
    efficiency: Mapping[int, float], delivered: Callable[[int, int], float], guess: float, most: int = 256
) -> int:
    """A race from the scheme whose `efficiency` is nearest the `guess`.

    `delivered(scheme, frames)` is the share of blocks that arrive in the first frames. All schemes see the same ones,
    so their order is known far better than their throughputs are. None gets more than the `most`.
    """

    def throughput(scheme: int, frames: int = FIRST_FRAMES) -> float:
        return efficiency[scheme] * delivered(scheme, frames)

    ladder = sorted(efficiency, key=efficiency.__getitem__)
    start = min(range(len(ladder)), key=lambda rung: abs(efficiency[ladder[rung]] - guess))
    tried: dict[int, float] = {}
    for scheme in ladder[start::-1]:
        if efficiency[scheme] <= _LUCKY * max(tried.values(), default=0):  # it loses even without a lost block
            break
        tried[scheme] = throughput(scheme)
    for below, scheme in zip(ladder[start:], ladder[start + 1 :], strict=False):
        if tried[below] <= _HOPELESS * max(tried.values()):
            break
        tried[scheme] = throughput(scheme)
    if not any(tried.values()):
        return ladder[0]
    for count, frames in _FINALS:
        tried = {
            scheme: throughput(scheme, min(frames, max(most, FIRST_FRAMES)))
            for scheme in sorted(tried, key=tried.__getitem__)[-count:]
        }
    return max(tried, key=tried.__getitem__)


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
