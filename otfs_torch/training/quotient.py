"""The logged scores. Each is a quotient of two sums over all batches and processes."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torchmetrics import Metric

from otfs_torch.benchmark.measures.detections import Detections
from otfs_torch.benchmark.measures.tally import Tally
from otfs_torch.benchmark.measures.user_metrics import UserMetric
from otfs_torch.link.link import Link, refuse_broken
from otfs_torch.link.radar import Radar

Sums = dict[str, tuple[float, float]]  # by tag, what a batch adds above and below its fraction bar
POOLED_NMSE = {"val": "val/pooled_nmse_db", "test": "test/nmse_db"}


class Quotient(Metric):
    """Σ above/Σ below in double precision, in dB if its tag is an NMSE's. With nothing below, it is the sum above."""

    full_state_update = False
    above: Tensor
    below: Tensor

    def __init__(self, tag: str, sync_on_compute: bool = True) -> None:
        super().__init__(sync_on_compute=sync_on_compute)
        self.in_db = tag in POOLED_NMSE.values()
        for name in ("above", "below"):
            self.add_state(name, torch.zeros((), dtype=torch.float64), dist_reduce_fx="sum")

    def update(self, above: float, below: float) -> None:
        self.above, self.below = self.above + above, self.below + below

    def compute(self) -> Tensor:
        quotient = self.above / self.below if self.below else self.above
        return 10 * quotient.log10() if self.in_db else quotient


def quotients(batches: list[Sums]) -> dict[str, float]:
    """Each score over these batches, on this process alone."""
    scores = {tag: Quotient(tag, sync_on_compute=False) for tag in batches[0]}
    for sums in batches:
        for tag, parts in sums.items():
            scores[tag].update(*parts)
    return {tag: float(score.compute()) for tag, score in scores.items()}


def counted(stage: str, link: Link, tally: Tally, metrics: Sequence[UserMetric]) -> Sums:
    """The scores of a stage that come from a batch's tally, as they do in an evaluation."""
    refuse_broken(link.name, tally.broken_frames)
    sums = {f"{stage}/ber": (tally.bit_errors, tally.frames * link.transmitter.bits_per_frame)}
    if isinstance(link, Radar):
        total = Detections(tally, None).total
        sums = {
            f"{stage}/pd": (total("found"), total("targets")),
            f"{stage}/false_alarms": (total("false"), tally.frames),
        }
    if link.estimates:
        sums[POOLED_NMSE[stage]] = tally.error, tally.energy
    if link.code and not isinstance(link, Radar):
        sums[f"{stage}/bler"] = tally.block_errors, tally.frames
    return sums | {f"{stage}/{x.name}": ((tally.mean(x.term) or 0) * tally.frames, tally.frames) for x in metrics}
