"""A training run's settings."""

import dataclasses
from pathlib import Path
from typing import Any

from otfs_torch.benchmark.measures.user_metrics import parse_metrics
from otfs_torch.channel.variants import Changes, parse_changes
from otfs_torch.inputs import values
from otfs_torch.inputs.settings import Settings, setting
from otfs_torch.link.catalogue.naming import Method
from otfs_torch.link.catalogue.presets import stored_name
from otfs_torch.training.data import TrainingData
from otfs_torch.training.losses import parse_loss, stored_function

# What a checkpoint may set when it is resumed: plain numbers, and never a class to import.
RESUMED_TRAINER_KEYS = ("max_steps", "val_check_interval", "gradient_clip_val", "accumulate_grad_batches", "precision")
FUNCTIONS = ("loss", "optimizer")


def _as_given(value: Any) -> Any:
    return str(value) if isinstance(value, Path) else value


def _seeds(value: Any) -> int | tuple[int, ...]:
    seeds = tuple(dict.fromkeys(values.several(values.whole(0, 2**53))(value)))
    return seeds if len(seeds) > 1 else seeds[0]


@dataclasses.dataclass(frozen=True)
class Training(Settings):
    """Every option of a run. `options` are the method's, and `trainer` the arguments of `lightning.Trainer`."""

    method: Any = setting("unfolded", _as_given, "a learned method, or an estimator or detector as file.py:Class")
    detector: Any = setting(None, _as_given, "a detector to train, or to train through")
    scenario: Any = setting(None, _as_given, "NAME|FILE: train on its channels, in place of random ones")
    set: Changes | None = setting(None, parse_changes, "KEY=VALUES: change a scenario key; each batch draws a value")
    loss: Any = setting(None, parse_loss, "nmse, bits, samples, targets or FILE.py:function (default: by the method)")
    optimizer: Any = setting(None, _as_given, "FILE.py:function from the parameters to an optimiser (default: Adam)")
    metrics: dict[str, Any] | None = setting(None, parse_metrics, "FILE.py:function: a score to log; may repeat")
    seed: Any = setting(0, _seeds, "of the initial weights and the frames; 0,1,2 makes a run for each, in OUT/seed_N")
    learning_rate: float = setting(0.01, values.number(0, 100), "Adam's peak rate, before its cosine decay")
    out: str | None = setting(None, values.text, "the run's folder (default: a new one under runs/)")
    init: str | None = setting(
        None, values.text, "a checkpoint, or a shipped model's name, whose weights to start from"
    )
    ckpt_path: str | None = setting(None, values.text, "a last.ckpt to resume, in its own folder unless --out is given")
    options: dict[str, Any] | None = setting(None, dict)
    data: TrainingData = setting(TrainingData(), TrainingData.from_mapping)
    trainer: dict[str, Any] | None = setting(None, dict)

    def whole_method(self) -> Method:
        """The method with its options, and with `detector` unless it has its own."""
        method = Method(self.method, **self.options or {})
        return (
            method if self.detector is None or "detector" in method.common else Method(method, detector=self.detector)
        )

    def recipe(self) -> dict[str, Any]:
        """What a checkpoint keeps, so that `--ckpt_path` alone resumes the run."""
        trainer = {key: value for key, value in (self.trainer or {}).items() if key in RESUMED_TRAINER_KEYS}
        kept = {key: getattr(self, key) for key in ("seed", "learning_rate", "set", "scenario")}
        kept |= {key: stored_function(own) for key in FUNCTIONS if (own := getattr(self, key)) is not None}
        detector = self.whole_method().common.get("detector")
        kept |= {"detector": detector and stored_name(detector), "data": self.data.to_mapping(), "trainer": trainer}
        return values.as_plain({key: value for key, value in kept.items() if value is not None})
