"""Which charts a results table gives."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from otfs_torch.inputs import values
from otfs_torch.inputs.files import file_name
from otfs_torch.metrics.intervals import rate_interval
from otfs_torch.metrics.results import Row
from otfs_torch.report.chart import BOUND_STYLE, Chart, Curve, Mark, Style

MAX_SLICES = 24
_X_LABELS = {"snr_db": "SNR per antenna (dB)", "pdr_db": "Pilot-to-data energy ratio (dB)", "scenario": ""}


class _Metric(NamedTuple):
    column: str
    label: str
    logarithmic: bool
    ends: tuple[str, str] = ("", "")
    bound: str = ""


_METRICS = {
    "ber": _Metric("ber", "Bit error rate", True, ("ber_low", "ber_high")),
    "nmse": _Metric("nmse_db", "Channel NMSE (dB)", False, ("nmse_low_db", "nmse_high_db"), "nmse_bound_db"),
    "throughput": _Metric("throughput", "Throughput (bits a sample)", False, ("throughput_low", "throughput_high")),
    "bler": _Metric("bler", "Block error rate", True, ("bler_low", "bler_high")),
    "coded_ber": _Metric("coded_ber", "Bit error rate after decoding", True, ("", "bler_high")),
    "papr": _Metric("papr_db", "PAPR (dB)", False, ("papr_low_db", "papr_high_db")),
    "delay_rmse": _Metric("delay_rmse", "Delay RMSE (bins)", True, bound="delay_bound"),
    "doppler_rmse": _Metric("doppler_rmse", "Doppler RMSE (bins)", True, bound="doppler_bound"),
}


def charts(rows: Sequence[Row], styles: Mapping[str, Style], published: Sequence[Row] = ()) -> Iterator[Chart]:
    """Each metric against the swept quantity, for each value of whatever else varies."""
    methods = _grouped(rows, lambda row: row["method"]).values()
    spread = {axis: max(len({row[axis] for row in own}) for own in methods) for axis in _X_LABELS}
    axis = max(("snr_db", "pdr_db"), key=spread.__getitem__)
    if spread[axis] == 1 < spread["scenario"]:
        axis = "scenario"
    held = ["qam", *(key for key in _X_LABELS if key != axis and (key != "pdr_db" or spread[key] > 1))]
    # A method without a pilot belongs to every PDR.
    swept = sorted({row["pdr_db"] for row in rows} - {None}) if spread["pdr_db"] > 1 else [None]
    rows = [row | {"pdr_db": pdr} for row in rows for pdr in (swept if row["pdr_db"] is None else [row["pdr_db"]])]
    slices = list(_grouped(rows, lambda row: tuple(row[key] for key in held)).values())
    for own in slices[: MAX_SLICES * spread["scenario"]]:
        named = {key: own[0][key] for key in held if key == "qam" or spread[key] > 1}
        suffix = "_".join(_slug(key, value) for key, value in named.items())
        title = ", ".join(_words(key, own[0][key]) for key in held)
        for name, metric in _METRICS.items():
            curves = _curves(own, axis, metric, styles) + _published(published, own, axis, metric, styles)
            if curves and (name != "papr" or axis == "pdr_db"):
                ticks = list(dict.fromkeys(row[axis] for row in own)) if axis == "scenario" else []
                chart_name = f"{name}_{axis.removesuffix('_db')}_{suffix}"
                yield Chart(chart_name, title, _X_LABELS[axis], metric.label, metric.logarithmic, curves, ticks)


def papr_ccdf(peaks_db: Mapping[tuple[str, str], np.ndarray], styles: Mapping[str, Style], qam: int) -> Chart:
    """The share of frames above each PAPR, from `peaks_db` by (method, what it sends)."""
    curves = []
    for (method, label), peaks in peaks_db.items():
        ordered = np.sort(peaks)[::-1]
        ranks = np.unique(np.geomspace(min(3, len(peaks)), len(peaks), 60).round().astype(int))[::-1]
        marks = [Mark(float(ordered[k - 1]), k / len(peaks), *rate_interval(k, len(peaks))) for k in ranks.tolist()]
        curves.append(Curve(label, styles[method], marks, "smooth"))
    x_label = "PAPR at four times oversampling (dB)"
    return Chart(f"papr_ccdf_qam{qam}", f"{qam}-QAM", x_label, "Share of frames above", True, curves)


def _grouped(rows: Sequence[Row], key: Callable[[Row], Any]) -> dict[Any, list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[key(row)].append(row)
    return groups


def _slug(key: str, value: Any) -> str:
    return file_name(value) if key == "scenario" else f"{key.removesuffix('_db')}{value:.10g}".replace(".", "p")


def _words(key: str, value: Any) -> str:
    if key == "scenario":
        return str(value)
    return f"{value}-QAM" if key == "qam" else f"{key[:3].upper()} {value:g} dB"


def _curves(rows: Sequence[Row], axis: str, metric: _Metric, styles: Mapping[str, Style]) -> list[Curve]:
    names = list(dict.fromkeys(row["scenario"] for row in rows))

    def place(row: Row) -> float:
        return names.index(row[axis]) if axis == "scenario" else row[axis]

    curves = []
    for method, own in _grouped(sorted(rows, key=place), lambda row: row["method"]).items():
        marks = [mark for row in own if (mark := _mark(place(row), row, metric))]
        curves += [Curve(method, styles[method], marks)] * bool(marks)
    bounded = _grouped([row for row in rows if row.get(metric.bound) is not None], place)
    lowest = [Mark(x, min(row[metric.bound] for row in bounded[x])) for x in sorted(bounded)]
    return curves + [Curve("Cramér–Rao bound", BOUND_STYLE, lowest, "bound")] * bool(lowest)


def _mark(x: float, row: Row, metric: _Metric) -> Mark | None:
    y, (low, high) = row[metric.column], (row.get(end) for end in metric.ends)
    if y is None:
        return None
    if metric.logarithmic and not y:
        return Mark(x, high, limit=True) if high else None
    capped = bool(row["capped"]) and metric.column in ("ber", "bler", "coded_ber")
    return Mark(x, y, low, high, capped) if low is not None else Mark(x, y, capped=capped)


def _published(
    published: Sequence[Row], rows: Sequence[Row], axis: str, metric: _Metric, styles: Mapping[str, Style]
) -> list[Curve]:
    """The published points that were taken at one of these rows' settings."""
    keys = ("method", "qam", "snr_db")
    spelt = {values.name(row["method"]): row["method"] for row in rows}
    published = [row | {"method": spelt.get(values.name(row["method"]))} for row in published]
    ours = {(*(row[key] for key in keys), pdr) for row in rows for pdr in (row["pdr_db"], None)}
    matching = [row for row in published if (*(row[key] for key in keys), row["pdr_db"]) in ours]
    shown = [row for row in matching if row.get(metric.column) and row.get(axis) is not None]
    return [
        Curve(method, styles[method], [Mark(row[axis], row[metric.column]) for row in own], "published")
        for method, own in _grouped(shown, lambda row: row["method"]).items()
    ]
