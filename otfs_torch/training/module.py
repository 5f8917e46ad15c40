"""`LinkModule`: any method as a LightningModule."""

import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Self

import lightning
import torch
from torch import Tensor, nn

from otfs_torch.benchmark.measures.tally import Tally
from otfs_torch.benchmark.measures.terms import score
from otfs_torch.benchmark.measures.user_metrics import load_metrics, parse_metrics
from otfs_torch.estimators.base import Estimator
from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.link.batches import Frames, Result
from otfs_torch.link.catalogue.loading import load_method, method_of, with_built_parts
from otfs_torch.link.catalogue.naming import Method, MethodSource
from otfs_torch.link.catalogue.presets import stored_name
from otfs_torch.link.catalogue.weights import Weights
from otfs_torch.link.checkpoints.reading import HEADER_KEY, read_checkpoint
from otfs_torch.link.checkpoints.training_range import TrainingRange
from otfs_torch.link.link import Link
from otfs_torch.phy.draws import Draws
from otfs_torch.runtime import plugins
from otfs_torch.training.link_data import Batch, LinkData
from otfs_torch.training.losses import (
    OURS,
    TAGS,
    Loss,
    checked_loss,
    log_nmse,
    parse_loss,
    stored_function,
)
from otfs_torch.training.quotient import Quotient, Sums, counted
from otfs_torch.training.sample_loss import log_sample_error
from otfs_torch.training.schedule import fit_older_moments, scheduled_adam, set_peak_rate

_OUR_SCORES = ("loss", "ber", "bit_errors", "bler", "pooled_nmse_db", "gain_db", "pd", "false_alarms", *TAGS.values())


