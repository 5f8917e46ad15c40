"""The results and the leaderboard as rows of text, for the terminal and for HTML."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from otfs_torch.benchmark.measures.columns import TABLE
from otfs_torch.benchmark.measures.rows import Row
from otfs_torch.benchmark.report.axes import as_tick, axis_label
from otfs_torch.link.catalogue.presets import AUTO


class TextTable(NamedTuple):
    """Cells as text, and a note that goes under them."""

    header: list[str]
    rows: list[list[str]]
    note: str
    title: str = ""


def warnings_of(rows: Sequence[Row]) -> list[str]:
    """A sentence for each different warning of each method and scenario."""
    warned = (row for row in rows if row.get("warning"))
    return list(dict.fromkeys(f"{row['method']} on {row['scenario']}: {row['warning']}" for row in warned))


def numbered_warnings(rows: Sequence[Row]) -> tuple[Callable[[Row], str], str]:
    """A column of footnote marks, and the footnotes."""
    texts = dict.fromkeys(row["warning"] for row in rows if row["warning"])
    numbers = {text: f"({number})" for number, text in enumerate(texts, 1)}
    legend = "".join(f"\n{number} {text[0].upper()}{text[1:]}." for text, number in numbers.items())
    return lambda row: numbers.get(row["warning"], ""), legend


def results_table(
    rows: Sequence[Row], keys: Sequence[str] = (), level: str = "snr_db", metrics: Sequence[str] = ()
) -> TextTable:
    """The columns that a reader looks at first, with the scenario `keys` that were set and the user's `metrics`."""
    mark, legend = numbered_warnings(rows)
    several_users = any((row["worst_user_ber"] or 0) > (row["ber"] or 0) for row in rows)
    columns = {
        **_opening_columns(rows, keys),
        "rate": cell("code_rate", ".3g"),
        "SNR": cell("snr_db", ".4g"),
        "data SNR": cell("data_snr_db", ".4g", only=level == "data_snr_db"),
        "pilot SNR": cell("pilot_snr_db", ".4g", only=level == "data_snr_db"),
        "PDR": cell("pdr_db", ".4g"),
        "frames": lambda row: f"{row['frames']}{'*' * bool(row['capped'])}",
        "BER": _rate("ber"),
        "95% interval": _interval,
        "worst user": lambda row: _rate("worst_user_ber")(row) if several_users else "",
        **{column.heading: _number(column.name, column.form) for column in TABLE if column.heading},
        "bit/s/Hz": cell("spectral_efficiency", ".3f", only=len({row["frame"] for row in rows}) > 1),
        **{f"{name} ": cell(name, ".4g") for name in metrics},  # the space keeps a name apart from our headings
        "warning": mark,
    }
    note = "Levels are in dB."
    legend += "".join(f"\n{text}." for text in _estimates_of(rows))
    if any(row["code_rate"] and row["bits"] for row in rows):
        note += " The BER is that before decoding."
    if any(row.get("ber_ratio") is not None or row.get("nmse_gain_db") is not None for row in rows):
        note += " Gains and ratios are paired with --against on the frames that both saw, with 95% intervals."
    note += " *: stopped at the frame cap, with a wider interval than asked." * any(row["capped"] for row in rows)
    note += " Where no errors were seen, the interval allows for whole lost frames." * any(
        row["ber"] == 0 for row in rows
    )
    return make_table(columns, rows, note + legend)


def _estimates_of(rows: Sequence[Row]) -> list[str]:
    """What each blind method makes of the hardware, at its highest SNR."""
    by_snr = sorted((row for row in rows if row.get("estimated_keys")), key=lambda row: row["snr_db"] or 0)
    best = {(row["method"], row["scenario"]): row["estimated_keys"] for row in by_snr}
    return [f"{method} on {scenario} estimates {keys}" for (method, scenario), keys in best.items()]


def transmission_table(row: Row) -> TextTable:
    """What `--transmit` wrote."""
    columns = {
        "method": cell("method"),
        "frames": cell("frames"),
        "samples": cell("samples", ","),
        "sample rate (Hz)": cell("sample_rate_hz", ".10g"),
        "preambles": cell("preamble_share", ".1%"),
        "adjacent channels": cell("adjacent_db", ".1f"),
        "distortion": cell("distortion_db", ".1f"),
    }
    advice = f"Send its samples in a loop at that rate, and receive with: --capture RECORDING --sent {row['file']}"
    return make_table(columns, [row], f"Levels are in dB. {advice}")


def targets_table(rows: Sequence[Row], frames: int) -> TextTable:
    """The first frame's detections in a recording."""
    forms = {
        "delay_us": ".4g",
        "doppler_hz": ".4g",
        "range_m": ".4g",
        "speed_mps": ".4g",
        "power_db": ".1f",
        "angle_deg": ".1f",
    }
    columns = {"method": cell("method")} | {axis_label(key): cell(key, form) for key, form in forms.items()}
    note = f"Frame {rows[0]['frame']} of {frames:,}. All but the angle counts from the frame's strongest path."
    return make_table(columns, [row for row in rows if row["frame"] == rows[0]["frame"]], note)


