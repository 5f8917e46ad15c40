"""Points from a paper, to draw beside a run's own."""

from typing import Any

from otfs_torch.benchmark.measures.rows import Row
from otfs_torch.inputs import values
from otfs_torch.inputs.csv_file import read_table
from otfs_torch.inputs.files import find_config

_COLUMNS: dict[str, values.Parser[Any]] = {
    "method": str,
    "qam": values.qam_order,
    "snr_db": values.number(),
    "pdr_db": values.number(),
    "ber": values.number(0, 1),
    "papr_db": values.number(),
}


def read_published(name: str | None) -> list[Row]:
    """The rows of a table with `method, qam, snr_db, ber`, and optionally `pdr_db` and `papr_db`."""
    if name is None:
        return []
    columns = read_table(find_config(name), _COLUMNS, optional=("pdr_db", "papr_db"), gaps=True).columns
    return [
        dict.fromkeys(_COLUMNS) | dict(zip(columns, cells, strict=True))
        for cells in zip(*columns.values(), strict=True)
    ]