class LinkModule(Weights, lightning.LightningModule):
    """A method, with or without parameters, for any `lightning.Trainer`. It takes `LinkData`, or loaders of `Frames`.

    It logs `train/loss`, `val/loss`, `val/ber`, `test/ber`, `test/bit_errors`, and each metric under `val/` and
    `test/`. `val/nmse_db` is the mean of the frames' decibels. `val/pooled_nmse_db` and `test/nmse_db` are the NMSE of
    `evaluate`, the summed error over the summed energy, which the worst frames raise. `predict` gives a `Result`.

    Args:
        method: as for `load_method`. A name has its shipped weights unless it says `:trained=false`. An instance is
            trained in place.
        loss: "nmse", "bits", "samples", "targets", or `loss(result, frames)`, which gives a scalar. The default is
            "nmse" for an estimator. A sensor's result is its `Targets`, and it logs `pd` and `false_alarms`.
        optimizer: `optimizer(parameters)` returns whatever `configure_optimizers` may. The default is Adam, with a
            short warm-up and a cosine decay over the trainer's steps.
        metrics: by name, `function(result, frames)`, which gives `[frames]`.
        learning_rate: the default optimiser's peak rate.
    """

    def __init__(
        self,
        method: MethodSource,
        loss: str | Loss | None = None,
        optimizer: Callable[[Iterator[nn.Parameter]], Any] | str | None = None,
        metrics: Any = None,
        learning_rate: float = 0.003,
    ) -> None:
        super().__init__()
        method = Method(method)
        self.label = method.label
        with inside(method.name):
            self.hold(with_built_parts(method))
        on_bits = not isinstance(self.estimator, Estimator) or any(
            map(_learns, (self.detection, self.waveform, self.compensator, self.constellation))
        )
        self.usual_objective = "targets" if method.senses else "bits" if on_bits else "nmse"
        with inside("loss"):
            loss = self.usual_objective if loss is None else parse_loss(loss)
            self.objective = stored_function(loss)
            if self.objective in TAGS and (self.objective == "targets") != method.senses:
                raise InputError(f"{self.label} cannot be scored by {self.objective}; use {self.usual_objective}")
            # In a dict, so that a loss which is a module stays out of the checkpoint.
            self._users = {"loss": None if self.objective in TAGS else plugins.import_function(loss)}
        with inside("optimizer"):
            self._users["optimizer"] = None if optimizer is None else plugins.import_function(optimizer)
        with inside("learning_rate"):
            self.learning_rate = values.number(0, 100)(learning_rate)
        self.metrics = load_metrics(parse_metrics(metrics) if metrics else None)
        if taken := [metric.name for metric in self.metrics if metric.name in _OUR_SCORES]:
            raise InputError(f"metrics: '{taken[0]}' is logged already; give yours another name")
        self.recipe: dict[str, Any] = {}  # what train.py adds to a checkpoint
        self.has_ended = False
        self._trained_on = TrainingRange()
        self._earlier_loss: str | None = None
        self._scores: dict[tuple[str, int], Quotient] = {}
        self.save_hyperparameters(self._described())

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | Path,
        map_location: Any = None,
        *,
        method: MethodSource | None = None,
        **options: Any,
    ) -> Self:
        """The module of any otfs-torch checkpoint. Loading runs no code, so a user's class must be given as `method`.

        `options` are the constructor's. Give a user's loss, optimiser and metrics again to use them.
        """
        stored = read_checkpoint(checkpoint_path)
        if isinstance(method, type):
            method = plugins.construct(method, stored.options_for(method))[0]
        named = Method(method_of(stored) if method is None else method)
        if stored.learns_pilot and "pilot" not in named.common:
            named = Method(named, pilot=nn.Parameter(stored.common["pilot"]))
        loss = stored.training.get("loss")
        kept = {"loss": loss if loss in TAGS else None, "learning_rate": stored.training.get("learning_rate")}
        options = {key: x for key, x in options.items() if key not in ("strict", "weights_only", "hparams_file")}
        module = cls(with_built_parts(named, stored), **{k: x for k, x in kept.items() if x is not None} | options)
        module.label, module._trained_on = named.label, stored.trained_on
        module._earlier_loss = None if "loss" in options else loss
        return module.to(map_location) if isinstance(map_location, str | torch.device) else module

    def link(self, scenario: Any = "paper", **settings: Any) -> Link:
        """Its link in a scenario, which shares its weights. `settings` are those of `load_method`."""
        return load_method(self.method, scenario, **settings).to(self.device, self._precision)

    def forward(self, frames: Frames) -> Result:
        """Receive these frames."""
        link, _ = self.sent(frames)
        return link.respond(frames.to(self.device, self._precision))

    def sent(self, batch: Batch | Frames) -> tuple[Link, Frames | None]:
        """The link that receives a batch, and its frames."""
        if isinstance(batch, Batch):
            link, frames = batch.sent_by(self.method, self.device, self._precision)
        elif isinstance(batch, Frames) and batch.scenario is not None:
            sender, frames = batch.observation.transmitter, batch.to(self.device, self._precision)
            qam = sender.qam.name if sender.qam.name in values.NAMED_CONSTELLATIONS else sender.qam.order
            link = self.link(batch.scenario, qam=qam, pdr_db=sender.pdr_db, code_rate=batch.code_rate)
            if link.transmitter.learns and self.training and torch.is_grad_enabled():
                raise InputError(f"{self.label} learns what it sends, and these frames are sent already; use LinkData")
        else:
            raise InputError(f"expected LinkData, or Frames from a link's simulate, found {type(batch).__name__}")
        link.name = self.label
        return link, frames

    def loss(self, batch: Batch | Frames) -> Tensor:
        """The loss on a batch, checked."""
        link, frames = self.sent(batch)
        assert frames is not None
        if self.objective == "nmse":  # it needs no detection
            loss = log_nmse(link.estimate(frames.observation), frames.paths)
        elif self.objective == "samples":
            loss = self._sample_error(link, frames, batch.seed if isinstance(batch, Batch) else self.global_step)
        else:
            loss = self._loss_of(link.respond(frames), frames)
        blamed = self.label if self.objective in TAGS else f"{self.label} or its loss"
        if not loss.isfinite():
            raise InputError(f"{blamed} gave NaN or infinite values; check its divisions, or lower learning_rate")
        if not loss.requires_grad:
            raise InputError(f"no gradient reaches {self.label}'s parameters; compute its outputs from them in torch")
        return loss

    def refuse_untrainable(self) -> None:
        """Raise an `InputError` if its loss cannot move any parameter."""
        if not _learns(self):
            what = "is a reference, and has" if self.method.true_channel and self.detection is None else "has"
            raise InputError(f"{self.label} {what} no parameters to train; evaluate it with eval.py --methods")
        if self.objective == "nmse" and (self.estimator is None or _learns(self.detection)):
            raise InputError("the channel's NMSE does not depend on what is to be trained here; use --loss bits")
        if self.objective == "samples" and not _learns(self.compensator):
            raise InputError("the loss samples trains a compensator; add :compensate=learned, or use --loss bits")
        if self._earlier_loss not in (None, *TAGS):
            raise InputError(_name_it_again("loss", str(self._earlier_loss)))

    def setup(self, stage: str) -> None:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if stage == "fit":
            self.refuse_untrainable()
            self._trained_on = data.covered(self.method) if isinstance(data, LinkData) else TrainingRange()
        if isinstance(data, LinkData):
            self.save_hyperparameters(dict(self.hparams) | {"seed": data.seed})

    def training_step(self, batch: Batch | Frames, _: int) -> Tensor:
        loss = self.loss(batch)
        self.log("train/loss", loss.float(), prog_bar=True, batch_size=len(batch))
        if self.objective in TAGS:
            self.log(f"train/{TAGS[self.objective]}", loss.float(), batch_size=len(batch))
        return loss

    def on_before_optimizer_step(self, _: Any) -> None:
        sums = [parameter.grad.sum().abs() for parameter in self.parameters() if parameter.grad is not None]
        if sums and not torch.stack(sums).isfinite().all():
            raise InputError(
                f"the gradient of {self.label} is NaN or infinite at step {self.global_step}, and was not applied; "
                "abs, angle and sqrt have none at zero"
            )

    def validation_step(self, batch: Batch | Frames, _: int, dataloader_idx: int = 0) -> None:
        self._log_sums(self.validation_sums(*self.sent(batch)), dataloader_idx)

    def validation_sums(self, link: Link, frames: Frames | None, of_baseline: bool = False) -> Sums:
        """What one batch adds to each validation score. A user's functions may be tied to their model's paths."""
        has_nmse = link.estimates or self.objective == "nmse"
        losses: dict[str, Loss] = {"val/nmse_db": OURS["nmse"]} if has_nmse else {}
        for name in {"bits", "targets"} & {self.objective, self.usual_objective}:
            losses[f"val/{TAGS[name]}"] = OURS[name]
        if self.objective in TAGS or not of_baseline:
            losses["val/loss"] = self._loss_of
        metrics = () if of_baseline else self.metrics
        if frames is None:
            return dict.fromkeys(losses, (0.0, 0.0)) | counted("val", link, Tally(), metrics)
        result = link.respond(frames)
        means = {tag: (float(loss(result, frames)) * len(frames), float(len(frames))) for tag, loss in losses.items()}
        return means | counted("val", link, score(link, result, frames, metrics=metrics), metrics)

    def test_step(self, batch: Batch | Frames, _: int, dataloader_idx: int = 0) -> None:
        link, frames = self.sent(batch)
        tally = Tally() if frames is None else score(link, link.respond(frames), frames, metrics=self.metrics)
        errors: Sums = {} if self.method.senses else {"test/bit_errors": (tally.bit_errors, 0)}
        self._log_sums(counted("test", link, tally, self.metrics) | errors, dataloader_idx)

    def predict_step(self, batch: Batch | Frames, _: int = 0, dataloader_idx: int = 0) -> Result | None:
        link, frames = self.sent(batch)
        return None if frames is None else link.respond(frames)

    def on_validation_epoch_start(self) -> None:
        self._forget_scores()

    def on_test_epoch_start(self) -> None:
        self._forget_scores()

    def configure_optimizers(self) -> Any:
        if users := self._users["optimizer"]:
            with inside("optimizer"), plugins.blaming(users):
                return users(self.parameters())
        return scheduled_adam(self.parameters(), self.learning_rate, self.trainer.estimated_stepping_batches)

    def on_train_start(self) -> None:
        """A resumed optimiser and schedule bring their old rate along, and the module's own must win."""
        for config in () if self._users["optimizer"] else self.trainer.lr_scheduler_configs:
            set_peak_rate(config.scheduler, self.learning_rate)
        self.train()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        training = {
            key: self.hparams[key] for key in ("seed", "learning_rate", "loss", "optimizer") if key in self.hparams
        }
        training |= {"metrics": [metric.name for metric in self.metrics]} if self.metrics else {}
        checkpoint[HEADER_KEY] = self.describe(self._trained_on, training | self.recipe) | {"ended": self.has_ended}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        then = checkpoint.get(HEADER_KEY, {}).get("training", {})
        if self.trainer.state.fn != "fit":
            return
        fit_older_moments(checkpoint, self.parameters())
        for key, function in self._users.items():
            if function is None and then.get(key) not in (None, *TAGS):
                raise InputError(_name_it_again(key, then[key]))
        if missing := set(then.get("metrics", ())) - {metric.name for metric in self.metrics}:
            warnings.warn(_name_it_again("metrics", ", ".join(sorted(missing))), stacklevel=1)

    @property
    def validated_by(self) -> str:
        """Its loss if that is ours and scores a whole receiver's result, and else the nearest that does."""
        return self.objective if self.objective in OURS else self.usual_objective

    @property
    def _precision(self) -> torch.dtype:
        like = next((x for x in self.parameters() if x.is_floating_point() or x.is_complex()), None)
        return torch.empty(0, dtype=self.dtype if like is None else like.dtype).dtype.to_real()  # type: ignore[arg-type]

    def _described(self) -> dict[str, Any]:
        """Its hyperparameters, as plain values."""
        head = self.describe(TrainingRange(), {})
        options = head["options"] | {f"detector.{key}": x for key, x in head.get("detector_options", {}).items()}
        options |= {key: x for key, x in head["common"].items() if not isinstance(x, Tensor) and key != "label"}
        if self.detection is not None:
            options["detector"] = stored_name(self.detection).removeprefix("user:")
        users = self._users["optimizer"]
        rate = {"optimizer": stored_function(users)} if users else {"learning_rate": self.learning_rate}
        return options | {"method": head["method"].removeprefix("user:"), "loss": self.objective} | rate

    def _loss_of(self, result: Result, frames: Frames) -> Tensor:
        users = self._users["loss"]
        return OURS[self.validated_by](result, frames) if users is None else checked_loss(users, result, frames)

    def _sample_error(self, link: Link, frames: Frames, seed: int | str) -> Tensor:
        assert link.compensator is not None
        draws = Draws(f"beliefs/{seed}", len(frames), device=self.device, dtype=self._precision)
        with inside(link.compensate), plugins.blaming(type(link.compensator)):
            return log_sample_error(link.compensator, frames, draws)

    def _log_sums(self, sums: Sums, loader: int) -> None:
        for tag, parts in sums.items():
            if (tag, loader) not in self._scores:
                self._scores[tag, loader] = Quotient(tag).to(self.device)
            self._scores[tag, loader].update(*parts)
            self.log(tag, self._scores[tag, loader], batch_size=1, metric_attribute=tag)

    def _forget_scores(self) -> None:
        for quotient in self._scores.values():
            quotient.reset()


def _learns(module: nn.Module | None) -> bool:
    return module is not None and any(parameter.requires_grad for parameter in module.parameters())


def _name_it_again(what: str, name: str) -> str:
    name = name.removeprefix("user:")
    return f"the checkpoint was trained with the user's {what} '{name}', and holds no code; give {what}= again"
