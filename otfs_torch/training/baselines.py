"""The classical receivers that a model is validated beside, on its own frames."""

from collections import defaultdict
from typing import Any

import torch
from lightning import Callback, Trainer

from otfs_torch.inputs.errors import InputError
from otfs_torch.link.catalogue.loading import build_estimator
from otfs_torch.link.catalogue.naming import Method
from otfs_torch.link.catalogue.presets import SENSORS
from otfs_torch.link.compensators import BY_THE_STAGES, compensator_for
from otfs_torch.link.link import Link
from otfs_torch.link.pairing import default_detector
from otfs_torch.link.radar import Radar
from otfs_torch.training.losses import TAGS
from otfs_torch.training.module import LinkModule
from otfs_torch.training.quotient import Sums, quotients
from otfs_torch.training.recipe_data import RecipeData

# By the name of its run in TensorBoard: the method, and what sets it apart from a network of one pass.
BASELINES = {
    "ep": ("ep", ""),
    "lmmse": ("lmmse", ""),
    "cross_mf": ("cross_mf", "one pass"),
    "embedded": ("embedded", "it cancels the data that leaks into its guard"),
    "iterative": ("iterative", "12 passes that use the data"),
    "ls": ("ls", "one pass"),
    "lmmse_ce": ("lmmse_ce", "3 passes that cancel the data, and the channel's true statistics"),
    "lmmse_ce-1-pass": ("lmmse_ce:passes=1", "one pass, and the channel's true statistics"),
    "omp": ("omp", "several passes that cancel the data"),
    "sbl": ("sbl", "several passes that cancel the data"),
    "sbl-1-pass": ("sbl:passes=1", "one pass"),
    "unfolded_ep-untrained-16": ("unfolded_ep:layers=16:retries=0", "16 layers that use the data"),
    "periodogram": ("periodogram", "the windowed matched filter"),
    "nomp": ("nomp", "all targets fitted together"),
    "uncompensated": ("none", "the same receiver, with no remedy"),
    "blind": ("blind", "told the kinds of the hardware's stages"),
    "known": ("known", "told the hardware's stages and their keys"),
}


class Baselines(Callback):
    """Scores the baselines on the validation frames, and logs the model's gain over the best as `val/gain_db`.

    Attributes:
        scores: by the baseline's name, then by tag.
    """

    def __init__(self, data: RecipeData) -> None:
        self._data = data
        self.scores: dict[str, dict[str, float]] = {}

    @torch.no_grad()
    def on_validation_start(self, trainer: Trainer, module: Any) -> None:
        """Once, unless what is sent is learned too."""
        link, _ = module.sent(next(iter(self._data.val_dataloader())))
        if self.scores and not link.transmitter.learns:
            return
        names, batches = baselines_for(link, self._data.shares_beams), defaultdict[str, list[Sums]](list)
        for batch in self._data.val_dataloader() if names else ():
            link, frames = module.sent(batch)
            for name in names:
                batches[name].append(
                    module.validation_sums(baseline_link(link, BASELINES[name][0]), frames, of_baseline=True)
                )
        self.scores = {name: quotients(own) for name, own in batches.items()}

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if self.scores and not trainer.sanity_checking:
            tag = compared_by(module)
            gain_db = min(own[tag] for own in self.scores.values()) - float(trainer.callback_metrics[tag])
            for logger in trainer.loggers:
                logger.log_metrics({"val/gain_db": gain_db}, step=trainer.global_step - 1)


def compared_by(module: LinkModule) -> str:
    """The score in dB by which it is held against the baselines."""
    return f"val/{TAGS[module.validated_by]}"


def baselines_for(link: Link, shares_beams: bool) -> list[str]:
    """The strongest for the link's pilot and kind of channel, and the usual ones."""
    sender = link.transmitter
    if isinstance(link, Radar):
        return list(SENSORS)
    if link.compensator is not None and link.compensator.state_dict():
        return [name for name in ("uncompensated", "blind", "known") if _can_compensate(link, BASELINES[name][0])]
    if link.estimator is None:
        return ["ep", "lmmse"]
    if not sender.pilot_energy:
        return []
    if shares_beams or sender.grid.pulsed:
        usual = ["ls", "lmmse_ce", "lmmse_ce-1-pass", "omp", "sbl", "sbl-1-pass"]
        return usual if sender.guarded else [*usual, "unfolded_ep-untrained-16"]
    # With a beam for each path the others are far behind these, and slow. Under the data, `lmmse_ce` does not lock.
    if sender.guarded:
        return ["embedded", "iterative", "lmmse_ce-1-pass"]
    return ["cross_mf", "iterative"] if sender.has_profiles else ["iterative"]


def baseline_link(link: Link, baseline: str) -> Link:
    """The baseline, untrained, as a receiver of what `link` sends."""
    if isinstance(link, Radar):
        return link.with_sensor(SENSORS[baseline]())
    if baseline in BY_THE_STAGES:
        return link.with_compensator(compensator_for(link.scenario, baseline, None))
    method, scenario, pilot = Method(baseline), link.scenario, link.transmitter.pilot
    estimator = None if method.true_channel else build_estimator(str(method.source), method.own)[0]
    if estimator is None:
        detector = method.common["detector"]
    else:
        estimator = estimator.for_scenario(scenario)
        detector = default_detector(estimator, scenario, reference=False)
    return (
        Link(baseline, scenario, link.transmitter, estimator, detector).to(pilot.device, pilot.dtype.to_real()).eval()
    )


def _can_compensate(link: Link, how: str) -> bool:
    """A user's stage has no classical remedy."""
    try:
        remedies = compensator_for(link.scenario, how, None)
    except InputError:
        return False
    return remedies is None or (link.detection.calls_hardware and not remedies.is_idle)
