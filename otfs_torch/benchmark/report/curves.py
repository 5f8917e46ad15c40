"""Which charts a results table gives."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from otfs_torch.benchmark.measures.columns import TABLE, Plot
from otfs_torch.benchmark.measures.emissions import Emissions
from otfs_torch.benchmark.measures.intervals import rate_interval
from otfs_torch.benchmark.measures.rows import ADAPTED, Row, grouped, is_adapted, pilot_setting, scheme_of
from otfs_torch.benchmark.report.axes import as_tick, axis_label, in_words, modulation_in_words, slug, unit_of
from otfs_torch.benchmark.report.chart import BOUND_STYLE, CRAMER_RAO, Chart, Curve, Mark, Style
from otfs_torch.benchmark.report.text import untrained
from otfs_torch.inputs import values
from otfs_torch.inputs.files import file_name

MAX_SLICES = 24
_LIMITS = {
    "capacity": ("Ergodic capacity", BOUND_STYLE._replace(dashes=":")),
    "outage_bound": ("Outage bound", BOUND_STYLE),
}


_PLOTS = dict(sorted(((column.name, column.plot) for column in TABLE if column.plot), key=lambda pair: pair[1].place))


def charts(
    rows: Sequence[Row],
    styles: Mapping[str, Style],
    published: Sequence[Row] = (),
    keys: Sequence[str] = (),
    level: str = "snr_db",
    metrics: Sequence[str] = (),
) -> Iterator[Chart]:
    """Each metric against each swept quantity, for each value of whatever else varies.

    `keys` are the scenario keys that were set, and `level` is `snr_db`, `ebn0_db` or `data_snr_db`.
    `metrics` are the user's columns.
    """
    plots = _PLOTS | {name: Plot(len(_PLOTS), file_name(name), name, when_adapted=True) for name in metrics}
    plots = _with_prefixes_paid(plots, rows)
    pilot = "pilot_snr_db" if any(row.get("pdr_from") == "pilot_snr" for row in rows) else "pdr_db"
    # A row whose pilot is set in another way belongs to every value, as one without a pilot does.
    own_way = "pilot_snr" if pilot == "pilot_snr_db" else ""
    rows = [row if pilot_setting(row)[0] == own_way else row | {pilot: None} for row in rows]
    rows = [row | scheme_of(row) | {pilot: None} if is_adapted(row) else row for row in rows]
    curves = grouped(rows, lambda row: row["method"]).values()
    spread = {key: max(len({row[key] for row in own}) for own in curves) for key in (level, "scenario", *keys)}
    # A default PDR may follow the QAM order and the array, which is no sweep.
    points = grouped(rows, lambda row: tuple(row[key] for key in ("method", "qam", "scenario", *keys))).values()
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
        slices = list(grouped(rows, lambda row, held=held: tuple(row[key] for key in held)).values())
        for own in slices[: MAX_SLICES * spread["scenario"]]:
            named = [key for key in held if key == "qam" or len({row[key] for row in rows}) > 1]
            suffix = "_".join([slug(axis), *(slug(key, own[0][key]) for key in named)])
            modulation = modulation_in_words(own[0]["qam"], (row.get("constellation") for row in own))
            title = ", ".join(filter(None, (modulation, *(in_words(key, own[0][key]) for key in held[1:]))))
            yield from _slice_charts(own, axis, suffix, title, styles, published, plots)


def _with_prefixes_paid(plots: dict[str, Plot], rows: Sequence[Row]) -> dict[str, Plot]:
    """The throughput ignores the prefix. So bit/s/Hz is drawn with it, and first of all where the frames differ."""
    paid = {"spectral_efficiency": plots["spectral_efficiency"]}
    coded = [row for row in rows if row.get("throughput") is not None]
    if not coded:
        return {name: plot for name, plot in plots.items() if name not in paid}
    overheads = {
        round(row["spectral_efficiency"] / row["throughput"], 6)
        for row in coded
        if row["throughput"] and row["spectral_efficiency"]
    }
    return paid | plots if len(overheads) > 1 or len({row["frame"] for row in coded}) > 1 else plots


def _slice_charts(
    rows: Sequence[Row],
    axis: str,
    suffix: str,
    title: str,
    styles: Mapping[str, Style],
    published: Sequence[Row],
    plots: Mapping[str, Plot],
) -> Iterator[Chart]:
    places = list(dict.fromkeys(row[axis] for row in rows))
    numbers = axis != "scenario" and all(isinstance(x, int | float) for x in places)
    ticks = [] if numbers else list(map(as_tick, places))
    unit = unit_of(axis) * numbers
    doubling = numbers and axis == "antennas" and max(places) > 4 * min(places)
    placed = sorted(((row[axis] if numbers else places.index(row[axis]), row) for row in rows), key=lambda x: x[0])
    for column, plot in plots.items():
        curves = _curves(placed, column, plot, styles) + _published(published, rows, axis, column, styles)
        if curves and plot.only_against in ("", axis) and (plot.when_adapted or not is_adapted(rows[0])):
            labels = axis_label(axis), plot.label
            yield Chart(f"{plot.name}_{suffix}", title, *labels, plot.logarithmic, curves, ticks, unit, doubling)


def papr_ccdf(
    peaks_db: Mapping[tuple[str, str], np.ndarray], styles: Mapping[str, Style], qam: int, title: str
) -> Chart:
    """The share of frames above each PAPR, from `peaks_db` by (method, what it sends)."""
    curves = []
    for (method, label), peaks in peaks_db.items():
        ordered = np.sort(peaks)[::-1]
        ranks = np.unique(np.geomspace(min(3, len(peaks)), len(peaks), 60).round().astype(int))[::-1]
        marks = [Mark(float(ordered[k - 1]), k / len(peaks), *rate_interval(k, len(peaks))) for k in ranks.tolist()]
        curves.append(Curve(label, styles[method], marks, "smooth"))
    x_label = "PAPR at four times oversampling (dB)"
    return Chart(f"papr_ccdf_qam{qam}", title, x_label, "Share of frames above", True, curves)


def constellation_chart(points: Mapping[str, np.ndarray], styles: Mapping[str, Style], qam: int, title: str) -> Chart:
    """The complex `points` of each method."""
    curves = [
        Curve(method, styles[method], [Mark(x.real, x.imag) for x in own.tolist()]) for method, own in points.items()
    ]
    return Chart(f"constellation_qam{qam}", title, "In-phase", "Quadrature", False, curves, x_unit="", plane=True)


def amplifier_charts(
    senders: Mapping[tuple[str, str], Emissions], styles: Mapping[str, Style], qam: int, title: str
) -> Iterator[Chart]:
    """The AM/AM and AM/PM curves and the spectrum behind the amplifier, from `senders` by (method, what it sends)."""
    labels = {
        "am_am": ("Input magnitude (RMS of 1)", "Output magnitude"),
        "am_pm": ("Input magnitude (RMS of 1)", "Output phase (°)"),
        "spectrum": ("Frequency (bandwidths from the centre)", "Power density (dB)"),
    }
    for name, axes in labels.items():
        lines = {sender: line for sender, found in senders.items() if (line := getattr(found, name))}
        curves = [
            Curve(label, styles[method], [Mark(*xy) for xy in line], "smooth")
            for (method, label), line in lines.items()
        ]
        if curves:
            yield Chart(f"{name}_qam{qam}", f"The amplifier, {title}", *axes, False, curves, x_unit="")


def _curves(placed: Sequence[tuple[float, Row]], column: str, plot: Plot, styles: Mapping[str, Style]) -> list[Curve]:
    """From rows with their x values, in ascending order."""
    most = {x: max(_bits(row) for _, row in own) for x, own in grouped(placed, lambda pair: pair[0]).items()}
    curves, bounds = [], []
    for method, own in grouped(placed, lambda pair: pair[1]["method"]).items():
        marks, first = [mark for x, row in own if (mark := _mark(x, row, column, plot))], own[0][1]
        fewer, notes = sorted({round(100 * (1 - _bits(row) / most[x])) for x, row in own}), [untrained(first)]
        if first.get("seeds", 1) > 1:
            notes.append(f"mean and range of {first['seeds']}")
        if fewer[-1] and not is_adapted(first):
            notes.append(f"{' to '.join(map(str, dict.fromkeys([fewer[0], fewer[-1]])))}% fewer bits")
        if marks:
            note = ", ".join(filter(None, notes))
            curves.append(Curve(method, styles[method], marks, note=note, untrained=bool(untrained(first))))
        if plot.own_bounds and (own_bound := [Mark(x, y) for x, row in own if (y := row.get(plot.bounds[0]))]):
            bounds.append(
                Curve(f"{method}: bound", BOUND_STYLE._replace(colour=styles[method].colour), own_bound, "bound")
            )
    curves += bounds
    for bound in () if plot.own_bounds else plot.bounds:
        bounded = grouped([pair for pair in placed if pair[1].get(bound) is not None], lambda pair: pair[0])
        if marks := [Mark(x, _bound([row for _, row in own], bound)) for x, own in bounded.items()]:
            curves.append(Curve(*_LIMITS.get(bound, (CRAMER_RAO, BOUND_STYLE)), marks, "bound"))
    return curves


def _bound(rows: Sequence[Row], column: str) -> float:
    """A limit of the channel is known best from the most frames. Any other bound is drawn for the best pilot."""
    return min(rows, key=lambda row: -row["frames"] if column in _LIMITS else row[column])[column]


def _bits(row: Row) -> float:
    return row["bits"] / row["frames"] if row["frames"] and row["bits"] else 1


def _mark(x: float, row: Row, column: str, plot: Plot) -> Mark | None:
    y, (low, high) = row.get(column), (row.get(end) for end in plot.ends)
    if y is None:
        return None
    if plot.logarithmic and not y:
        # One error's worth: the interval allows for lost frames, and would stand above neighbours that saw errors.
        return Mark(x, 1 / row[plot.events], limit=True) if high and plot.events else None
    capped = bool(row["capped"] and plot.events)
    return Mark(x, y, low, high, capped) if low is not None and high is not None else Mark(x, y, capped=capped)


def _published(
    published: Sequence[Row], rows: Sequence[Row], axis: str, column: str, styles: Mapping[str, Style]
) -> list[Curve]:
    """The published points that were taken at one of these rows' settings."""
    keys = ("method", "qam", "snr_db")
    spelt = {values.name(row["method"]): row["method"] for row in rows}
    published = [row | {"method": spelt.get(values.name(row["method"]))} for row in published]
    ours = {(*(row[key] for key in keys), pdr) for row in rows for pdr in (row["pdr_db"], None)}
    matching = [row for row in published if (*(row[key] for key in keys), row["pdr_db"]) in ours]
    shown = [row for row in matching if row.get(column) and row.get(axis) is not None]
    return [
        Curve(method, styles[method], [Mark(row[axis], row[column]) for row in own], "published")
        for method, own in grouped(shown, lambda row: row["method"]).items()
    ]
