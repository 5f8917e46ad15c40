"""`pdr_db=auto`: the search for a point's best pilot-to-data energy ratio."""

from collections.abc import Callable
from functools import cache
from typing import Any

TUNING_FRAMES = 128
_STEP_DB = 2.0
_LIMITS_DB = (-30.0, 10.0)


def best_pdr(errors: Callable[[float], Any], default_db: float) -> float:
    """Step from the default while the `errors` fall, first toward a stronger pilot. A tie keeps the default."""
    errors, best = cache(errors), default_db
    for step in (_STEP_DB, -_STEP_DB):
        while (
            _LIMITS_DB[0] <= best + step <= _LIMITS_DB[1] and any(errors(best)) and errors(best + step) < errors(best)
        ):
            best += step
    return best
