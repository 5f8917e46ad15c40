"""The LightningModule: any part with parameters, trained on the channel or on the bits."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import lightning
import torch
from torch import Tensor

from otfs_torch.channel.scenario import Scenario
from otfs_torch.checkpoints.reading import HEADER_KEY
from otfs_torch.inputs.errors import InputError
from otfs_torch.link.link import Frames, Link, Result
from otfs_torch.methods.naming import MethodSource
from otfs_torch.methods.weights import Weights
from otfs_torch.training.baselines import baselines_for, behind
from otfs_torch.training.losses import log_cross_entropy, log_nmse
from otfs_torch.training.recipe import Training

_WARM_UP = 0.03
_TAGS = {"nmse": "nmse_db", "bits": "cross_entropy_db"}


class EstimatorTraining(Weights, lightning.LightningModule):
    """A batch is named by the seed, the step and the rank, so ranks differ and a resumed run goes on exactly.

    Attributes:
        objective: "nmse" or "bits".
        monitor: the validation score that picks the best checkpoint.
    """

    def __init__(self, run: Training, scenarios: Sequence[Scenario]) -> None:
        super().__init__()
        self.hold(run.whole_method(), run.seed)
        self.run, self.data, self.scenarios = run, run.data, scenarios
        on_bits = any(part is not None and _learns(part) for part in (self.detection, self.waveform))
        if not _learns(self):
            what = "is a reference, and has" if self.method.true_channel and self.detection is None else "has"
            raise InputError(
                f"{run.whole_method().label} {what} no parameters to train; evaluate it with eval.py --methods"
            )
        self.objective = run.loss or ("bits" if on_bits or self.estimator is None else "nmse")
        if self.objective == "nmse" and (
            self.estimator is None or (self.detection is not None and _learns(self.detection))
        ):
            raise InputError("the channel's NMSE does not depend on what is to be trained here; use --loss bits")
        if scenarios and self.estimator is not None and not run.ckpt_path:
            self.estimator.learn_statistics(scenarios)
        self.monitor = f"val/{_TAGS[self.objective]}"
        self.header: dict[str, Any] = {}
        self.baseline_scores: dict[str, dict[str, float]] = {}

    def train_dataloader(self) -> range:
        return range(self.trainer.max_steps * self.trainer.accumulate_grad_batches)

    def val_dataloader(self) -> range:
        return range(self.data.validation_batches)

    def batch_key(self, index: int) -> str:
        """The name of this rank's frames at this step."""
        part = index % self.trainer.accumulate_grad_batches
        return f"training/{self.run.seed}/{self.global_step}/{part}/{self.global_rank}"

    def loss(self, key: str) -> Tensor:
        """The loss on the batch that `key` names."""
        link, frames = self._batch(self.method, key)
        if self.objective == "nmse":
            loss = log_nmse(link.estimate(frames.observation), frames.paths)
        else:
            loss = log_cross_entropy(_receive(link, frames).llr, frames.bits)
        if not loss.isfinite():
            raise InputError(f"{link.name} gave NaN or infinite values; check its divisions, or lower learning_rate")
        if not loss.requires_grad:
            raise InputError(f"no gradient reaches {link.name}'s parameters; compute its outputs from them in torch")
        return loss

    def training_step(self, _: int, index: int) -> Tensor:
        loss = self.loss(self.batch_key(index))
        self.log(f"train/{_TAGS[self.objective]}", loss.float(), prog_bar=True, batch_size=self.data.batch_size)
        return loss

    def on_train_start(self) -> None:
        """A resumed optimiser and schedule bring their old rate along, and the run's own must win."""
        for config in self.trainer.lr_scheduler_configs:
            schedule: Any = config.scheduler
            schedule.base_lrs = [self.run.learning_rate]
            rate = self.run.learning_rate * self._rate_factor(schedule.last_epoch)
            schedule.optimizer.param_groups[0].update(initial_lr=self.run.learning_rate, lr=rate)
        self.train()

    @torch.no_grad()
    def on_validation_start(self) -> None:
        """Score the baselines: once, unless what is sent is learned too."""
        link, _ = self._batch(self.method, "validation/0")
        if self.baseline_scores and not link.transmitter.learns:
            return
        baselines, totals = baselines_for(link, self._shares_beams), defaultdict[str, Counter[str]](Counter)
        for index in self.val_dataloader():
            link, frames = self._batch(self.method, f"validation/{index}")
            for name, baseline in baselines.items():
                totals[name].update({tag: float(x) for tag, x in self._scores(behind(link, baseline), frames).items()})
        count = self.data.validation_batches
        self.baseline_scores = {name: {tag: x / count for tag, x in own.items()} for name, own in totals.items()}

    def validation_step(self, _: int, index: int) -> None:
        self.log_dict(self._scores(*self._batch(self.method, f"validation/{index}")), batch_size=1, sync_dist=True)

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.parameters(), self.run.learning_rate, betas=(0.9, 0.99))
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: self._rate_factor(step))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[HEADER_KEY] = self.header

    def _rate_factor(self, step: int) -> float:
        done = min(step / self.trainer.max_steps, 1)
        return min(1, (done + 1e-3) / _WARM_UP) * (0.51 + 0.49 * math.cos(math.pi * done))

    @property
    def _shares_beams(self) -> bool:
        if self.scenarios:
            return any(scenario.shares_beams for scenario in self.scenarios)
        return min(self.data.antennas) == 1 or max(self.data.rays) > 1 or self.data.whole_taps > 0

    def _batch(self, method: MethodSource, key: str) -> tuple[Link, Frames]:
        return self.data.batch(method, key, self.device, next(self.parameters()).dtype.to_real(), self.scenarios)

    @torch.no_grad()
    def _scores(self, link: Link, frames: Frames) -> dict[str, Tensor]:
        """The validation batches are the same for every run and seed."""
        result = _receive(link, frames)
        scores = {"val/ber": (result.bits != frames.bits).float().mean()}
        if link.estimator is not None:
            scores["val/nmse_db"] = log_nmse(result.paths, frames.paths).float()
        if self.objective == "bits":
            scores[self.monitor] = log_cross_entropy(result.llr, frames.bits).float()
        return scores


def _receive(link: Link, frames: Frames) -> Result:
    return link.receive(frames.observation, None if link.estimator else frames.paths)


def _learns(module: torch.nn.Module) -> bool:
    return any(parameter.requires_grad for parameter in module.parameters())
