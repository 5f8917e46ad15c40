"""The tables on which waveform and pilot carry the most, with the decoder in the loop."""

from collections.abc import Sequence

from benchmarks.adaptation import with_defaults
from benchmarks.reviewer import throughputs
from benchmarks.tables import Table, table
from otfs_torch.benchmark.measures.rows import Row

_OFDM = "ofdm_ici:turbo=6"
_SNRS_DB = (5, 10, 15, 20, 25)
_FRAMES = {1: 256, 2: 64, 4: 32}  # by the streams


def _curve(method: str, snrs_db: Sequence[float], streams: int = 1, mcs_table: str = "all") -> list[Row]:
    scenario = {"base": "siso", "antennas": streams, "tx_antennas": streams}
    return [with_defaults(method, scenario, snr_db, _FRAMES[streams], mcs_table) for snr_db in snrs_db]


@table
def free_schemes() -> Table:
    curves = {method: _curve(method, _SNRS_DB) for method in ("turbo_ep", _OFDM)}
    return throughputs("free_schemes", "siso, 500 km/h", "dB", _SNRS_DB, curves)


@table
def schemes_of_5g() -> Table:
    curves = {method: _curve(method, _SNRS_DB[::2], mcs_table="nr") for method in ("turbo_ep", _OFDM)}
    return throughputs("schemes_of_5g", "siso, 500 km/h", "dB", _SNRS_DB[::2], curves)


@table
def two_streams() -> Table:
    snrs_db = (10, 20, 30)
    return throughputs("two_streams", "2 × 2", "dB", snrs_db, {"turbo_ep": _curve("turbo_ep", snrs_db, 2)})


@table
def four_streams() -> Table:
    snrs_db = (10, 20, 28)
    return throughputs("four_streams", "4 × 4", "dB", snrs_db, {"turbo_ep": _curve("turbo_ep", snrs_db, 4)})
