"""From entries with dotted keys, such as `trainer.max_steps`, to a run's settings.

Later sources win: the method's shipped recipe, a checkpoint to resume or to start from, config files, and then what is
given directly.
"""

import dataclasses
import warnings
from pathlib import Path
from typing import Any

from otfs_torch.benchmark.measures.user_metrics import parse_metrics
from otfs_torch.channel.scenario_file import anchor_scenario
from otfs_torch.channel.variants import parse_changes
from otfs_torch.impairments.measured_amplifier import MeasuredAmplifier
from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError, inside, unknown
from otfs_torch.inputs.files import SHIPPED, beside, class_beside, find_config
from otfs_torch.inputs.settings import tidy_keys
from otfs_torch.inputs.yaml_file import read_yaml
from otfs_torch.link.catalogue.naming import COMMON_OPTIONS, Method
from otfs_torch.link.catalogue.presets import METHODS, stored_name
from otfs_torch.link.checkpoints.reading import Checkpoint, read_checkpoint
from otfs_torch.link.pairing import build_untrained
from otfs_torch.receivers.detectors import DETECTORS, Detector
from otfs_torch.training.data import TrainingData
from otfs_torch.training.losses import TAGS
from otfs_torch.training.recipe import FUNCTIONS, RESUMED_TRAINER_KEYS, Training
from otfs_torch.training.trainer import parse_trainer, trainer_keys

_GROUPS = ("data", "trainer", "options")


def dotted(entries: dict[str, Any]) -> dict[str, Any]:
    """Keyword arguments by their dotted keys. A group's key may stand bare, unless the run has one of that name."""
    own = [field.name for field in dataclasses.fields(Training)] + ["config", "device", "devices"]
    groups = {key.partition(".")[2]: key for key in (*trainer_keys(), *_data_keys())}
    flat = _flatten({key: value for key, value in entries.items() if value is not None})
    return {key if key in own else groups.get(key, key): value for key, value in flat.items()}


def resolve_config(given: dict[str, Any]) -> Training:
    """The run that these entries describe. `config` lists files, and `device` and `devices` are the trainer's."""
    given = dict(given)
    configs = values.several(values.text)(given.pop("config")) if "config" in given else ()
    for short, key in (("device", "trainer.accelerator"), ("devices", "trainer.devices")):
        if short in given:
            given = {key: given.pop(short)} | given
    chosen: dict[str, Any] = {}
    for source in (*(_read_config(find_config(config)) for config in configs), given):
        chosen = _overlaid(chosen, source)
    resumed = read_checkpoint(chosen["ckpt_path"]) if chosen.get("ckpt_path") else None
    if resumed and chosen.pop("init", None) and "init" in given:
        raise InputError("--init starts a new run, and --ckpt_path resumes one; give one of them")
    start = read_checkpoint(_find_weights(chosen["init"])) if chosen.get("init") else None
    method = _method(chosen, resumed, start)
    name = stored_name(method.source)
    if method.true_channel:  # its detector is what learns
        name = stored_name(method.common.get("detector") or chosen.get("detector") or name)
    if chosen.get("options.compensate", resumed and resumed.common.get("compensate")) == "learned":
        name = "learned_step"
    usual = "sensor" if method.senses else "custom"
    shipped = SHIPPED / "configs" / "train" / f"{name if ':' not in name else usual}.yaml"
    shipped = shipped if shipped.exists() else shipped.with_stem(usual)
    earlier = _resumed(resumed, chosen) if resumed else _started_from(start, method) if start else {}
    entries = _read_config(shipped) | earlier | chosen
    if not isinstance(method.source, str):  # an instance is built already
        entries = {key: value for key, value in entries.items() if key in chosen or not _is_constructors(key)}
    run = _build(entries | {"method": method.without_options()})
    if resumed and isinstance(run.seed, tuple):
        raise InputError("--ckpt_path resumes one run; give --seed one value, or leave it out")
    _warn_of_idle_options(run, chosen)
    return dataclasses.replace(run, init=str(start.path.resolve())) if start else run


def _overlaid(below: dict[str, Any], above: dict[str, Any]) -> dict[str, Any]:
    """One source over an earlier one. `set` and `metrics` merge by key, and so do the options inside a method."""
    above = dict(above)
    for key, parse in (("set", parse_changes), ("metrics", parse_metrics)):
        if below.get(key) and above.get(key):
            with inside(key):
                above[key] = parse(below[key]) | parse(above[key])
    if above.get("method") is not None:
        method = Method(above["method"])
        above = {f"options.{key}": value for key, value in method.options.items()} | above
        above["method"] = method.without_options()
        if below.get("method") is not None and stored_name(Method(below["method"]).source) != stored_name(
            method.source
        ):
            below = {key: value for key, value in below.items() if not _is_constructors(key)}  # those are the other's
    if above.get("detector") is not None and "options.detector" not in above:
        below = {key: value for key, value in below.items() if not key.startswith("options.detector")}
    return below | above


