"""Scoring a batch: each frame's terms of the sums in a `Tally`. Sweeps, captures and Lightning all score here."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from otfs_torch.benchmark.measures.detections import detection_terms
from otfs_torch.benchmark.measures.information import gmi
from otfs_torch.benchmark.measures.tally import Tally
from otfs_torch.benchmark.measures.user_metrics import UserMetric
from otfs_torch.captures.decoding import Decoded
from otfs_torch.channel.paths import Paths, squared_error
from otfs_torch.link.batches import Frames, Result
from otfs_torch.link.link import Link, broken_frames
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import power, total_power
from otfs_torch.phy.papr import papr
from otfs_torch.sensing.targets import Targets

GMI_FRAMES = 256
ESTIMATED, SHOWN = "estimate of ", "frames that show "  # before a key of the hardware


class Truth(NamedTuple):
    """What a capture holds of the frames that were sent, with the shapes of `Frames`."""

    bits: Tensor | None = None
    payload: Tensor | None = None
    paths: Paths | None = None
    sent: Tensor | None = None


def score(
    link: Link,
    result: Result | Decoded | Targets,
    truth: Frames | Truth,
    first_frame: int = 0,
    metrics: Sequence[UserMetric] = (),
) -> Tally:
    """The sums of all that the truth lets us score. `first_frame` is the batch's place among its point's frames."""
    scenario = link.scenario
    if isinstance(result, Targets):
        assert isinstance(truth, Frames)
        terms = detection_terms(result, truth, scenario) | _peak_terms(truth.sent, scenario.grid)
        return Tally.of(first_frame, **terms | {metric.term: metric(result, truth) for metric in metrics})
    terms = {"broken_frames": broken_frames(result) if isinstance(result, Result) else torch.zeros(len(result.bits))}
    if truth.bits is not None:
        terms |= bit_terms(result.bits, truth.bits, scenario.users)
        if first_frame < GMI_FRAMES:
            terms |= gmi_terms(result.llr, truth.bits, scenario.grid.size, first_frame)
    if truth.payload is not None and result.payload is not None:
        terms |= payload_terms(result.payload, truth.payload, scenario.users)
    if truth.paths is not None and result.paths is not None and (link.estimates or link.is_whole):
        terms |= channel_terms(result.paths, truth.paths, separate=not scenario.shares_beams)
    if truth.sent is not None:
        terms |= _peak_terms(truth.sent, scenario.grid)
    for key, estimates in result.hardware_keys.items():
        terms |= {f"{ESTIMATED}{key}": estimates.nan_to_num(), f"{SHOWN}{key}": estimates.isfinite()}
    if isinstance(result, Result) and isinstance(truth, Frames) and metrics and not terms["broken_frames"].any():
        terms |= {metric.term: metric(result, truth) for metric in metrics}
    return Tally.of(first_frame, **terms)


def _peak_terms(sent: Tensor, grid: Grid) -> dict[str, Tensor]:
    peaks = papr(sent, grid).double().view(len(sent), -1).mean(1)
    return {"papr": peaks, "squared_papr": peaks.square()}


def bit_terms(decided: Tensor, sent: Tensor, users: int = 1) -> dict[str, Tensor]:
    """Each frame's errors before decoding."""
    by_user = (decided ^ sent).unflatten(1, (users, -1)).sum(2, dtype=torch.int32)
    errors = by_user.sum(1).double()
    terms = {"bit_errors": errors, "squared_bit_errors": errors.square(), "frames_hit": errors > 0}
    return terms | {"user_errors": by_user} if users > 1 else terms


def gmi_terms(llr: Tensor, sent: Tensor, samples: int, first_frame: int) -> dict[str, Tensor]:
    """The GMI of those frames that are among a point's first `GMI_FRAMES`."""
    early = torch.arange(first_frame, first_frame + len(llr), device=llr.device) < GMI_FRAMES
    return {"gmi": gmi(llr, sent, samples) * early, "gmi_frames": early}


def payload_terms(decoded: Tensor, sent: Tensor, users: int = 1) -> dict[str, Tensor]:
    """Each frame's errors after decoding."""
    errors = (decoded != sent).unflatten(1, (users, -1)).sum(2)
    return {"payload_errors": errors.sum(1), "block_errors": (errors > 0).double().mean(1)}


def channel_terms(estimate: Paths, truth: Paths, separate: bool) -> dict[str, Tensor]:
    """Each frame's channel error; and if both hold `separate` paths, those of delay and Doppler."""
    error, energy = squared_error(estimate, truth), truth.precise_energy.double()
    terms = {"error": error, "energy": energy, "squared_error": error.square()}
    terms |= {"squared_energy": energy.square(), "error_by_energy": error * energy}
    if not separate or estimate.rays > 1:
        return terms
    # A true path's estimate is the one whose weights are nearest to its own, up to a phase.
    sizes = total_power(estimate.weights).unsqueeze(1)
    nearness = 2 * power(truth.weights @ estimate.weights.mH).sqrt() - sizes
    nearest = nearness.masked_fill(sizes == 0, -torch.inf).argmax(-1)
    return terms | {
        "delay_error": (truth.power * (estimate.delay.gather(1, nearest) - truth.delay).square()).sum(1),
        "doppler_error": (truth.power * (estimate.doppler.gather(1, nearest) - truth.doppler).square()).sum(1),
        "matched_power": truth.power.sum(1),
    }
