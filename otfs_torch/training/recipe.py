"""A training run's settings, from entries with dotted keys such as `trainer.max_steps`.

Later sources win: the method's shipped recipe, a resumed checkpoint, config files, then what is given directly.
"""

import argparse
import dataclasses
import json
from pathlib import Path
from typing import Any, NoReturn

import jsonargparse
from lightning import Trainer

from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError, inside, unknown
from otfs_torch.inputs.files import SHIPPED, beside, find_config
from otfs_torch.inputs.settings import Settings, setting, tidy_keys
from otfs_torch.inputs.yaml_file import read_yaml
from otfs_torch.link.checkpoint import Checkpoint, read_checkpoint
from otfs_torch.link.methods import ESTIMATORS, split_options, stored_name
from otfs_torch.training.data import TrainingData

_TRAINER_DEFAULTS = {
    "max_steps": 1000,
    "val_check_interval": 100,
    "check_val_every_n_epoch": None,
    "num_sanity_val_steps": 0,
    "log_every_n_steps": 10,
    "gradient_clip_val": 1.0,
    "enable_model_summary": False,
}
_SET_BY_THE_RUN = {"enable_checkpointing", "default_root_dir"}
# What a checkpoint may set when it is resumed: plain numbers, and never a class to import.
_RESUMED_TRAINER_KEYS = ("max_steps", "val_check_interval", "gradient_clip_val", "accumulate_grad_batches")


@dataclasses.dataclass(frozen=True)
class Training(Settings):
    """Every option of a run. `trainer` holds the arguments of `lightning.Trainer` that were set."""

    method: str = setting("unfolded", values.text, "a learned method, file.py:Class or module:Class")
    seed: int = setting(0, values.whole(0, 2**53), "seed of the initial weights and of the frames")
    learning_rate: float = setting(0.01, values.number(0, 100), "Adam's peak rate, before its cosine decay")
    out: str | None = setting(None, values.text, "the run's folder (default: a new one under runs/)")
    ckpt_path: str | None = setting(None, values.text, "a last.ckpt to resume, in its own folder unless --out is given")
    options: dict[str, Any] | None = setting(None, dict)
    data: TrainingData = setting(TrainingData(), TrainingData.from_mapping)
    trainer: dict[str, Any] | None = setting(None, dict)

    def recipe(self) -> dict[str, Any]:
        """What a checkpoint keeps, so that `--ckpt_path` alone resumes the run."""
        trainer = {key: value for key, value in (self.trainer or {}).items() if key in _RESUMED_TRAINER_KEYS}
        return {
            "seed": self.seed,
            "learning_rate": self.learning_rate,
            "data": self.data.to_mapping(),
            "trainer": trainer,
        }


class _Parser(jsonargparse.ArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise InputError(message.split("\nErrors:")[0][:300])


def settle(given: dict[str, Any]) -> Training:
    """The run that these entries describe. `config` lists files, and `device` and `devices` are the trainer's."""
    given = dict(given)
    chosen: dict[str, Any] = {}
    for config in given.pop("config", []):
        chosen |= _read_config(find_config(config))
    if "device" in given:
        chosen["trainer.accelerator"] = given.pop("device")
    if "devices" in given:
        chosen["trainer.devices"] = given.pop("devices")
    chosen |= given

    resumed = read_checkpoint(chosen["ckpt_path"]) if chosen.get("ckpt_path") else None
    spec = chosen.pop("method", None) or (resumed.method if resumed and resumed.method in ESTIMATORS else None)
    if resumed and (spec is None or stored_name(split_options(spec)[0]) != resumed.method):
        raise InputError(f"{resumed.path} was trained as {resumed.method[:80]}; name that with --method")
    method, written = split_options(spec or Training.method)
    shipped = SHIPPED / "configs" / "train" / f"{method if method in ESTIMATORS else 'custom'}.yaml"
    entries = (_read_config(shipped) if shipped.exists() else {}) | (_resumed(resumed) if resumed else {})
    entries |= chosen | {f"options.{key}": value for key, value in written.items()} | {"method": method}
    return _build(entries)


def make_trainer(arguments: dict[str, Any], **fixed: Any) -> Trainer:
    """A `Trainer` from parsed arguments, with any callbacks and plug-ins that they name built."""
    parser = trainer_parser()
    built = parser.instantiate(parser.parse_object({"trainer": arguments})).trainer.as_dict()
    own = built.pop("callbacks") or []
    callbacks = [*fixed.pop("callbacks"), *(own if isinstance(own, list) else [own])]
    try:
        return Trainer(**built | fixed, callbacks=callbacks)
    except Exception as error:
        raise InputError(f"trainer: {error}") from error


def trainer_parser() -> jsonargparse.ArgumentParser:
    """The arguments of `lightning.Trainer`, in LightningCLI's manner."""
    parser = _Parser(add_help=False, usage=argparse.SUPPRESS)
    parser.add_class_arguments(Trainer, "trainer", instantiate=False, skip=_SET_BY_THE_RUN, fail_untyped=False)
    parser.set_defaults({f"trainer.{key}": value for key, value in _TRAINER_DEFAULTS.items()})
    return parser


def _flatten(entries: dict[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in tidy_keys(entries).items():
        if key in ("data", "trainer", "options"):
            with inside(key):
                inner = value if key == "options" and isinstance(value, dict) else tidy_keys(value or {})
            flat |= {f"{key}.{name}": entry for name, entry in inner.items()}
        else:
            flat[key] = value
    return flat


def _read_config(path: Path) -> dict[str, Any]:
    content = read_yaml(path)
    with inside(path):
        entries = _flatten(content)
    source, colon, rest = str(entries.get("method")).partition(".py:")
    return entries | ({"method": f"{beside(source + '.py', path.parent)}:{rest}"} if colon else {})


def _resumed(checkpoint: Checkpoint) -> dict[str, Any]:
    if not checkpoint.resumable:
        raise InputError(f"{checkpoint.path} holds weights only; resume from the run's last.ckpt")
    allowed = ("seed", "learning_rate", *(f"trainer.{key}" for key in _RESUMED_TRAINER_KEYS))
    entries = _flatten(checkpoint.training | {"options": checkpoint.options})
    return {key: value for key, value in entries.items() if key in allowed or key.startswith(("data.", "options."))}


def _build(entries: dict[str, Any]) -> Training:
    parser = trainer_parser()
    known = [key for key in parser.get_defaults().keys() if key.startswith("trainer.")]  # noqa: SIM118
    known += [field.name for field in dataclasses.fields(Training) if field.metadata["about"]]
    known += [f"data.{field.name}" for field in dataclasses.fields(TrainingData)]
    nested: dict[str, Any] = {"data": {}, "options": {}}
    trainer_flags = []
    for key, value in entries.items():
        group, dot, name = key.partition(".")
        if group != "options" and ".".join(key.rstrip("+").split(".")[:2]) not in known:
            raise unknown("option", key, known)
        if group == "trainer":
            trainer_flags.append(f"--{key}={values.plain(value) if isinstance(value, str) else json.dumps(value)}")
        elif dot:
            nested[group][name] = value
        else:
            nested[key] = value
    parsed = parser.parse_args(trainer_flags)
    nested["trainer"] = json.loads(parser.dump(parsed, format="json", skip_unset=False))["trainer"]
    return Training.from_mapping(nested)