def _find_weights(name: Any) -> Path:
    path, shipped = Path(name).expanduser(), SHIPPED / "models" / f"{Path(name).stem}.ckpt"
    is_shipped = not path.exists() and str(path.parent) in (".", "models") and shipped.exists()
    return shipped if is_shipped else path / "best.ckpt" if path.is_dir() else path


def _started_from(start: Checkpoint, method: Method) -> dict[str, Any]:
    """The options that the weights need."""
    same_class = stored_name(method.source) == start.method
    options = _plain_common(start) | (start.options if same_class else {})
    options |= {f"detector.{key}": value for key, value in start.detector_options.items()}
    named = {"detector": start.detector} if start.detector in DETECTORS and "detector" not in method.common else {}
    return _flatten({"options": options} | named)


def _plain_common(checkpoint: Checkpoint) -> dict[str, Any]:
    return {key: value for key, value in checkpoint.common.items() if isinstance(value, str | int | float)}


def _method(chosen: dict[str, Any], resumed: Checkpoint | None, start: Checkpoint | None) -> Method:
    """With no method named, a detector with parameters learns on the true channel."""
    if start and not chosen.get("method"):
        if start.method not in METHODS:
            raise InputError(f"{start.path} was trained as {start.method[:80]}; name that with --method")
        return Method(start.method)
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
    if entries.get("metrics"):
        with inside(path), inside("metrics"):
            entries["metrics"] = {
                name: class_beside(x, path.parent) for name, x in parse_metrics(entries["metrics"]).items()
            }
    if entries.get("init"):
        entries["init"] = beside(entries["init"], path.parent)
    for key in ("method", "detector", "options.detector", "options.waveform", "options.compensate", *FUNCTIONS):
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
        raise InputError(f"{checkpoint.path} holds weights only; resume from the run's last.ckpt, or use --init")
    if "data" not in checkpoint.training:
        raise InputError(f"{checkpoint.path} is of your own Trainer; resume it there, or start from it with --init")
    entries = _flatten(checkpoint.training | {"options": checkpoint.options | _plain_common(checkpoint)})
    if "options.detector" in chosen or "detector" in Method(chosen.get("method") or "no_pilot").common:
        entries.pop("detector", None)
    for key in FUNCTIONS:
        if key not in chosen and entries.get(key) not in (None, *TAGS):
            raise InputError(
                f"{checkpoint.path} was trained with a user's {key}, and never imports code; give --{key} again"
            )
    for option, part in {"waveform": "waveform", "compensate": "compensator"}.items():
        if ":" in str(checkpoint.common.get(option)) and f"options.{option}" not in chosen:
            raise InputError(
                f"{checkpoint.path} was trained with a user's {part}, and never imports code; "
                f"give --options.{option} again"
            )
    for key in ("detector", "scenario", "set"):
        if key not in chosen and _names_code(key, entries.get(key)):
            raise InputError(
                f"{checkpoint.path} was trained with a user's class, and never imports code; give --{key} again"
            )
    allowed = ["seed", "learning_rate", "loss", "detector", "scenario", "set"]
    allowed += [f"trainer.{key}" for key in RESUMED_TRAINER_KEYS]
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
    kinds += _stage_kinds({name: entry for name, entry in value.items() if values.name(name).startswith("hardware")})
    return any(":" in str(kind) or "python object" in str(kind) for kind in kinds)


def _stage_kinds(entries: Any) -> list[Any]:
    """All values under `hardware`, at any depth, but for the names of an amplifier's files."""
    if isinstance(entries, dict):
        entries = [entry for name, entry in entries.items() if not str(name).endswith(MeasuredAmplifier.needs)]
    return (
        [kind for entry in entries for kind in _stage_kinds(entry)] if isinstance(entries, list | tuple) else [entries]
    )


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


def _warn_of_idle_options(run: Training, chosen: dict[str, Any]) -> None:
    """Whatever is given takes effect, or gets a message."""
    given = [name for name in TrainingData.OF_RANDOM_CHANNELS if f"data.{name}" in chosen]
    if given and (run.scenario is not None or run.set):
        names = ", ".join(f"data.{name}" for name in given)
        warnings.warn(f"{names} is for random channels, and a scenario is given; use --set", stacklevel=1)
    if run.optimizer is not None and "learning_rate" in chosen:
        warnings.warn("learning_rate has no effect with --optimizer, which sets its own; leave it out", stacklevel=1)
    if run.detector is not None and "detector" in (run.options or {}):
        warnings.warn("--detector has no effect where the method has its own; leave one out", stacklevel=1)
    if any(run.data.pdr_offset_db) and "data.pdr_offset_db" in chosen and run.whole_method().true_channel:
        warnings.warn("data.pdr_offset_db has no effect with the true channel; leave it out", stacklevel=1)
