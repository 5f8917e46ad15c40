"""95% intervals that count frames, since errors come in bursts."""

import math
from typing import NamedTuple

from scipy import special

_TAIL = 0.025


class Interval(NamedTuple):
    """A value and the ends of its 95% interval, each as far as it is known."""

    value: float | None = None
    low: float | None = None
    high: float | None = None

    @property
    def half_width(self) -> float:
        """Infinite where an end is not known."""
        return math.inf if self.low is None or self.high is None else (self.high - self.low) / 2


def count_interval(frames: int, total: float, squares: float) -> tuple[float, float]:
    """The interval of a mean count a frame: Poisson's exact one, widened where the frames scatter more."""
    variance = max(squares - total**2 / frames, total)
    burst = variance / total if total else 1
    low = _gamma(total, variance, _TAIL) if total else 0.0
    return low / frames, _gamma(total + burst, variance + burst**2, 1 - _TAIL) / frames


def ber_interval(
    frames: int, frame_bits: int, errors: float, squares: float, worst: float, hit: float
) -> tuple[float, float]:
    """The interval of a BER, from the sum, the sum of `squares` and the `worst` of the frames' error counts.

    This is Fay and Feuer's gamma interval with the variance that the frames show. Its upper end allows
    for one burst that was not seen: a whole frame if no frame was `hit`, and less as more were.
    """
    if not errors:
        return 0.0, 1 - (2 * _TAIL) ** (1 / frames)
    if frames == 1:
        return 0.0, 1.0
    bits = frames * frame_bits
    variance = max((squares - errors**2 / frames) * frames / (frames - 1), errors * (1 - errors / bits), 1)
    variance *= _quantile(frames) ** 2 / special.ndtri(1 - _TAIL) ** 2
    burst = max(worst, frame_bits / (1 + hit))
    low, high = _gamma(errors, variance, _TAIL), _gamma(errors + burst, variance + burst**2, 1 - _TAIL)
    return low / bits, min(high / bits, 1.0)


def rate_interval(events: float, frames: int) -> tuple[float, float]:
    """Clopper and Pearson's interval for the share of frames in which something happened."""
    if not events:
        return 0.0, 1 - (2 * _TAIL) ** (1 / frames)
    high = special.betaincinv(events + 1, frames - events, 1 - _TAIL) if events < frames else 1.0
    return float(special.betaincinv(events, frames - events + 1, _TAIL)), float(high)


def margin_db(frames: int, total: float, scatter: float) -> float | None:
    """Half the interval in dB of a `total` over frames, whose terms' squared deviations sum to `scatter`."""
    if frames < 2 or total <= 0:
        return None
    return 10 / math.log(10) * _quantile(frames) * math.sqrt(max(scatter, 0) * frames / (frames - 1)) / total


def _quantile(frames: int) -> float:
    return float(special.stdtrit(frames - 1, 1 - _TAIL))


def _gamma(mean: float, variance: float, probability: float) -> float:
    return float(special.gammaincinv(mean**2 / variance, probability)) * variance / mean
