"""A fading path's time steps as a few Dopplers, continued under Jakes' spectrum where they end early."""

import math

import numpy as np

from otfs_torch.channel.models import common
from otfs_torch.inputs.errors import InputError

_RIDGE = 1e-6  # of a path's power
_SHOWN = 100  # a component this far above the ridge is known well
_WIDTHS = np.geomspace(0.02, 1, 80)  # of the spectrum of the scenario's speed


def ends_early(times: np.ndarray, site: common.Site) -> bool:
    """Whether the time steps end before a frame does."""
    return times[-1] + 2 * times[1] < site.frame_s


def _likeliest_width(series: np.ndarray, times: np.ndarray, dopplers: np.ndarray) -> float:
    """The factor on the `dopplers` under which the series are likeliest, as Gaussian processes."""
    rows = series.reshape(-1, len(times))
    seen = rows.conj().T @ rows / np.sum(np.abs(rows) ** 2) * len(times)

    def surprise(width: float) -> float:
        tones = np.exp(2j * np.pi * np.outer(width * dopplers, times))
        expected = tones.conj().T @ tones / len(dopplers) + _RIDGE * np.eye(len(times))
        return np.trace(np.linalg.solve(expected, seen)).real + np.linalg.slogdet(expected)[1]

    return min(_WIDTHS, key=surprise)


def fit_fading(series: np.ndarray, times: np.ndarray, site: common.Site) -> tuple[np.ndarray, np.ndarray]:
    """Dopplers, and their weights `[paths · Dopplers, antennas]`: a draw under Jakes' spectrum, given `series`.

    The mean alone would die away after the last time step.
    """
    max_doppler_hz = site.max_doppler_hz
    count = math.ceil(math.pi * max_doppler_hz * max(times[-1], site.frame_s)) + 7
    dopplers = max_doppler_hz * np.cos(np.pi * (np.arange(count) + 0.5) / count)
    if ends_early(times, site):  # a spectrum that is too wide would make the power swell and sink after the end
        dopplers = dopplers * _likeliest_width(series, times, dopplers)
    tones = np.exp(2j * np.pi * np.outer(dopplers, times))
    gram = tones.conj().T @ tones
    fit = np.linalg.solve(gram + _RIDGE * count * np.eye(len(times)), tones.conj().T)
    # Mixing a path's own independent components gives the draw that path's power, and its antennas' correlation.
    spread, shapes = np.linalg.eigh(gram / count)
    shown = spread > _SHOWN * _RIDGE
    some, random = series @ (shapes[:, shown] / np.sqrt(spread[shown])), np.random.RandomState(0)
    mixing = random.standard_normal((len(series), some.shape[2], count, 2)) @ [1, 1j]
    # Few components leave that power uncertain, so it is drawn too.
    doubt = random.gamma(some[0].size, 1 / some[0].size, (len(series), 1, 1))
    drawn = some @ mixing / np.sqrt(2 * some.shape[2] * count * doubt)
    weights = drawn + (series - drawn @ tones) @ fit
    left = np.sum(np.abs(weights @ tones - series) ** 2) / np.sum(np.abs(series) ** 2)
    if left > 1e-2:
        raise InputError(
            f"its paths fade faster than speed_kmh allows, with {left:.0%} of their power beyond "
            f"±{max_doppler_hz:.0f} Hz; set the true speed_kmh and carrier_ghz"
        )
    return dopplers, weights.transpose(0, 2, 1).reshape(-1, series.shape[1])
