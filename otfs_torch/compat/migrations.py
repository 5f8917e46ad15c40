"""Reading the stored state of an earlier format as one of the current."""

import csv
import io
import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from otfs_torch.benchmark.measures.columns import TABLE
from otfs_torch.benchmark.measures.counted import decibels
from otfs_torch.benchmark.measures.leaderboard import TARGET_BLER
from otfs_torch.benchmark.measures.rows import ADAPTED, Row, as_cell
from otfs_torch.benchmark.store.keys import Key, parse_key
from otfs_torch.channel.scenario import Scenario
from otfs_torch.compat.corrections import OUTDATED
from otfs_torch.inputs.files import read_text
from otfs_torch.link.catalogue.presets import METHODS

FORMAT = 4  # of a run's folder, and of its config


def migrated(state: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The `state` that was read from the `folder`, in the current format."""
    state = _from_format_1(state, folder) if state["format"] == 1 else state
    state = _from_format_2(state) if state["format"] <= 2 else state
    return _from_format_3(state) if state["format"] <= 3 else state


def figures_in_report(folder: Path) -> list[str]:
    """Up to format 3, only the report says which of the folder's figures are ours."""
    report = folder / "report.html"
    return re.findall(r"<figcaption>figures/([\w@+-]+)\.pdf", report.read_text("utf-8")) if report.exists() else []


def _from_format_1(state: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Its rows are in its tables alone, and have had no check for warnings."""

    def stored(name: str) -> list[Row]:
        return _read_rows(folder / name) if (folder / name).exists() else []

    def rounded(cells: Iterable[Any]) -> tuple[Any, ...]:
        return tuple(" ".join(x.splitlines()) if isinstance(x, str) else x and float(f"{x:.9g}") for x in cells)

    cells = {
        rounded(row[name] for name in ("scenario", "method", *Key._fields[2:5])): row for row in stored("results.csv")
    }
    parameters = {line["method"]: line["parameters"] for line in stored("leaderboard.csv")}
    rows = {}
    for key, tally in state["tallies"].items():
        if row := cells.get(rounded(parse_key(key)[:5])):
            rows[key] = row | {
                "warning": None,
                "parameters": parameters.get(row["method"], 0),
                "seconds": tally["seconds"],
            }
    kept = {
        name: state["identity"].get(name, 0) for name in ("seed", "device", "detector", "turbo", "code_rate", "methods")
    }
    ideal = {
        name: getattr(Scenario, name) for name in ("amplifier_smoothness", "phase_noise_hz", "antenna_phase_error_deg")
    }
    kept["scenario"] = {name: scenario | ideal for name, scenario in state["identity"]["scenario"].items()}
    stamps = dict.fromkeys(state["tallies"], 1)
    extra = {"keys": [], "level": "snr_db", "target_ber": state["identity"]["target_ber"]}
    rows = {key: row | {"waveform": "otfs", "turbo": 0} for key, row in rows.items()}
    return state | {"identity": kept, "stamps": stamps, "rows": rows} | extra


def _from_format_2(state: dict[str, Any]) -> dict[str, Any]:
    """Every slot had a prefix, there were no pulses and one stream, and a run had one code rate."""
    usual = {name: getattr(Scenario, name) for name in ("frame", "rolloff", "doppler_rolloff", "tx_antennas", "users")}
    scenarios = {title: content | usual for title, content in state["identity"]["scenario"].items()}

    def completed(key: str, row: Row) -> Row:
        content = scenarios[parse_key(key).title]
        size, prefix_share = (
            content["delay_bins"] * content["doppler_bins"],
            content["cp_us"] * content["subcarrier_khz"],
        )
        carried = row["bits"] / row["frames"] / size if row["throughput"] is None else row["throughput"]
        row = row | {"frame": Scenario.frame, "spectral_efficiency": carried / (1 + prefix_share / 1000)}
        pilot = 0 if row["pdr_db"] is None else size / (1 + 10 ** (-row["pdr_db"] / 10))
        symbols = row["bits"] / row["frames"] / math.log2(row["qam"])
        # The label shows how one of our methods was run. Of a user's class it does not.
        ours = row["parameters"] and re.split("[:-]", row["method"])[0] in METHODS
        trained = not re.search(":trained=(false|no|off|0)", row["method"].lower()) if ours else None
        for name, energy in {"data_snr_db": (size - pilot) / symbols, "pilot_snr_db": pilot}.items():
            row[name] = round(row["snr_db"] + decibels(energy), 6) + 0.0 if energy else None
        return row | {"trained": trained, "pdr_from": None, "worst_user_ber": row["ber"]}

    rows = {key: completed(key, row) for key, row in state["rows"].items()}
    return _with_rates_in_keys(state | {"identity": state["identity"] | {"scenario": scenarios}, "rows": rows})


def _with_rates_in_keys(state: dict[str, Any]) -> dict[str, Any]:
    identity = dict(state["identity"])
    shared = identity.pop("code_rate") or None

    def renamed(key: str) -> str:
        rate = state["rows"][key]["code_rate"] if shared == "mixed" else shared  # only a merge mixes them
        return parse_key(key)._replace(code_rate=rate).text

    tables = {name: {renamed(key): x for key, x in state[name].items()} for name in ("rows", "tallies", "stamps")}
    return state | {"identity": identity} | tables


def _from_format_3(state: dict[str, Any]) -> dict[str, Any]:
    """Only its warning marked an outdated row, and only the targets were kept of how it was drawn."""
    rows = {key: row | {"outdated": OUTDATED in (row["warning"] or "")} for key, row in state["rows"].items()}
    rows = {
        key: row | {"compensate": "none", "mcs_table": None if row.get("mcs") is None else "nr"}
        for key, row in rows.items()
    }
    # The search of link adaptation has changed, and only a finished point says which scheme it counted.
    begun = {key for key in state["tallies"] if parse_key(key).code_rate == ADAPTED and key not in rows}
    state = state | {"tallies": {key: sums for key, sums in state["tallies"].items() if key not in begun}}
    drawn_with = {"target_ber": state["target_ber"], "target_bler": state.get("target_bler", TARGET_BLER)}
    return state | {"rows": rows, "metrics": {}, "drawn_with": drawn_with}


def _read_rows(path: Path) -> list[Row]:
    """A table of format 1, also after a spreadsheet has saved it again."""
    text = read_text(path, limit_mb=256)
    delimiter = max(",;\t", key=text.partition("\n")[0].count)
    kinds = {column.name: column.kind for column in TABLE} | {"limit": str, "parameters": int}
    return [
        {name: _value(kinds.get(name, float), cell) for name, cell in row.items() if name}
        for row in csv.DictReader(io.StringIO(text), delimiter=delimiter)
        if any(row.values())
    ]


def _value(kind: type, cell: str | None) -> Any:
    if not cell or kind is str:
        return cell[1:] if cell and cell[0] == "'" and as_cell(cell[1:]) == cell else cell or None
    return int(cell) if kind is int else kind(float(cell.replace(",", ".")))
