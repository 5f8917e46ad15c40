"""The errors after each layer, on the frames of a run's rows."""

import warnings
from collections.abc import Sequence
from functools import partial

import torch

from otfs_torch.benchmark.measures.counted import Counted
from otfs_torch.benchmark.measures.rows import Row, make_row
from otfs_torch.benchmark.measures.tally import Tally
from otfs_torch.benchmark.measures.terms import bit_terms, channel_terms
from otfs_torch.benchmark.planning.plan import Point
from otfs_torch.benchmark.store.counts import Store
from otfs_torch.link.assumptions import AssumptionWarning
from otfs_torch.link.memory import plan_batches

_POINT = ("method", "scenario", "qam", "constellation", "code_rate", "snr_db", "ebn0_db", "pdr_db")
_SCORES = ("nmse_db", "nmse_low_db", "nmse_high_db", "ber", "ber_low", "ber_high", "bit_errors", "bits", "frames")


def layer_table(points: Sequence[Point], store: Store, device: torch.device) -> list[Row]:
    """The rows of `layers.csv`. Layer 0 is the start."""
    if skipped := dict.fromkeys(point.link.name for point in points if not point.link.has_layers):
        warnings.warn(f"--per-layer skips what has no layers: {', '.join(skipped)}", stacklevel=1)
    rows, table = dict(zip(store.rows, store.table(), strict=True)), []
    for point in (point for point in points if point.link.has_layers):
        row = rows[point.key]
        point = point.as_in(row)
        point.link.to(device)
        size = plan_batches(partial(_count, point, range(1)), device, point.experiment.memory_gb).frames
        batches = [_count(point, range(row["frames"])[at : at + size]) for at in range(0, row["frames"], size)]
        for layer, tallies in enumerate(zip(*batches, strict=True)):
            scores = make_row(Counted(point.link, sum(tallies, Tally()), point.snr_db, None))
            place = {name: row[name] for name in (*_POINT, *store.keys)}
            table.append(place | {"layer": layer} | {name: scores[name] for name in _SCORES})
    return table


@torch.no_grad()
def _count(point: Point, frames: range) -> list[Tally]:
    link, tallies = point.link, []
    with warnings.catch_warnings(action="ignore", category=AssumptionWarning):  # the rows have them
        batch = link.simulate(len(frames), point.snr_db, point.experiment.seed, frames.start)
    for layer in link.layers(batch.observation, None if link.estimator else batch.paths):
        terms = bit_terms(link.transmitter.qam.decide(layer.symbols), batch.bits)
        terms |= channel_terms(layer.paths, batch.paths, separate=False) if link.estimates else {}
        tallies.append(Tally.of(frames.start, **terms))
    return tallies
