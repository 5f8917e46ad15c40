"""`kind: cir`: channel impulse responses in Sionna's layout."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np

from otfs_torch.channel.models import common
from otfs_torch.channel.models.traces import TracedChannel, Traces
from otfs_torch.inputs.array_file import read_arrays
from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.phy.draws import Draws

MAX_GB = 2
_AXES = "[receivers, receive antennas, transmitters, transmit antennas, paths, time steps]"
_FITTED_STEPS = 128  # over a frame, or more if its Dopplers need them
_SAME_PATH_S = 2e-8  # across an array of 6 m
_ROUNDING = 1e-12  # of the power, in single precision
_RIDGE = 1e-6  # of a path's power
_SHOWN = 100  # a component this far above the ridge is known well
_WIDTHS = np.geomspace(0.02, 1, 80)  # of the spectrum of the scenario's speed
_ONE_TONE = 1e-4  # of the file's power may be left by one Doppler a path


@dataclass(frozen=True)
class CirChannel(TracedChannel):
    """Each pair of a receiver and a transmitter is a channel. The antennas' weights are the file's, on any array.

    A traced path turns at one Doppler, which its time steps show. A fading one, as Sionna's stochastic models give,
    becomes several Dopplers with the Jakes spectrum of the scenario's speed. The time steps of one frame count. If the
    file's end sooner, fading paths go on as a draw from that spectrum, given what the file holds.
    """

    kind: ClassVar[str] = "cir"
    has_angles: ClassVar[bool] = False

    @property
    def antennas(self) -> int:
        return self._as_read().columns["series"].shape[1]

    @staticmethod
    def read(path: Path) -> Traces:
        names = ("a", "tau", "sampling_frequency")
        arrays, found = read_arrays(path, names, needed=names, limit_gb=MAX_GB)
        with inside(path):
            if not {"a", "tau"} <= arrays.keys():
                raise InputError(f"expected arrays named a and tau, found {', '.join(found)[:200] or 'none'}")
            _refuse_squeezed(arrays, path)
            series, delay, notes = _by_channel(arrays["a"], arrays["tau"])
            rows = _rays(series, delay)
            rate = _sampling_frequency(arrays.get("sampling_frequency"), series.shape[-1])
        return Traces(rows.columns | {"rate": np.full(len(rows.columns["power"]), rate)}, notes + rows.notes)

    def for_frame(self, traces: Traces, site: common.Site) -> Traces:
        """Keep a frame's time steps, thinned out where they are many, and take each path's power from those."""
        series, rate = traces.columns["series"], traces.columns["rate"]
        steps = min(series.shape[2], max(2, math.ceil(site.frame_s * rate[0]) + 1))
        stride = max(1, steps // max(_FITTED_STEPS, math.ceil(8 * site.max_doppler_hz * site.frame_s)))
        kept = series[..., :steps:stride]
        if kept.shape == series.shape:
            return traces
        share = np.mean(np.abs(kept) ** 2, (1, 2), dtype=float) / np.mean(np.abs(series) ** 2, (1, 2), dtype=float)
        columns = traces.columns | {"series": kept, "rate": rate / stride, "power": traces.columns["power"] * share}
        return Traces(columns, traces.notes).keep(share > 0)

    def with_dopplers(self, traces: Traces, site: common.Site) -> Traces:
        columns = dict(traces.columns)
        series, rate = columns.pop("series"), columns.pop("rate")[0]
        scale = np.sqrt(columns["power"] / np.mean(np.abs(series) ** 2, (1, 2), dtype=float))[:, None]
        steps = series.shape[2]
        if steps == 1:
            note = "one time step cannot show a Doppler, so each path's is drawn from speed_kmh"
            return Traces(columns | {"weights": series[..., 0] * scale}, (*traces.notes, note))
        if rate < 2 * site.max_doppler_hz:
            raise InputError(
                f"time steps at {rate:g} Hz cannot show a Doppler beyond ±{rate / 2:g} Hz, and speed_kmh gives "
                f"{site.max_doppler_hz:.0f} Hz; trace at a higher sampling_frequency, or set the true speed_kmh"
            )
        if rate / steps > 1e8:
            raise InputError(
                f"{steps} time steps at {rate:g} Hz are too short to show a Doppler; trace them further apart"
            )
        times = np.arange(steps) / rate
        doppler = (
            np.angle(np.sum(series[..., 1:] * series[..., :-1].conj(), (1, 2), dtype=complex)) * rate / (2 * np.pi)
        )
        turns = np.exp(2j * np.pi * np.outer(doppler, times))
        weights = np.einsum("pat,pt->pa", series, turns.conj()) * scale / steps
        left = np.mean(np.abs(series * scale[..., None] - weights[..., None] * turns[:, None]) ** 2, (1, 2)).sum()
        # Over a short time even a fading path is nearly one tone, so the test grows stricter.
        fading = (2 * np.pi * site.max_doppler_hz * times[-1]) ** 2 / 48
        if left < len(traces.first) * np.clip(fading / 100, _ROUNDING, _ONE_TONE) or (not fading and left < _ONE_TONE):
            return Traces(columns | {"weights": weights, "doppler_hz": doppler}, traces.notes)

        dopplers, weights = _fading(series * scale[..., None], times, site)
        notes = traces.notes
        if _ends_early(times, site):
            # A channel that the file caught in a fade was scaled up too far. The whole frame sets its scale.
            over_frame = np.exp(2j * np.pi * np.outer(np.linspace(0, site.frame_s, _FITTED_STEPS), dopplers))
            powers = np.mean(np.abs(over_frame @ weights.reshape(len(series), len(dopplers), -1)) ** 2, (1, 2))
            channel = np.unique(columns["channel"], return_inverse=True)[1]
            factor = (np.bincount(channel, columns["power"]) / np.bincount(channel, powers))[channel]
            weights = weights * np.sqrt(factor).repeat(len(dopplers))[:, None]
            notes += (
                f"the time steps cover {1e3 * steps / rate:.3g} ms of a frame's {1e3 * site.frame_s:.3g} ms, so fading "
                "paths are continued at random, with the Jakes spectrum that fits them best, up to that of speed_kmh",
            )
        columns = {name: column.repeat(len(dopplers)) for name, column in columns.items()}
        return Traces(columns | {"weights": weights, "doppler_hz": np.tile(dopplers, len(series))}, notes)

    def draw(self, draws: Draws, site: common.Site) -> common.Rays:
        column, present, doppler = self.pick(draws, site)
        return common.Rays(column("delay_us"), doppler, column("weights") * present.unsqueeze(2), None, present)


def _refuse_squeezed(arrays: dict[str, np.ndarray], path: Path) -> None:
    """With under five axes, paths or time steps would pass for antennas. Only MATLAB drops axes by itself."""
    a, tau = arrays["a"], arrays["tau"]
    if a.ndim >= 5 or a.dtype.kind != "c" or not a.size:
        return
    one_path = tau.size <= len(a) * math.prod(a.shape[2:3]) or (
        tau.shape == a.shape and np.ptp(tau, 1).max() < _SAME_PATH_S
    )
    if path.suffix.lower() != ".mat" or "sampling_frequency" in arrays or not one_path:
        raise InputError(
            f"a has the shape {list(a.shape)}, which does not say which axis is which; give it all six, {_AXES}. "
            "For [channels, paths, time steps] that is a[:, None, None, None], with tau[:, None]"
        )


def _by_channel(a: np.ndarray, tau: np.ndarray) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """The coefficients as `[channels, paths, antennas, steps]`, the delays as `[channels, paths, 1 or antennas]`."""
    if a.dtype.kind in "fiu" and a.ndim == 7 and len(a) == 2:  # the pair that Sionna RT returns by default
        a = a[0] + 1j * a[1]
    if a.dtype.kind != "c" or tau.dtype.kind not in "fiu" or not 2 <= a.ndim <= 7:
        raise InputError(f"expected a complex a of shape {_AXES} and a real tau, found {a.dtype} of {list(a.shape)}")
    found = list(a.shape), list(tau.shape)
    a = a.reshape(-1, *a.shape[2:]) if a.ndim == 7 and a.size else a  # a batch is more receivers
    a = a.reshape(*a.shape, *[1] * (6 - a.ndim))  # MATLAB drops trailing axes of one
    if not a.size:
        raise InputError("it holds no paths; trace again, with more depth or other positions")
    receivers, antennas, transmitters, sending, paths, _ = a.shape
    shapes = (receivers, 1, transmitters, 1, paths), a.shape[:5]
    fits = [shape for shape in shapes if _same_axes(tau.shape, shape, len(found[0]) == 7)]
    if not fits:
        raise InputError(
            f"a of shape {found[0]}, read as {_AXES}, does not fit tau of shape {found[1]}; "
            "save both as Sionna returns them"
        )
    delay = tau.reshape(fits[0])[:, :, :, 0].transpose(0, 2, 3, 1).reshape(receivers * transmitters, paths, -1)
    series = a[:, :, :, 0].transpose(0, 2, 3, 1, 4).reshape(len(delay), paths, antennas, -1)
    note = f"only the first of {sending} transmit antennas is used; for the uplink, trace with reverse_direction=True"
    return series, delay.astype(float), (note,) * (sending > 1)


def _same_axes(found: tuple[int, ...], expected: tuple[int, ...], batched: bool) -> bool:
    """Up to axes of one, which savers add and drop."""
    found = (math.prod(found[:2]), *found[2:]) if batched else found
    return [size for size in found if size != 1] == [size for size in expected if size != 1]


def _rays(series: np.ndarray, delay: np.ndarray) -> Traces:
    """The paths that are present, as rows. Sionna marks an absent one with a delay of −1."""
    present = (delay >= 0) & np.isfinite(delay) & series.any(3)
    if not np.isfinite(series[present]).all():
        raise InputError("a holds NaN or infinite values in paths that are present; trace again")
    delay = np.broadcast_to(delay, present.shape)
    earliest, latest = np.where(present, delay, np.inf).min(2), np.where(present, delay, -np.inf).max(2)
    # Without a synthetic array each antenna is traced on its own, and its p-th path may be another one.
    apart = latest - earliest > _SAME_PATH_S
    taken = present & (apart[..., None] | (present.cumsum(2) == 1))
    channel, path, antenna = taken.nonzero()
    if not len(channel):
        raise InputError("it holds no paths; trace again, with more depth or other positions")
    own = np.where(apart[channel, path, None], np.arange(present.shape[2]) == antenna[:, None], present[channel, path])
    rows = np.where(own[..., None], series[channel, path], 0)
    # Path losses underflow when they are squared in single precision.
    peak = np.abs(rows).max((1, 2)).astype(float)
    rows = (rows / peak[:, None, None].astype(rows.real.dtype)).astype(np.complex64, copy=False)
    power = np.mean(np.abs(rows) ** 2, (1, 2), dtype=float) * peak**2
    seconds = np.where(apart, 0, (earliest + np.maximum(latest, earliest)) / 2)[channel, path]
    seconds = np.where(apart[channel, path], delay[channel, path, antenna], seconds)
    empty = len(series) - len(np.unique(channel))
    notes = (f"left out {empty:,} of {len(series):,} channel(s), which have no paths",) * bool(empty)
    return Traces({"channel": channel, "delay_us": seconds * 1e6, "power": power, "series": rows}, notes)


def _sampling_frequency(given: np.ndarray | None, steps: int) -> float:
    if steps == 1:
        return 0.0
    if given is None or given.size != 1 or given.dtype.kind not in "fiu" or not 0 < given.item() < math.inf:
        raise InputError("its time steps cannot show a Doppler without their rate; save sampling_frequency, in Hz")
    return float(given.item())


def _ends_early(times: np.ndarray, site: common.Site) -> bool:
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


def _fading(series: np.ndarray, times: np.ndarray, site: common.Site) -> tuple[np.ndarray, np.ndarray]:
    """Dopplers, and their weights `[paths · Dopplers, antennas]`: a draw under Jakes' spectrum, given `series`.

    The mean alone would die away after the last time step.
    """
    max_doppler_hz = site.max_doppler_hz
    count = math.ceil(math.pi * max_doppler_hz * max(times[-1], site.frame_s)) + 7
    dopplers = max_doppler_hz * np.cos(np.pi * (np.arange(count) + 0.5) / count)
    if _ends_early(times, site):  # a spectrum that is too wide would make the power swell and sink after the end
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
