"""`python -m benchmarks.robustness`: about 1,000 points far from the defaults.

Each must be right, or say that it is not. It prints each broken promise, and exits with 1 if there is any,
or if 2% of the warnings are needless.
"""

import itertools
from collections.abc import Iterator
from typing import Any

from benchmarks.points import point
from otfs_torch.benchmark.measures.rows import Row
from otfs_torch.cli import shell
from otfs_torch.link.catalogue.presets import ESTIMATORS

_UNCODED = (name for name, kind in ESTIMATORS.items() if not kind.default_turbo)
METHODS = (*_UNCODED, "sbl:pilot=spread", "perfect_csi", "no_pilot:detector=ep", "no_pilot:detector=mrc_ic")
SNRS_DB = (5, 25, 40)
FRAMES = 16
# scenario, antennas, grid, QAM order
SETTINGS = [
    ("siso", 1, (64, 16), 4),
    ("siso", 1, (64, 16), 256),
    ("siso", 2, (31, 9), 16),
    ("siso", 4, (16, 8), 4),
    ("epa", 1, (48, 12), 64),
    ("etu", 1, (45, 15), 16),
    ("tdl_a", 2, (32, 16), 64),
    ("tdl_c", 1, (33, 11), 4),
    ("tdl_d", 8, (21, 7), 16),
    ("cdl_c", 1, (32, 16), 16),
    ("cdl_a", 16, (25, 9), 4),
    ("eva", 8, (32, 8), 64),
    ("random", 8, (35, 13), 4),
    ("random", 16, (16, 8), 256),
    ("close_angles", 32, (27, 7), 16),
    ("whole_bins", 1, (32, 16), 4),
    ("paper", 32, (64, 16), 4),
]
_NO_EXCUSE = ("embedded", "omp", "sbl", "joint")
_FLOOR_ON_THE_PAPERS = ("cross_mf", "profile_net", "multi_pilot", "multi_pilot_tuned", "single_pilot")


def curves() -> Iterator[tuple[str, dict[str, Any], list[Row]]]:
    """Each method's rows in each setting, by rising SNR."""
    for (base, antennas, (delay_bins, doppler_bins), qam), method in itertools.product(SETTINGS, METHODS):
        scenario = {"base": base, "antennas": antennas, "delay_bins": delay_bins, "doppler_bins": doppler_bins}
        yield method, scenario, [point(method, scenario, snr_db, FRAMES, qam) for snr_db in SNRS_DB]


def broken_promises(method: str, scenario: dict[str, Any], rows: list[Row]) -> Iterator[str]:
    """What a curve promises and does not keep."""
    for row in rows:
        excused = row["warning"] or (scenario["base"] == "paper" and method in _FLOOR_ON_THE_PAPERS)
        if not excused and row["bit_errors"] and not _is_near_its_reference(method, scenario, row):
            yield f"at {row['snr_db']:g} dB a BER of {row['ber']:.1e} is far from its reference, with no warning"
    if method.partition(":")[0] in _NO_EXCUSE:
        if (nmse_db := rows[SNRS_DB.index(25)]["nmse_db"]) >= -5:
            yield f"at 25 dB its NMSE is {nmse_db:.1f} dB"
        for low, high in itertools.pairwise(rows):
            if high["ber"] > 1.3 * low["ber"] + 1e-3:
                yield f"its BER rises from {low['ber']:.1e} to {high['ber']:.1e} at {high['snr_db']:g} dB"
    if method == "no_pilot:detector=ep" and rows[-1]["ber"] > rows[-2]["ber"] / 10:
        yield f"it floors at {rows[-1]['ber']:.1e}"


def _is_near_its_reference(method: str, scenario: dict[str, Any], row: Row) -> bool:
    """Within a factor of 3 or 3 dB of `perfect_csi@` itself. A reference with `mrc_ic` is held against `ep`."""
    if row["nmse_db"] is None and row["detector"] == "ep":
        return True
    reference = f"perfect_csi@{method}" if row["nmse_db"] is not None else f"{method.partition(':')[0]}:detector=ep"
    return any(
        row["ber"] <= factor * point(reference, scenario, row["snr_db"] - lower_db, FRAMES, row["qam"])["ber"]
        for factor, lower_db in ((1, 3), (3, 0))
    )


def is_fine(method: str, scenario: dict[str, Any], row: Row) -> bool:
    """Whether a warning on the row is needless: it has no errors, or lies near a reference that does not floor."""
    if not row["bit_errors"]:
        return True
    return "error floor" not in (row["warning"] or "") and _is_near_its_reference(method, scenario, row)


def main(_: list[str]) -> None:
    points = warned = needless = broken = 0
    for method, scenario, rows in curves():
        points, warned = points + len(rows), warned + sum(bool(row["warning"]) for row in rows)
        needless += sum(is_fine(method, scenario, row) for row in rows if row["warning"])
        for promise in broken_promises(method, scenario, rows):
            broken += 1
            print(f"{method}, {rows[0]['qam']}-QAM, {scenario}: {promise}", flush=True)
    print(f"{points} points, {warned} with a warning, {needless} of those needless, and {broken} broken promises.")
    raise SystemExit(bool(broken) or needless >= 0.02 * warned)


if __name__ == "__main__":
    shell.run(main, None)
