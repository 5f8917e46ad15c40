"""A training run's bar, its checkpoints, and its end on a signal."""

import math
import os
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import RichProgressBar

from otfs_torch.inputs.files import replacing


class StepBar(RichProgressBar):
    """Lightning's bar without its epochs, which frames simulated on the fly do not have."""

    @property
    def total_train_batches(self) -> int:
        return self.trainer.max_steps * self.trainer.accumulate_grad_batches

    def _get_train_description(self, current_epoch: int) -> str:
        return "Training"


class RunFolder(Callback):
    """After each validation: `last.ckpt`, and `best.ckpt` if it is.

    Lightning's `ModelCheckpoint` would write `last.ckpt` only with a best one, and both with the same content.
    """

    def __init__(self, same_folder: bool) -> None:
        """`same_folder`: the run resumes in the folder that holds its best checkpoint so far, on the same task."""
        self.same_folder = same_folder
        self.folder = Path()  # only the first process writes, and only it is told
        self.best = math.inf
        self.best_scores: dict[str, float] = {}
        self._saved_step = -1

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if trainer.global_step >= trainer.estimated_stepping_batches:
            trainer.should_stop = True  # makes Lightning validate, wherever the last step falls

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if trainer.sanity_checking:
            return
        score = float(trainer.callback_metrics["val/loss"])
        if score < self.best:
            self.best, self.best_scores = score, {tag: float(x) for tag, x in trainer.callback_metrics.items()}
            self._save(trainer, "best.ckpt", weights_only=True)
        self.save_last(trainer)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        if self.best == math.inf:  # nothing was validated
            self._save(trainer, "best.ckpt", weights_only=True)
        if self._saved_step != trainer.global_step or trainer.global_step < trainer.max_steps:
            module.has_ended = True
            self.save_last(trainer)

    def save_last(self, trainer: Trainer) -> None:
        """Save all that resuming needs. Every process must call it."""
        self._save(trainer, "last.ckpt", weights_only=False)
        self._saved_step = trainer.global_step

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best, "best_scores": self.best_scores}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if self.same_folder:
            self.best, self.best_scores = state_dict["best"], state_dict.get("best_scores", {})

    def _save(self, trainer: Trainer, name: str, weights_only: bool) -> None:
        if not trainer.is_global_zero:
            trainer.save_checkpoint(name, weights_only=weights_only)  # joins the barrier, and writes nothing
            return
        with replacing(self.folder / name) as scratch:
            trainer.save_checkpoint(scratch, weights_only=weights_only)


class Interrupted(BaseException):
    """Ctrl-C, once `last.ckpt` is saved. Lightning would answer a `KeyboardInterrupt` by ending the program."""


class StopOnSignal(Callback):
    """On SIGTERM or Ctrl-C, finish the step, save `last.ckpt`, and exit with 128 plus the signal's number.

    Lightning's own handler saves nothing and exits with 0, which a scheduler takes for a finished job. It also
    calls the other processes from inside the handler, where it can meet a gradient's exchange and hang.
    In a SLURM job, SIGUSR1 does the same and asks for the job to be requeued.
    """

    def __init__(self, keeper: RunFolder) -> None:
        self._keeper, self._received = keeper, 0

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        if threading.current_thread() is threading.main_thread():  # Lightning restores the handlers afterwards
            for number in (signal.SIGTERM, signal.SIGINT, *([signal.SIGUSR1] if "SLURM_JOB_ID" in os.environ else [])):
                signal.signal(number, self._note)

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        if (batch_idx + 1) % trainer.accumulate_grad_batches or trainer.global_step >= trainer.max_steps:
            return
        number = self._received or signal.SIGTERM * trainer.received_sigterm
        if trainer.world_size > 1:
            number = int(module.all_gather(torch.tensor(number, device=module.device)).max())
        if not number:
            return
        self._keeper.save_last(trainer)
        if trainer.is_global_zero:
            last, name = self._keeper.folder / "last.ckpt", signal.Signals(number).name
            print(
                f"error: {name} ended the run at step {trainer.global_step}; resume it with --ckpt_path {last}",
                file=sys.stderr,
            )
            if number not in (signal.SIGTERM, signal.SIGINT) and shutil.which("scontrol"):
                subprocess.run(["scontrol", "requeue", os.environ["SLURM_JOB_ID"]], check=False)
        trainer.strategy.barrier()
        raise Interrupted() if number == signal.SIGINT else SystemExit(128 + number)

    def _note(self, number: int, _: object) -> None:
        if number == self._received == signal.SIGINT:  # a second Ctrl-C does not wait for the step
            raise KeyboardInterrupt
        self._received = number
