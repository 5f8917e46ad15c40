"""What `train.py` shows in TensorBoard, beside the module's own scores."""

import math
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities import rank_zero_only
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from torch.utils.tensorboard import SummaryWriter

from otfs_torch.benchmark.report.chart import styles
from otfs_torch.benchmark.report.curves import constellation_chart
from otfs_torch.phy.constellation import Constellation
from otfs_torch.training.baselines import Baselines
from otfs_torch.training.recipe_data import RecipeData

_SECONDS_BETWEEN_PICTURES = 30
_LEGEND = """
| Tag | |
| --- | --- |
| `val/nmse_db` | the mean of the frames' NMSEs in dB, which is the loss `nmse` |
| `val/pooled_nmse_db`, `test/nmse_db` | the summed error over the summed energy, as `eval.py` gives it |
| `val/gain_db` | the lead over the best classical baseline, on the same frames. Each baseline is a run of its own |
| `test/…` | the best checkpoint at one point, beside the paper's methods |
"""


class RunLogger(TensorBoardLogger):
    """It writes into the run's own folder."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder, name="", version="", default_hp_metric=False)

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        """Without Lightning's `epoch`, which is constant here, and which TensorBoard would open on."""
        super().log_metrics({tag: value for tag, value in metrics.items() if tag != "epoch"}, step)

    @rank_zero_only
    def log_hyperparams(self, params: Any, *_: Any, **__: Any) -> None:
        """Only the run's values. Lightning also lists the columns, and TensorBoard takes one run's list for all."""
        self.hparams = dict(params)
        shown = {key: x if isinstance(x, bool | int | float) else str(x) for key, x in params.items()}
        self.experiment.file_writer.add_summary(hparams_pb(shown, trial_id=str(Path(self.log_dir))))


class Board(Callback):
    """At a validation: the baselines as runs of their own, and a picture of one frame with the model's estimate."""

    def __init__(self, data: RecipeData, baselines: Baselines) -> None:
        self._data, self._baselines = data, baselines
        self._drawn_at, self._drawn_step = -math.inf, -1

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        if logger := run_logger(trainer):
            logger.experiment.add_text("tags", _LEGEND)

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if trainer.sanity_checking or not (logger := run_logger(trainer)):
            return
        for name, scores in self._baselines.scores.items():
            write_scalars(Path(logger.log_dir, name), scores, trainer.global_step - 1)
        if time.monotonic() - self._drawn_at > _SECONDS_BETWEEN_PICTURES:
            self._draw(logger, module, trainer.global_step - 1)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        if (logger := run_logger(trainer)) and self._drawn_step != trainer.global_step - 1:
            self._draw(logger, module.eval(), trainer.global_step - 1)

    @torch.no_grad()
    def _draw(self, logger: RunLogger, module: Any, step: int) -> None:
        from otfs_torch.benchmark.report.drawing import draw, styled
        from otfs_torch.benchmark.report.frame import draw_frame, view_frame

        link, figures = module.sent(self._data.batch("validation/0"))[0], {}
        if link.estimator is not None and link.estimates:
            snr_db = round(self._data.ranges.middle_snr_db(link.transmitter.qam.order, link.scenario.antennas))
            figures["val/frame"] = draw_frame(view_frame(link, float(snr_db), "validation/picture"))
        if isinstance(qam := link.transmitter.qam, Constellation):
            points = {link.name: qam.points.cpu().numpy()}
            figures["val/constellation"] = draw(constellation_chart(points, styles(points), qam.order, ""))
        with styled(None):
            for tag, figure in figures.items():
                figure.set_dpi(150)
                logger.experiment.add_figure(tag, figure, step, close=False)
        self._drawn_at, self._drawn_step = time.monotonic(), step


def run_logger(trainer: Trainer) -> RunLogger | None:
    """Ours, in the process that writes, unless the user has chosen another logger."""
    return trainer.logger if isinstance(trainer.logger, RunLogger) and trainer.is_global_zero else None


def write_scalars(folder: Path, scores: Mapping[str, float], step: int) -> None:
    """Add them to the TensorBoard run in a folder."""
    with SummaryWriter(str(folder)) as writer:
        for tag, value in scores.items():
            writer.add_scalar(tag, value, step)
