"""A training run's settings, from entries with dotted keys such as `trainer.max_steps`.

Later sources win: the method's shipped recipe, a resumed checkpoint, config files, then what is given directly.
"""

import dataclasses
import warnings
from pathlib import Path
from typing import Any

from otfs_torch.channel.scenario_file import anchor_scenario
from otfs_torch.channel.variants import Changes, parse_changes
from otfs_torch.checkpoints.reading import Checkpoint, read_checkpoint
from otfs_torch.detectors import Detector
from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError, inside, unknown
from otfs_torch.inputs.files import SHIPPED, beside, class_beside, find_config
from otfs_torch.inputs.settings import Settings, setting, tidy_keys
from otfs_torch.inputs.yaml_file import read_yaml
from otfs_torch.link.pairing import build_untrained
from otfs_torch.methods.naming import COMMON_OPTIONS, Method
from otfs_torch.methods.presets import METHODS, stored_name
from otfs_torch.training.data import TrainingData
from otfs_torch.training.trainer import parse_trainer, trainer_keys

# What a checkpoint may set when it is resumed: plain numbers, and never a class to import.
_RESUMED_TRAINER_KEYS = ("max_steps", "val_check_interval", "gradient_clip_val", "accumulate_grad_batches", "precision")
_GROUPS = ("data", "trainer", "options")


def _as_given(value: Any) -> Any:
    return str(value) if isinstance(value, Path) else value


@dataclasses.dataclass(frozen=True)
class Training(Settings):
    """Every option of a run. `options` are the method's, and `trainer` the arguments of `lightning.Trainer`."""

    method: Any = setting("unfolded", _as_given, "a learned method, or an estimator or detector as file.py:Class")
    detector: Any = setting(None, _as_given, "a detector to train, or to train through")
    scenario: Any = setting(None, _as_given, "NAME|FILE: train on its channels, in place of random ones")
    set: Changes | None = setting(None, parse_changes, "KEY=VALUES: change a scenario key; each batch draws a value")
    loss: str | None = setting(None, values.choice("nmse", "bits"), "nmse|bits (default: nmse for an estimator)")
    seed: int = setting(0, values.whole(0, 2**53), "seed of the initial weights and of the frames")
    learning_rate: float = setting(0.01, values.number(0, 100), "Adam's peak rate, before its cosine decay")
    out: str | None = setting(None, values.text, "the run's folder (default: a new one under runs/)")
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
        trainer = {key: value for key, value in (self.trainer or {}).items() if key in _RESUMED_TRAINER_KEYS}
        kept = {key: getattr(self, key) for key in ("seed", "learning_rate", "loss", "set", "scenario")}
        detector = self.whole_method().common.get("detector")
        kept |= {"detector": detector and stored_name(detector), "data": self.data.to_mapping(), "trainer": trainer}
        return values.as_plain({key: value for key, value in kept.items() if value is not None})


def dotted(entries: dict[str, Any]) -> dict[str, Any]:
    """Keyword arguments by their dotted keys. A group's key may stand bare, unless the run has one of that name."""
    own = [field.name for field in dataclasses.fields(Training)] + ["config", "device", "devices"]
    groups = {key.partition(".")[2]: key for key in (*trainer_keys(), *_data_keys())}
    flat = _flatten({key: value for key, value in entries.items() if value is not None})
    return {key if key in own else groups.get(key, key): value for key, value in flat.items()}


def settle(given: dict[str, Any]) -> Training:
    """The run that these entries describe. `config` lists files, and `device` and `devices` are the trainer's."""
    given = dict(given)
    chosen: dict[str, Any] = {}
    for config in values.several(values.text)(given.pop("config")) if "config" in given else ():
        chosen |= _read_config(find_config(config))
    for short, key in (("device", "trainer.accelerator"), ("devices", "trainer.devices")):
        chosen |= {key: given.pop(short)} if short in given else {}
    chosen |= given
    resumed = read_checkpoint(chosen["ckpt_path"]) if chosen.get("ckpt_path") else None
    method = _method(chosen, resumed)
    name = stored_name(method.source)
    if method.true_channel:  # its detector is what learns
        name = stored_name(method.common.get("detector") or chosen.get("detector") or name)
    shipped = SHIPPED / "configs" / "train" / f"{name if ':' not in name else 'custom'}.yaml"
    shipped = shipped if shipped.exists() else shipped.with_stem("custom")
    entries = _read_config(shipped) | (_resumed(resumed, chosen) if resumed else {}) | chosen
    entries |= {f"options.{key}": value for key, value in method.options.items()}
    if not isinstance(method.source, str):  # an instance is built already
        entries = {key: value for key, value in entries.items() if key in chosen or not _is_constructors(key)}
    run = _build(entries | {"method": method.without_options()})
    _check_ranges(run, chosen)
    return run


