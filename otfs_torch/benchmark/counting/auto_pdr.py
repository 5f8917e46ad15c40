"""`pdr_db=auto`: the search for a point's best pilot-to-data energy ratio."""

from collections.abc import Callable
from functools import cache

TUNING_FRAMES = 128
_STEP_DB = 2.0
_CLIFF = 1.5  # the factor by which one step raises the bit errors
_LIMITS_DB = (-30.0, 10.0)


def best_pdr(errors: Callable[[float], tuple[float, float]], default_db: float) -> float:
    """Step from the default while the block and bit `errors` fall, first toward a stronger pilot. A tie stays.

    A superimposed pilot that is too weak loses whole frames, and a step above that it loses a few, which so small a
    sample can miss. So a search that ends at such a cliff takes one step back.
    """
    errors, best = cache(errors), default_db
    for step in (_STEP_DB, -_STEP_DB):
        while (
            _LIMITS_DB[0] <= best + step <= _LIMITS_DB[1] and any(errors(best)) and errors(best + step) < errors(best)
        ):
            best += step
    at_a_cliff = best < default_db and errors(best - _STEP_DB)[1] > _CLIFF * errors(best)[1]
    return best + _STEP_DB * at_a_cliff
