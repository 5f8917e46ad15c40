"""Throughput under `--adapt`, as the docs show it."""

from typing import Any

import otfs_torch as otfs
from benchmarks.points import kept
from otfs_torch.benchmark.measures.rows import Row

# OFDM's reference signals may also be as sparse as the window's delays allow. It gets the better of the two.
_DENSITIES = {"ofdm_ici": ("", ":comb=10")}


def adapted(method: str, scenario: Any, snr_db: float, frames: int, pdr: str | None = "auto") -> Row:
    """The row of the method's best scheme of 5G's, and by default of its best PDR."""

    def at_density(option: str) -> Row:
        def measure() -> Row:
            return otfs.evaluate(method + option, scenario, snr=snr_db, frames=frames, adapt=True, pdr=pdr).rows[0]

        return kept(method, ["adapted", method + option, scenario, snr_db, frames, pdr], measure)

    return max(map(at_density, _DENSITIES.get(method.partition(":")[0], [""])), key=lambda row: row["throughput"])


def with_defaults(method: str, scenario: Any, snr_db: float, frames: int, table: str = "all") -> Row:
    """The row that plain `--adapt` gives with this `--mcs-table`."""

    def measure() -> Row:
        return otfs.evaluate(method, scenario, snr=snr_db, frames=frames, adapt=True, mcs_table=table).rows[0]

    return kept(method, ["with defaults", method, scenario, snr_db, frames, table], measure)


def throughput_cell(row: Row) -> str:
    """The throughput, and then the QAM order, the code rate and the PDR."""
    pdr = "" if row["pdr_db"] is None else f", {row['pdr_db']:g}"
    return f"**{row['throughput']:.2f}** ({row['qam']}, {row['code_rate']:.2f}{pdr})"