def _method(chosen: dict[str, Any], resumed: Checkpoint | None) -> Method:
    """With no method named, a detector with parameters learns on the true channel."""
    if resumed is None:
        detector = chosen.get("detector")
        alone = detector is not None and (":" in stored_name(detector) or bool(list(_built(detector).parameters())))
        return Method(chosen.get("method") or ("no_pilot" if alone else Training.method))
    source = chosen.get("method") or (resumed.method if resumed.method in METHODS else None)
    if source is None or stored_name(Method(source).source) != resumed.method:
        raise InputError(f"{resumed.path} was trained as {resumed.method[:80]}; name that with --method")
    return Method(source)


def _built(detector: Any) -> Detector:
    return build_untrained(detector, {}) if isinstance(detector, str) else detector


def _flatten(entries: dict[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in tidy_keys(entries).items():
        if key in _GROUPS:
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
    for key in ("method", "detector", "options.detector", "options.waveform"):
        if isinstance(entries.get(key), str):
            entries[key] = class_beside(entries[key], path.parent)
    if isinstance(scenario := entries.get("scenario"), dict):
        entries["scenario"] = anchor_scenario(scenario, path.parent)
    elif isinstance(scenario, str) and "." in scenario:
        entries["scenario"] = class_beside(beside(scenario, path.parent), path.parent)
    return entries


def _resumed(checkpoint: Checkpoint, chosen: dict[str, Any]) -> dict[str, Any]:
    """What the checkpoint sets. A user's class that it was trained with must be named again."""
    if not checkpoint.resumable:
        raise InputError(f"{checkpoint.path} holds weights only; resume from the run's last.ckpt")
    common = {key: value for key, value in checkpoint.common.items() if isinstance(value, str | int | float)}
    entries = _flatten(checkpoint.training | {"options": checkpoint.options | common})
    names_detector = "detector" in Method(chosen.get("method") or "no_pilot").common or "options.detector" in chosen
    if names_detector:
        entries.pop("detector", None)
    names_waveform = "waveform" in Method(chosen.get("method") or "no_pilot").common or "options.waveform" in chosen
    if ":" in str(checkpoint.common.get("waveform")) and not names_waveform:
        raise InputError(
            f"{checkpoint.path} was trained with a user's waveform, and never imports code; "
            "give --options.waveform again"
        )
    for key in ("detector", "scenario", "set"):
        if key not in chosen and _names_code(key, entries.get(key)):
            raise InputError(
                f"{checkpoint.path} was trained with a user's class, and never imports code; give --{key} again"
            )
    allowed = ["seed", "learning_rate", "loss", "detector", "scenario", "set"]
    allowed += [f"trainer.{key}" for key in _RESUMED_TRAINER_KEYS]
    return {key: value for key, value in entries.items() if key in allowed or key.startswith(("data.", "options."))}


def _is_constructors(key: str) -> bool:
    return key.startswith("options.") and key.split(".")[1] not in COMMON_OPTIONS


def _names_code(key: str, value: Any) -> bool:
    if key == "detector" or value is None:
        return ":" in str(value)
    if not isinstance(value, dict) or "base" in value:
        return True
    kinds = [value.get("channel.kind"), value.get("channel")]
    kinds = [kind.get("kind") if isinstance(kind, dict) else kind for kind in kinds]
    return any(":" in str(kind) or "python object" in str(kind) for kind in kinds)


def _data_keys() -> list[str]:
    return [f"data.{field.name}" for field in dataclasses.fields(TrainingData)]


def _build(entries: dict[str, Any]) -> Training:
    known = [*trainer_keys(), *(field.name for field in dataclasses.fields(Training) if field.metadata["about"])]
    known += _data_keys()
    nested: dict[str, Any] = {group: {} for group in _GROUPS}
    for key, value in entries.items():
        group, dot, name = key.partition(".")
        if group != "options" and ".".join(key.rstrip("+").split(".")[:2]) not in known:
            raise unknown("option", key, known)
        if dot:
            nested[group][key if group == "trainer" else name] = value
        else:
            nested[key] = value
    return Training.from_mapping(nested | {"trainer": parse_trainer(nested["trainer"])})


def _check_ranges(run: Training, chosen: dict[str, Any]) -> None:
    """The ranges of random channels mean nothing beside a scenario, and must not pass for taking effect."""
    given = [name for name in TrainingData.OF_RANDOM_CHANNELS if f"data.{name}" in chosen]
    if given and (run.scenario is not None or run.set):
        warnings.warn(f"data.{given[0]} is for random channels, and a scenario is given; use --set", stacklevel=1)
