"""`--against`: a method's gain over another on the frames that both saw, with an interval from their pairing."""

import math
import warnings
from collections.abc import Sequence

import numpy as np
from scipy import special

from otfs_torch.benchmark.measures.rows import Row, grouped, pilot_setting, scheme_of
from otfs_torch.benchmark.measures.tally import FOLDS, Tally

_TO_DECIBELS = 10 / math.log(10)
RowAndTally = tuple[Row, Tally]


def with_gains(
    rows: Sequence[Row], tallies: Sequence[Tally | None], against: str, keys: Sequence[str] = (), level: str = "snr_db"
) -> list[Row]:
    """The rows, each with its gains over the method or group `against` at the same point."""

    def point(row: Row) -> tuple[object, ...]:
        return *(row[name] for name in ("scenario", "seed", level, *keys)), *scheme_of(row).values()

    counted = [(row, tally) for row, tally in zip(rows, tallies, strict=True) if tally is not None]
    rivals = grouped([x for x in counted if against in (x[0]["method"], x[0]["group"])], lambda x: point(x[0]))
    found, unpaired = [], []
    for row, tally in zip(rows, tallies, strict=True):
        by_pilot = grouped(rivals.get(point(row), []), lambda x: pilot_setting(x[0]))
        # In a sweep of the pilot's energy, the rival has the same. Else each method has its own.
        own = next(iter(by_pilot.values())) if len(by_pilot) == 1 else by_pilot.get(pilot_setting(row))
        cells = paired_cells((row, tally), own) if tally and own else None
        found.append(row | (cells or {}))
        if cells is None:
            unpaired.append(row["method"])
    if unpaired:
        warnings.warn(
            f"{len(unpaired)} row(s), the first of {unpaired[0]}, have no frames to pair with {against}; count both at "
            "the same points with this release, and with the same --seed and --frames",
            stacklevel=1,
        )
    return found


def paired_cells(own: RowAndTally, rivals: Sequence[RowAndTally]) -> Row | None:
    """The gain in NMSE and the ratio of BERs, against the rivals' geometric mean: one method, or a group's members.

    `None` if they have no whole stretch of frames in common.
    """
    counted = [own, *rivals]
    stretches = _common_stretches([tally for _, tally in counted])
    if not stretches:
        return None

    def by_fold(term: str) -> np.ndarray:
        """`[methods, folds]`."""
        cells = np.array([tally.cells[term][: stretches * FOLDS] for _, tally in counted])
        return cells.reshape(len(counted), stretches, FOLDS).sum(1)

    cells: Row = {}
    if all(tally.error for _, tally in counted):
        ratio, margin = _log_ratio(by_fold("error"), by_fold("energy"))
        ends = {"": 0.0} if margin is None else {"": 0.0, "_low": -margin, "_high": margin}
        cells |= {f"nmse_gain{end}_db": round((shift - ratio) * _TO_DECIBELS, 4) + 0.0 for end, shift in ends.items()}
    bits = by_fold("frames") * np.array([[row["bits"] / row["frames"]] for row, _ in counted])
    return cells | _ber_cells(by_fold("bit_errors"), bits, [row for row, _ in counted])


def _common_stretches(tallies: Sequence[Tally]) -> int:
    """How many stretches between two looks hold the same frames in all."""
    if not all(tally.is_paired for tally in tallies):
        return 0
    frames = [tally.cells["frames"] for tally in tallies]
    starts = range(0, min(map(len, frames)), FOLDS)
    return sum(len({own[start : start + FOLDS] for own in frames}) == 1 for start in starts)


def _log_ratio(errors: np.ndarray, totals: np.ndarray) -> tuple[float, float | None]:
    """ln(the first method's rate over the others'), and half its 95% interval: the jackknife's, over the folds."""

    def contrast(rates: np.ndarray) -> np.ndarray:
        return np.log(rates[0]) - np.log(rates[1:]).mean(0)

    errors, totals = errors[:, totals[0] > 0], totals[:, totals[0] > 0]
    all_errors, all_totals, folds = errors.sum(1, keepdims=True), totals.sum(1, keepdims=True), errors.shape[1]
    ratio = float(contrast(all_errors / all_totals)[0])
    if folds < 2 or not errors.all():
        return ratio, None
    left_out = contrast((all_errors - errors) / (all_totals - totals))
    return ratio, float(left_out.std() * math.sqrt(folds - 1) * special.stdtrit(folds - 1, 0.975))


def _ber_cells(errors: np.ndarray, bits: np.ndarray, rows: Sequence[Row]) -> Row:
    """Where some folds saw no error, pairing says too little, and the ends follow from the rows' own intervals."""
    if not errors[1:].any(1).all():
        return {}
    log_ratio, margin = _log_ratio(errors, bits) if errors[0].any() else (-math.inf, None)
    ratio = math.exp(log_ratio)
    if all(row is rows[0] for row in rows):  # the method that all are held against
        margin = 0.0
    if margin is None:
        own, *rivals = rows
        rivals_low, rivals_high = min(row["ber_low"] for row in rivals), max(row["ber_high"] for row in rivals)
        low = min(ratio, own["ber_low"] / rivals_high)
        high = max(ratio, own["ber_high"] / rivals_low) if rivals_low else math.inf
    else:
        low, high = ratio * math.exp(-margin), ratio * math.exp(margin)
    cells = {"ber_ratio": ratio, "ber_ratio_low": low, "ber_ratio_high": high}
    return {name: float(f"{value:.6g}") for name, value in cells.items() if value < math.inf}
