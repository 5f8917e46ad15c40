"""The tables on which waveform and pilot carry the most, with the decoder in the loop."""

from collections.abc import Sequence

from benchmarks.adaptation import throughput_cell, with_defaults
from benchmarks.reviewer import throughputs
from benchmarks.tables import Table, table
from otfs_torch.benchmark.measures.rows import Row

_OFDM = "ofdm_ici:turbo=6"
_SNRS_DB = (5, 10, 15, 20, 25)
_FEW_SNRS_DB = (5, 15, 25)
_RIVALS = ("unfolded_ep:turbo=6", "sbl:turbo=3", _OFDM)


def _curve(method: str, snrs_db: Sequence[float], frames: int = 256, streams: int = 1, **options: str) -> list[Row]:
    scenario = {"base": options.pop("base", "siso"), "antennas": streams, "tx_antennas": streams}
    return [with_defaults(method, scenario, snr_db, frames, **options) for snr_db in snrs_db]


@table
def free_schemes() -> Table:
    curves = {method: _curve(method, _SNRS_DB) for method in ("turbo_ep", _OFDM)}
    return throughputs("free_schemes", "siso, 500 km/h", "dB", _SNRS_DB, curves)


@table
def schemes_of_5g() -> Table:
    lines = [["With 5G's table", *(f"{snr_db} dB" for snr_db in _FEW_SNRS_DB)]]
    for method in ("turbo_ep", _OFDM):
        lines.append([f"`{method}`", *map(throughput_cell, _curve(method, _FEW_SNRS_DB, table="nr"))])
    return lines


@table
def profile_shares() -> Table:
    lines = [["`turbo_ep`: share of the outage bound, and throughput over OFDM's", *(f"{x} dB" for x in _FEW_SNRS_DB)]]
    for base in ("tdl_a", "tdl_b", "tdl_c"):
        lines.append([f"`{base}`"])
        for own, rival in zip(*(_curve(x, _FEW_SNRS_DB, base=base) for x in ("turbo_ep", _OFDM)), strict=True):
            share, ratio = own["throughput"] / own["outage_bound"], own["throughput"] / rival["throughput"]
            lines[-1].append(f"{share:.0%}, {ratio:.2f}")
    return lines


@table
def two_streams() -> Table:
    snrs_db = (*_SNRS_DB, 30)
    return throughputs("two_streams", "2 × 2", "dB", snrs_db, {"turbo_ep": _curve("turbo_ep", snrs_db, 128, 2)})


@table
def four_streams() -> Table:
    snrs_db = (*_SNRS_DB, 28, 30)
    return throughputs("four_streams", "4 × 4", "dB", snrs_db, {"turbo_ep": _curve("turbo_ep", snrs_db, 128, 4)})


@table
def rivals_on_streams() -> Table:
    points = [(2, 10), (2, 20), (2, 30), (4, 10), (4, 20)]
    lines = [["On 32 frames", *(f"{streams} × {streams}, {snr_db} dB" for streams, snr_db in points)]]
    for method in _RIVALS:
        lines.append([f"`{method}`", *(throughput_cell(*_curve(method, [x], 32, streams)) for streams, x in points)])
    return lines
