"""The tables on which waveform and pilot carry the most, with the decoder in the loop."""

from collections.abc import Sequence

from benchmarks.adaptation import with_defaults
from benchmarks.reviewer import throughputs
from benchmarks.tables import Table, table
from otfs_torch.benchmark.measures.rows import Row

_OFDM = "ofdm_ici:turbo=6"
_SNRS_DB = (5, 10, 15, 20, 25)
_FRAMES = {1: 256, 4: 32}  # by the streams


def _curve(method: str, snrs_db: Sequence[float], streams: int = 1) -> list[Row]:
    scenario = {"base": "siso", "antennas": streams, "tx_antennas": streams}
    return [with_defaults(method, scenario, snr_db, _FRAMES[streams]) for snr_db in snrs_db]


@table
def free_schemes() -> Table:
    curves = {method: _curve(method, _SNRS_DB) for method in ("turbo_ep", _OFDM)}
    return throughputs("free_schemes", "siso, 500 km/h", "dB", _SNRS_DB, curves)


@table
def four_streams() -> Table:
    snrs_db = (20, 28)
    return throughputs("four_streams", "4 × 4", "dB", snrs_db, {"turbo_ep": _curve("turbo_ep", snrs_db, 4)})
