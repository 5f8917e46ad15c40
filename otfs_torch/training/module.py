"""The LightningModule: any estimator with parameters, trained on its channel error."""

import math
from collections import defaultdict
from typing import Any

import lightning
import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths, squared_error
from otfs_torch.estimators.base import Estimator
from otfs_torch.inputs.errors import InputError
from otfs_torch.link.checkpoint import HEADER_KEY
from otfs_torch.training.data import TrainingData

BASELINES = ("cross_mf", "multi_pilot")
_WARM_UP = 0.03


def log_nmse(estimate: Paths, truth: Paths) -> Tensor:
    """The loss: each frame's NMSE in dB, averaged. The logarithm weighs every SNR alike."""
    return 10 * (squared_error(estimate, truth) / truth.energy + 1e-7).log10().mean()


class EstimatorTraining(lightning.LightningModule):
    """A batch is named by the seed, the step and the rank, so ranks differ and a resumed run goes on exactly."""

    def __init__(
        self, estimator: Estimator, data: TrainingData, seed: int, learning_rate: float, header: dict[str, Any]
    ) -> None:
        super().__init__()
        self.estimator, self.data, self.seed = estimator, data, seed
        self.learning_rate, self.header = learning_rate, header
        self.baseline_scores: dict[str, dict[str, float]] = {}

    def train_dataloader(self) -> range:
        return range(self.trainer.max_steps * self.trainer.accumulate_grad_batches)

    def val_dataloader(self) -> range:
        return range(self.data.validation_batches)

    def batch_key(self, index: int) -> str:
        """The name of this rank's frames at this step."""
        part = index % self.trainer.accumulate_grad_batches
        return f"training/{self.seed}/{self.global_step}/{part}/{self.global_rank}"

    def loss(self, key: str) -> Tensor:
        """The loss on the batch that `key` names."""
        link, frames = self.data.batch(self.estimator, key, self.device, self._precision)
        loss = log_nmse(link.estimate(frames.observation), frames.paths)
        if not loss.isfinite():
            raise InputError(f"{link.name} gave NaN or infinite paths; check its divisions, or lower learning_rate")
        if not loss.requires_grad:
            raise InputError(f"no gradient reaches {link.name}'s parameters; compute its paths from them in torch")
        return loss

    def training_step(self, _: int, index: int) -> Tensor:
        loss = self.loss(self.batch_key(index))
        self.log("train/nmse_db", loss.float(), prog_bar=True, batch_size=self.data.batch_size)
        return loss

    def on_validation_start(self) -> None:
        if self.baseline_scores:
            return
        for name in BASELINES:
            totals: dict[str, float] = defaultdict(float)
            for index in self.val_dataloader():
                for tag, score in self._scores(name, index).items():
                    totals[tag] += float(score) / self.data.validation_batches
            self.baseline_scores[name] = dict(totals)

    def validation_step(self, _: int, index: int) -> None:
        self.log_dict(self._scores(self.estimator, index), batch_size=1, sync_dist=True)

    def configure_optimizers(self) -> Any:
        def factor(step: int) -> float:
            done = min(step / self.trainer.max_steps, 1)
            return min(1, (done + 1e-3) / _WARM_UP) * (0.51 + 0.49 * math.cos(math.pi * done))

        optimizer = torch.optim.Adam(self.parameters(), self.learning_rate, betas=(0.9, 0.99))
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[HEADER_KEY] = self.header

    @property
    def _precision(self) -> torch.dtype:
        return next(self.parameters()).dtype.to_real()

    @torch.no_grad()
    def _scores(self, method: Estimator | str, index: int) -> dict[str, Tensor]:
        """Scores on a fixed batch, which is the same for every run, seed and method."""
        link, frames = self.data.batch(method, f"validation/{index}", self.device, self._precision)
        result = link.receive(frames.observation)
        return {
            "val/nmse_db": log_nmse(result.paths, frames.paths).float(),
            "val/ber": (result.bits != frames.bits).float().mean(),
        }
