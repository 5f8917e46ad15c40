"""`pdr_db=auto`: the search for a point's best pilot-to-data energy ratio."""

import math
import statistics
from collections.abc import Callable
from functools import cache

from otfs_torch.benchmark.measures.tally import FOLDS, Tally

TUNING_FRAMES = 128
CONFIRMING = 4  # times as many frames
_STEP_DB = 2.0
_UNCONFIRMED_DB = 5.0  # how far under the default the search alone may lead
_CLIFF = 1.5  # the factor by which one step raises the bit errors
_LIMITS_DB = (-30.0, 10.0)
_CLEAR = 2.36  # standard errors: Student's 95% for the folds


def best_pdr(
    errors: Callable[[float], tuple[float, float]],
    default_db: float,
    is_clear: Callable[[float, float], bool] = lambda new_db, old_db: True,
    fresh_errors: Callable[[float], tuple[float, float]] | None = None,
) -> float:
    """Step from the default while the block and bit `errors` fall, first toward a stronger pilot. A tie stays.

    A weaker pilot saves little energy, and one that is too weak loses whole frames, which so small a sample can miss.
    So a step that way needs a gain that `is_clear`, and a search that ends at such a cliff takes one step back.
    Far under the default, the last step must also pay in the `fresh_errors` of a larger sample.
    """
    errors, fresh_errors, best = cache(errors), cache(fresh_errors or errors), default_db

    def pays(step: float) -> bool:
        if not (_LIMITS_DB[0] <= best + step <= _LIMITS_DB[1] and any(errors(best))):
            return False
        return errors(best + step) < errors(best) and (step > 0 or is_clear(best + step, best))

    for step in (_STEP_DB, -_STEP_DB):
        while pays(step):
            best += step
    if best < default_db and errors(best - _STEP_DB)[1] > _CLIFF * errors(best)[1]:
        best += _STEP_DB
    while best < default_db - _UNCONFIRMED_DB and fresh_errors(best) >= fresh_errors(best + _STEP_DB):
        best += _STEP_DB
    return best


def errs_clearly_less(new: Tally, old: Tally) -> bool:
    """Whether it has fewer bit errors on the same frames, beyond the scatter between their folds."""
    gains = [before - after for before, after in zip(old.cells["bit_errors"], new.cells["bit_errors"], strict=True)]
    return statistics.fmean(gains) > _CLEAR * statistics.stdev(gains) / math.sqrt(FOLDS)
