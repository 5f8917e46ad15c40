"""Which charts a results table gives."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from otfs_torch.inputs import values
from otfs_torch.metrics.intervals import rate_interval
from otfs_torch.metrics.rows import ADAPTED, Row, is_adapted, pilot_setting, scheme_of
from otfs_torch.report.axes import as_tick, axis_label, in_words, slug, unit_of
from otfs_torch.report.chart import BOUND_STYLE, Chart, Curve, Mark, Style
from otfs_torch.report.text import untrained

T = TypeVar("T")
MAX_SLICES = 24
_OF_ADAPTED = ("throughput", "nmse")  # error rates jump with the scheme


class _Metric(NamedTuple):
    column: str
    label: str
    logarithmic: bool
    ends: tuple[str, str] = ("", "")
    bounds: tuple[str, ...] = ()


_LIMITS = {
    "capacity": ("Ergodic capacity", BOUND_STYLE._replace(dashes=":")),
    "outage_bound": ("Outage bound", BOUND_STYLE),
}


_METRICS = {
    "ber": _Metric("ber", "Bit error rate", True, ("ber_low", "ber_high")),
    "nmse": _Metric("nmse_db", "Channel NMSE (dB)", False, ("nmse_low_db", "nmse_high_db"), ("nmse_bound_db",)),
    "throughput": _Metric(
        "throughput", "Throughput (bits a sample)", False, ("throughput_low", "throughput_high"), tuple(_LIMITS)
    ),
    "bler": _Metric("bler", "Block error rate", True, ("bler_low", "bler_high")),
    "coded_ber": _Metric("coded_ber", "Bit error rate after decoding", True, ("", "bler_high")),
    "papr": _Metric("papr_db", "PAPR (dB)", False, ("papr_low_db", "papr_high_db")),
    "delay_rmse": _Metric("delay_rmse", "Delay RMSE (bins)", True, bounds=("delay_bound",)),
    "doppler_rmse": _Metric("doppler_rmse", "Doppler RMSE (bins)", True, bounds=("doppler_bound",)),
}


def charts(
    rows: Sequence[Row],
    styles: Mapping[str, Style],
    published: Sequence[Row] = (),
    keys: Sequence[str] = (),
    level: str = "snr_db",
) -> Iterator[Chart]:
    """Each metric against each swept quantity, for each value of whatever else varies.

    `keys` are the scenario keys that were set, and `level` is `snr_db`, `ebn0_db` or `data_snr_db`.
    """
    pilot = "pilot_snr_db" if any(row.get("pdr_from") == "pilot_snr" for row in rows) else "pdr_db"
    # A row whose pilot is set in another way belongs to every value, as one without a pilot does.
    own_way = "pilot_snr" if pilot == "pilot_snr_db" else ""
    rows = [row if pilot_setting(row)[0] == own_way else row | {pilot: None} for row in rows]
    rows = [row | scheme_of(row) | {pilot: None} if is_adapted(row) else row for row in rows]
    curves = _grouped(rows, lambda row: row["method"]).values()
    spread = {key: max(len({row[key] for row in own}) for own in curves) for key in (level, "scenario", *keys)}
    # A default PDR may follow the QAM order and the array, which is no sweep.
    points = _grouped(rows, lambda row: tuple(row[key] for key in ("method", "qam", "scenario", *keys))).values()
    spread[pilot] = max(len({row[pilot] for row in own} - {None}) for own in points)
    spread |= {key: len({row[key] for row in rows}) for key in ("scenario", "code_rate", *keys)}
    axes = [key for key in keys if spread[key] > 1]
    if len({row["code_rate"] for row in rows} - {None, ADAPTED}) > 1 == spread[level]:
        axes.append("code_rate")
    usual = max((level, pilot), key=spread.__getitem__)
    if spread[usual] > 1 or not axes:
        axes.append("scenario" if spread[usual] == 1 < spread["scenario"] else usual)
    if own_way and min(spread[level], spread[pilot]) > 1:  # papers draw the NMSE against one, and the BER the other
        axes.append(pilot if usual == level else level)
    if spread[pilot] > 1 or own_way:
        swept = sorted({row[pilot] for row in rows} - {None})
        rows = [row | {pilot: value} for row in rows for value in (swept if row[pilot] is None else [row[pilot]])]

    for axis in axes:
        varying = [key for key in (pilot, "code_rate") if spread[key] > 1 or key == "pilot_snr_db"]
        held = [key for key in ("qam", level, *varying, "scenario", *keys) if key != axis]
        slices = list(_grouped(rows, lambda row, held=held: tuple(row[key] for key in held)).values())
        for own in slices[: MAX_SLICES * spread["scenario"]]:
            named = [key for key in held if key == "qam" or len({row[key] for row in rows}) > 1]
            suffix = "_".join([slug(axis), *(slug(key, own[0][key]) for key in named)])
            title = ", ".join(filter(None, (in_words(key, own[0][key]) for key in held)))
            yield from _slice_charts(own, axis, suffix, title, styles, published)


def _slice_charts(
    rows: Sequence[Row], axis: str, suffix: str, title: str, styles: Mapping[str, Style], published: Sequence[Row]
) -> Iterator[Chart]:
    places = list(dict.fromkeys(row[axis] for row in rows))
    numbers = axis != "scenario" and all(isinstance(x, int | float) for x in places)
    ticks = [] if numbers else list(map(as_tick, places))
    unit = unit_of(axis) * numbers
    doubling = numbers and axis == "antennas" and max(places) > 4 * min(places)
    placed = sorted(((row[axis] if numbers else places.index(row[axis]), row) for row in rows), key=lambda x: x[0])
    for name, metric in _METRICS.items():
        curves = _curves(placed, metric, styles) + _published(published, rows, axis, metric, styles)
        if curves and (name != "papr" or axis == "pdr_db") and (name in _OF_ADAPTED or not is_adapted(rows[0])):
            labels = axis_label(axis), metric.label
            yield Chart(f"{name}_{suffix}", title, *labels, metric.logarithmic, curves, ticks, unit, doubling)


def papr_ccdf(peaks_db: Mapping[tuple[str, str], np.ndarray], styles: Mapping[str, Style], qam: int) -> Chart:
    """The share of frames above each PAPR, from `peaks_db` by (method, what it sends)."""
    curves = []
    for (method, label), peaks in peaks_db.items():
        ordered = np.sort(peaks)[::-1]
        ranks = np.unique(np.geomspace(min(3, len(peaks)), len(peaks), 60).round().astype(int))[::-1]
        marks = [Mark(float(ordered[k - 1]), k / len(peaks), *rate_interval(k, len(peaks))) for k in ranks.tolist()]
        curves.append(Curve(label, styles[method], marks, "smooth"))
    x_label = "PAPR at four times oversampling (dB)"
    return Chart(f"papr_ccdf_qam{qam}", in_words("qam", qam), x_label, "Share of frames above", True, curves)


def _grouped(rows: Sequence[T], key: Callable[..., Any]) -> dict[Any, list[T]]:
    groups = defaultdict(list)
    for row in rows:
        groups[key(row)].append(row)
    return groups


def _curves(placed: Sequence[tuple[float, Row]], metric: _Metric, styles: Mapping[str, Style]) -> list[Curve]:
    """From rows with their x values, in ascending order."""
    most = {x: max(_bits(row) for _, row in own) for x, own in _grouped(placed, lambda pair: pair[0]).items()}
    curves = []
    for method, own in _grouped(placed, lambda pair: pair[1]["method"]).items():
        marks = [mark for x, row in own if (mark := _mark(x, row, metric))]
        fewer = sorted({round(100 * (1 - _bits(row) / most[x])) for x, row in own})
        note = (
            f"{' to '.join(map(str, dict.fromkeys([fewer[0], fewer[-1]])))}% fewer bits"
            if fewer[-1] and not is_adapted(own[0][1])
            else ""
        )
        note = ", ".join(filter(None, [untrained(own[0][1]), note]))
        curves += [Curve(method, styles[method], marks, note=note)] * bool(marks)
    for column in metric.bounds:
        bounded = _grouped([pair for pair in placed if pair[1].get(column) is not None], lambda pair: pair[0])
        marks = [Mark(x, _bound([row for _, row in own], column)) for x, own in bounded.items()]
        curves += [Curve(*_LIMITS.get(column, ("Cramér–Rao bound", BOUND_STYLE)), marks, "bound")] * bool(marks)
    return curves


def _bound(rows: Sequence[Row], column: str) -> float:
    """A limit of the channel is known best from the most frames. Any other bound is drawn for the best pilot."""
    return min(rows, key=lambda row: -row["frames"] if column in _LIMITS else row[column])[column]


def _bits(row: Row) -> float:
    return row["bits"] / row["frames"] if row["frames"] else 1


def _mark(x: float, row: Row, metric: _Metric) -> Mark | None:
    y, (low, high) = row[metric.column], (row.get(end) for end in metric.ends)
    if y is None:
        return None
    if metric.logarithmic and not y:
        # One error's worth: the interval allows for lost frames, and would stand above neighbours that saw errors.
        return Mark(x, 1 / row["frames" if metric.column == "bler" else "bits"], limit=True) if high else None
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