def leaderboard_table(lines: Sequence[Row], keys: Sequence[str] = ()) -> TextTable:
    """The leaderboard. It shows the bits in a frame where rivals differ in them."""
    loads = {tuple(line[key] for key in ("scenario", *keys, "qam", "code_rate", "bits_per_frame")) for line in lines}
    snr = "data SNR" if lines[0]["level"] == "data_snr_db" else "SNR"
    target_bler = next((line["target_bler"] for line in lines if line["target_bler"]), 0)
    unequal = len(loads) > len({load[:-1] for load in loads})
    columns = {
        **_opening_columns(lines, keys),
        "rate": lambda line: format(line["code_rate"], ".3g") if isinstance(line["code_rate"], float) else "",
        "PDR": lambda line: AUTO if line["pdr_from"] == AUTO else cell("pdr_db", "g")(line),
        "pilot SNR": cell("pilot_snr_db", "g"),
        f"{snr} for BER {lines[0]['target_ber']:g}": lambda line: "" if line["code_rate"] else _needed(line, ""),
        f"{snr} for BLER {target_bler:g}": lambda line: _needed(line, "bler_"),
        "95% interval": _needed_interval,
        "order": cell("order"),
        "seeds": cell("seeds"),
        "their range": lambda line: _span(line["snr_min_db"], line["snr_max_db"]),
        "gap to no_pilot": lambda line: cell("bler_gap_db" if line["code_rate"] else "gap_db", "+.2f")(line),
        "mean throughput": cell("throughput", ".3f"),
        "outage bound": cell("outage_bound", ".3f"),
        "bits a frame": cell("bits_per_frame", ",", only=unequal),
        "PAPR": cell("papr_db", ".1f"),
        "parameters": cell("parameters", ","),
        "flops": cell("flops", ".2e"),
        "ms a frame": cell("ms_per_frame", ".3g"),
    }
    note = "Levels are in dB. The time is the receiver's, on one core or one GPU."
    note += (
        " Fewer bits a frame get more energy each, which lowers the error rate; --adapt compares throughput." * unequal
    )
    if any(line["order"] for line in lines):
        note += " An order is undecided where two intervals overlap; add frames or SNRs, or pair with --against."
    return make_table(columns, lines, note)


def sensors_table(lines: Sequence[Row], keys: Sequence[str] = ()) -> TextTable:
    """The leaderboard of `--sense`."""
    columns = {
        **_opening_columns(lines, keys),
        "rate": cell("code_rate", ".3g"),
        "PDR": cell("pdr_db", "g"),
        f"SNR for Pd {lines[0]['target_pd']:g}": lambda line: _needed(line, ""),
        "95% interval": lambda line: "" if line["limit"] else _span(line["snr_low_db"], line["snr_high_db"]),
        "order": cell("order"),
        "false alarms": cell("false_alarms", ".2g"),
        **{f"{axis} over bound": cell(f"{axis}_over_crb", ".2f") for axis in ("range", "speed", "angle")},
        "parameters": cell("parameters", ","),
        "flops": cell("flops", ".2e"),
        "ms a frame": cell("ms_per_frame", ".3g"),
    }
    note = "Levels are in dB. False alarms are a frame's, over all SNRs. The RMSE over its bound is at the highest SNR."
    return make_table(columns, lines, note)


def _needed(line: Row, prefix: str) -> str:
    return line[f"{prefix}limit"] or cell(f"{prefix}snr_db", ".2f")(line)


def _needed_interval(line: Row) -> str:
    prefix = "bler_" if line["code_rate"] else ""
    return "" if line[f"{prefix}limit"] else _span(line[f"{prefix}snr_low_db"], line[f"{prefix}snr_high_db"])


def _span(low: float | None, high: float | None) -> str:
    if low is None and high is None:
        return ""
    return " to ".join("?" if end is None else f"{end:.2f}" for end in (low, high))


def untrained(row: Row) -> str:
    """The mark of a method whose parameters have not been trained."""
    return "untrained" * (row.get("trained") is not None and not row["trained"])


def cell(key: str, form: str = "", only: bool = True) -> Callable[[Row], str]:
    """A column that shows `key` in the format `form`, if `only` holds."""
    return lambda row: format(row[key], form) if only and row.get(key) is not None else ""


def _opening_columns(rows: Sequence[Row], keys: Sequence[str]) -> dict[str, Callable[..., str]]:
    return {
        "method": cell("method"),
        "weights": untrained,
        "scenario": cell("scenario", only=len({row["scenario"] for row in rows}) > 1),
        **{key: lambda row, key=key: as_tick(row[key]) for key in keys},
        "QAM": cell("qam"),
    }


def _interval(row: Row) -> str:
    if not row["ber"]:
        return "" if row["ber"] is None else f"0 to {row['ber_high']:.2e}"
    return f"{row['ber_low']:.2e} to {row['ber_high']:.2e}"


def _number(key: str, form: str) -> Callable[[Row], str]:
    return _rate(key) if form.endswith("e") else cell(key, form)


def _rate(key: str) -> Callable[[Row], str]:
    return lambda row: "" if row[key] is None else f"{row[key]:.2e}" if row[key] else "none"


def make_table(columns: dict[str, Any], rows: Sequence[Row], note: str) -> TextTable:
    """From a function of the row for each column. A column that is empty throughout is left out."""
    cells = {name: [show(row) for row in rows] for name, show in columns.items()}
    cells = {name: column for name, column in cells.items() if any(column)}
    return TextTable(list(cells), [list(row) for row in zip(*cells.values(), strict=True)], note)


def plain_text(table: TextTable) -> str:
    """Aligned columns that a narrow terminal may wrap, but never cuts."""
    lines = [
        ["".join(c if c.isprintable() else " " for c in cell) for cell in row] for row in (table.header, *table.rows)
    ]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    aligned = [
        "  ".join(
            cell.rjust(width) if at else cell.ljust(width)
            for at, (cell, width) in enumerate(zip(line, widths, strict=True))
        )
        for line in lines
    ]
    return "\n".join([*[table.title] * bool(table.title), *map(str.rstrip, aligned), table.note])
