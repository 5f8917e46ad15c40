"""Which stored counts a correction has outdated. Counts carry the stamp of the behaviour that made them."""

from collections.abc import Callable
from typing import Any, NamedTuple

from otfs_torch.benchmark.store.keys import Key
from otfs_torch.channel.models.tdl import TdlChannel
from otfs_torch.channel.scenario import Scenario
from otfs_torch.channel.scenario_file import stored_scenario
from otfs_torch.link.catalogue.presets import AUTO, METHODS, TRUE_CHANNEL, is_reference

STAMP = 5
OUTDATED = "it was counted before a correction"
_WEAK_PILOT = 32  # symbols' worth of energy. It errs toward counting again: `sparse.passes` draws the line at 25.
_KEEP_THEIR_DETECTOR = ("cross_mf", "multi_pilot", "profile_net", "joint", f"{TRUE_CHANNEL}joint")
_FIT_CROWDED_BEAMS = ("embedded", "multi_pilot_tuned", "single_pilot")


class Counted(NamedTuple):
    """What is known of stored counts: the `method`'s name as far as its label shows it, and any `--detector`.

    `kind` is its channel's, which the `scenario` does not know of a file.
    """

    method: str
    scenario: Scenario
    detector: str | None
    label: str
    kind: str
    qam: int
    coded: bool
    pdr_db: float | str | None
    has_feedback: bool


class Correction(NamedTuple):
    """It outdates the counts with a stamp under its own that it `touches`."""

    stamp: int
    what: str
    touches: Callable[[Counted], bool]


def _fits_blindly(old: Counted) -> bool:
    """Whether the estimate, or that of the noise level, took steps of Fisher scoring."""
    noise_is_fitted = old.scenario.doa == "estimated" and old.scenario.hides_noise and not is_reference(old.method)
    pdr_db, grid = old.pdr_db if isinstance(old.pdr_db, int | float) else -7.5, old.scenario.grid
    starts_safely = old.method in ("sbl", "omp") and grid.size * 10 ** (pdr_db / 10) < _WEAK_PILOT * grid.streams
    return noise_is_fitted or starts_safely or old.method in ("unfolded_ep", "ofdm_ici", "joint")


def _has_line_of_sight_between_arrays(old: Counted) -> bool:
    channel = old.scenario.channel
    return isinstance(channel, TdlChannel) and channel.profile in "DE" and old.scenario.tx_antennas > 1


CORRECTIONS = (
    Correction(
        2,
        "ep is the default detector where paths may share a beam",
        lambda old: old.scenario.shares_beams and not old.detector and old.method not in _KEEP_THEIR_DETECTOR,
    ),
    Correction(
        2,
        "the references are told the noise level",
        lambda old: old.scenario.doa == "estimated" and is_reference(old.method),
    ),
    Correction(
        2,
        "small arrays estimate the noise from the residual",
        lambda old: old.scenario.doa == "estimated" and old.scenario.hides_noise,
    ),
    Correction(
        2,
        "the baselines fit several paths in one beam",
        lambda old: old.scenario.crowded and old.method in _FIT_CROWDED_BEAMS,
    ),
    Correction(2, "joint allows for its own error", lambda old: old.method == "joint"),
    Correction(
        2,
        "a path file's padding is left out",
        lambda old: not old.scenario.channel.can_be_drawn,
    ),
    Correction(
        3,
        "receivers are told that taps are whole",
        lambda old: old.scenario.grid.whole_delays and not (is_reference(old.method) or old.method == "multi_pilot"),
    ),
    Correction(
        3,
        "mrc_iter makes its source's 50 sweeps",
        lambda old: "mrc_iter" in f"{old.detector} {old.label}" and "detector.rounds" not in old.label,
    ),
    Correction(3, "impulse responses are fitted over the whole frame", lambda old: old.kind == "cir"),
    Correction(3, "the layered decoder loses fewer blocks", lambda old: old.coded),
    Correction(
        3,
        "ep and unfolded_ep no longer floor from 64-QAM up",
        lambda old: old.qam >= 64 and (old.scenario.antennas == 1 or old.method == "unfolded_ep"),
    ),
    Correction(3, "the estimate of ofdm_ici no longer floors", lambda old: old.method == "ofdm_ici"),
    Correction(4, "its fit of the channel no longer overshoots at high speed", _fits_blindly),
    Correction(5, "its detector goes on from the loop's symbols", lambda old: old.method == "unfolded_ep"),
    Correction(5, "the line of sight between two arrays has rank one", _has_line_of_sight_between_arrays),
    Correction(5, "ep searches what a deep fade hides", lambda old: old.qam >= 64 and old.scenario.antennas == 1),
    Correction(
        5, "joint allows for the pulses' roll-off", lambda old: old.method == "joint" and old.scenario.grid.pulsed
    ),
    Correction(5, "the decoder is a step of the loop", lambda old: old.coded and old.has_feedback),
    Correction(5, "auto takes a weaker pilot only for a clear gain", lambda old: old.pdr_db == AUTO),
)


def outdated_by(stamp: int, key: Key, scenario: dict[str, Any], detector: str | None, turbo: int = 0) -> list[str]:
    """The corrections that touch counts with this `stamp`, in the `scenario` of a run's identity."""
    if stamp >= STAMP:
        return []
    name = key.label.partition(":")[0]
    name = name if name in METHODS or is_reference(name) else name.partition("-")[0]  # a checkpoint's own label
    counted = Counted(
        name,
        stored_scenario(scenario),
        detector,
        key.label,
        scenario["channel"]["kind"],
        key.qam,
        bool(key.code_rate),
        key.pdr_db,
        bool(turbo) or ":turbo=" in key.label,
    )
    return [correction.what for correction in CORRECTIONS if correction.stamp > stamp and correction.touches(counted)]
