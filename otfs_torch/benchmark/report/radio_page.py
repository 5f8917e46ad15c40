"""The figures of a radio's recording."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from otfs_torch.benchmark.measures.rows import Row
from otfs_torch.benchmark.report.chart import Style
from otfs_torch.benchmark.report.drawing import as_text, styled

_RANGE_DB = 30
_MOST_POINTS = 4000


class RadioView(NamedTuple):
    """What the figures show.

    Attributes:
        spectrum: power from −`rate`/2 to `rate`/2.
        frames: the rows of `frames.csv`.
        preambles: `[found, 4]`: time in s, the sync word's share of the power, the offset in Hz, and lateness in µs.
        symbols: some of the first method's equalised symbols.
        response: power `[dopplers, delays]`, and its `extent`: the first and last delay in µs, and Doppler in Hz.
    """

    spectrum: np.ndarray
    rate: float
    frames: Sequence[Row]
    preambles: np.ndarray
    symbols: np.ndarray
    response: np.ndarray
    extent: tuple[float, float, float, float]
    looks: Mapping[str, Style]


def drawings(view: RadioView, style: Mapping[str, Any]) -> dict[str, Callable[[], Figure]]:
    """Each figure by its name."""

    def draw(fill: Callable[[Axes, RadioView], None]) -> Figure:
        with styled(style):
            figure = Figure(layout="constrained")
            fill(figure.subplots(), view)
        return figure

    fills = _spectrum, _frames_found, _frequency_offset, _timing_offset, _constellation, _delay_doppler, _snr, _errors
    return {fill.__name__.lstrip("_"): partial(draw, fill) for fill in fills}


def _decibels(powers: np.ndarray) -> np.ndarray:
    return 10 * np.log10(powers / (powers.max() or 1) + 1e-12)


def _columns(view: RadioView, *names: str, counted: bool = True) -> list[list[float]]:
    rows = [row for row in view.frames if bool(row["counted"]) == counted]
    return [[row[name] for row in rows[:: len(rows) // _MOST_POINTS + 1]] for name in names]


def _thinned(view: RadioView) -> np.ndarray:
    return view.preambles[:: len(view.preambles) // _MOST_POINTS + 1].T


def _spectrum(axes: Axes, view: RadioView) -> None:
    axes.plot((np.arange(len(view.spectrum)) / len(view.spectrum) - 0.5) * view.rate / 1e3, _decibels(view.spectrum))
    axes.set(title="Spectrum, as recorded", xlabel="Frequency (kHz)", ylabel="Power (dB)")


def _frames_found(axes: Axes, view: RadioView) -> None:
    axes.plot(*_columns(view, "time_s", "index"), ".", ms=2, label="counted")
    if (gaps := _columns(view, "time_s", "index", counted=False))[0]:
        axes.plot(*gaps, "x", color="#d7191c", label="touched by a gap")
        axes.legend()
    axes.set(title="Where frames were found", xlabel="Time (s)", ylabel="Frame of the loop")


def _offset(axes: Axes, view: RadioView, heard: np.ndarray, column: str) -> None:
    axes.plot(_thinned(view)[0], heard, ".", ms=2, color="0.6", label="each preamble")
    axes.plot(*_columns(view, "time_s", column), ".", ms=1.5, label="taken out")
    axes.ticklabel_format(useOffset=False)
    axes.legend(markerscale=3)


def _frequency_offset(axes: Axes, view: RadioView) -> None:
    _offset(axes, view, _thinned(view)[2], "frequency_offset_hz")
    axes.set(title="Frequency offset", xlabel="Time (s)", ylabel="Offset (Hz)")


def _timing_offset(axes: Axes, view: RadioView) -> None:
    _offset(axes, view, _thinned(view)[3], "timing_offset_us")
    axes.set(title="Timing: its slope is the clock offset", xlabel="Time (s)", ylabel="Later than the first frame (µs)")


def _constellation(axes: Axes, view: RadioView) -> None:
    axes.plot(view.symbols.real, view.symbols.imag, ".", ms=1, mew=0, alpha=0.6, rasterized=True)
    title = f"Equalised by {as_text(next(iter(view.looks)), 30)}"
    axes.set(title=title, xlabel="I", ylabel="Q", xlim=(-1.8, 1.8), ylim=(-1.8, 1.8), aspect="equal")


def _delay_doppler(axes: Axes, view: RadioView) -> None:
    levels = _decibels(view.response)
    image = axes.imshow(
        levels, origin="lower", aspect="auto", extent=view.extent, vmin=max(-_RANGE_DB, levels.min()), vmax=0
    )
    axes.figure.colorbar(image, label="Power (dB)")
    axes.grid(False)
    axes.set(title="Mean delay-Doppler response", xlabel="Delay (µs)", ylabel="Doppler (Hz)")


def _snr(axes: Axes, view: RadioView) -> None:
    axes.plot(*_columns(view, "time_s", "snr_db"), ".", ms=2)
    axes.set(title="Each frame's SNR", xlabel="Time (s)", ylabel="SNR per antenna (dB)")


def _errors(axes: Axes, view: RadioView) -> None:
    for method, look in view.looks.items():
        axes.plot(
            *_columns(view, "time_s", f"bit_errors {method}"), ".", ms=2, color=look.colour, label=as_text(method)
        )
    axes.set_yscale("symlog", linthresh=1)
    axes.set(
        title="Each frame's errors", xlabel="Time (s)", ylabel="Wrong bits", ylim=(-0.2, max(10, axes.get_ylim()[1]))
    )
    axes.legend(markerscale=3)
