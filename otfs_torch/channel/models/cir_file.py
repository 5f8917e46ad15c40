"""Reading a file of impulse responses in Sionna's layout."""

import math
from pathlib import Path

import numpy as np

from otfs_torch.channel.models.traces import Traces
from otfs_torch.inputs.array_file import read_arrays
from otfs_torch.inputs.errors import InputError, inside

MAX_GB = 2
_AXES = "[receivers, receive antennas, transmitters, transmit antennas, paths, time steps]"
_SAME_PATH_S = 2e-8  # across an array of 6 m


def read_responses(path: Path, tx_antennas: int) -> Traces:
    """A row for each path. Its `series` is `[antennas, time steps]`, with the array once for each transmit antenna."""
    names = ("a", "tau", "sampling_frequency")
    arrays, found = read_arrays(path, names, needed=names, limit_gb=MAX_GB)
    with inside(path):
        if not {"a", "tau"} <= arrays.keys():
            raise InputError(f"expected arrays named a and tau, found {', '.join(found)[:200] or 'none'}")
        _refuse_squeezed(arrays, path)
        series, delay, notes = _by_channel(arrays["a"], arrays["tau"], tx_antennas)
        rows = _rays(series, delay)
        rate = _sampling_frequency(arrays.get("sampling_frequency"), series.shape[-1])
    return Traces(rows.columns | {"rate": np.full(len(rows.columns["power"]), rate)}, notes + rows.notes)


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


def _by_channel(a: np.ndarray, tau: np.ndarray, used: int) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """The coefficients as `[channels, paths, antennas, steps]`, the delays as `[channels, paths, antennas]`."""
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
    series = a[:, :, :, np.arange(used) % sending].transpose(0, 2, 4, 3, 1, 5)
    delay = np.broadcast_to(tau.reshape(fits[0]), a.shape[:5])[:, :, :, np.arange(used) % sending]
    delay = delay.transpose(0, 2, 4, 3, 1).reshape(receivers * transmitters, paths, -1).astype(float)
    series = series.reshape(len(delay), paths, used * antennas, -1)
    if used > sending:
        turns = np.exp(2j * np.pi * np.random.RandomState(0).random_sample((len(series), paths, used - sending, 1)))
        series = series.copy()
        series[:, :, sending * antennas :] *= turns.repeat(antennas, 2)
        return (
            series,
            delay,
            (
                f"{used - sending} of {used} transmit antennas are not in the file, "
                "and repeat its paths with random phases",
            ),
        )
    first = "the first" if used == 1 else f"the first {used}"
    note = (
        f"only {first} of {sending} transmit antennas {'is' if used == 1 else 'are'} used; for the uplink, "
        "trace with reverse_direction=True"
    )
    return series, delay, (note,) * (sending > used)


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
