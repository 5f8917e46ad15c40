"""The arguments of `lightning.Trainer`, parsed in LightningCLI's manner, and the trainer that they build."""

import argparse
import json
from collections.abc import Mapping
from functools import cache
from typing import Any, NoReturn

import jsonargparse
from lightning import Callback, Trainer

from otfs_torch.inputs import machine, values
from otfs_torch.inputs.errors import InputError, inside

_DEFAULTS = {
    "max_steps": 1000,
    "val_check_interval": 100,
    "check_val_every_n_epoch": None,
    "num_sanity_val_steps": 0,
    "log_every_n_steps": 10,
    "gradient_clip_val": 1.0,
    "enable_model_summary": False,
}
_SET_BY_THE_RUN = {"enable_checkpointing", "default_root_dir"}


class _Parser(jsonargparse.ArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise InputError(message.split("\nErrors:")[0][:300])


@cache
def trainer_parser() -> jsonargparse.ArgumentParser:
    """A parser of the flags `--trainer.*`."""
    parser = _Parser(add_help=False, usage=argparse.SUPPRESS)
    parser.add_class_arguments(Trainer, "trainer", instantiate=False, skip=_SET_BY_THE_RUN, fail_untyped=False)
    parser.set_defaults({f"trainer.{key}": value for key, value in _DEFAULTS.items()})
    return parser


@cache
def trainer_keys() -> list[str]:
    """Each argument, as `trainer.NAME`."""
    return [key for key in trainer_parser().get_defaults().keys() if key.startswith("trainer.")]  # noqa: SIM118


def parse_trainer(entries: Mapping[str, Any]) -> dict[str, Any]:
    """All arguments, from those given by their dotted keys. Python objects, such as callbacks, pass as they are."""
    flags, objects = [], {}
    for key, value in entries.items():
        try:
            flags.append(f"--{key}={values.plain(value) if isinstance(value, str) else json.dumps(value)}")
        except TypeError:
            objects[key.removeprefix("trainer.")] = value
    parser = trainer_parser()
    plain = json.loads(parser.dump(parser.parse_args(flags), format="json", skip_unset=False))["trainer"]
    return plain | ({"objects": objects} if objects else {})


def make_trainer(arguments: Mapping[str, Any], callbacks: list[Callback], may_fork: bool) -> Trainer:
    """On one device unless told otherwise. With `may_fork`, CPU processes are forks, as a notebook needs."""
    arguments = dict(arguments)
    objects = arguments.pop("objects", {})
    with inside("trainer.max_steps"):
        values.whole(1, 10**9)(arguments["max_steps"])
    if str(arguments["precision"]) not in ("None", "32", "32-true", "64", "64-true"):
        raise InputError("complex tensors need trainer.precision 32 or 64")
    arguments["accelerator"] = machine.choose_accelerator(arguments["accelerator"])
    if str(arguments["devices"]) == "auto" or str(arguments["devices"]).isdigit():
        count = None if arguments["devices"] == "auto" else int(arguments["devices"])
        count = (
            machine.startable(count, arguments["accelerator"])
            if may_fork and arguments["strategy"] == "auto"
            else count
        )
        arguments["devices"], machines = machine.process_shape(count)
        arguments["num_nodes"] = max(machines, arguments["num_nodes"])
        forks = may_fork and arguments["devices"] > 1 and arguments["accelerator"] == "cpu"
        if forks and arguments["strategy"] == "auto" and machine.launcher_shape() in (None, (1, 1)):
            arguments["strategy"] = "ddp_fork"
    parser = trainer_parser()
    built = parser.instantiate(parser.parse_object({"trainer": arguments})).trainer.as_dict() | objects
    built |= {"callbacks": [*callbacks, *_listed(built["callbacks"])], "enable_checkpointing": False}
    built["default_root_dir"] = "runs"  # under SLURM, Lightning would resume any hpc_ckpt in the working folder
    if not any("Environment" in type(plugin).__name__ for plugin in _listed(built["plugins"])):
        built["plugins"] = [*_listed(built["plugins"]), machine.environment()]
    try:
        return Trainer(**built)
    except Exception as error:
        raise InputError(f"trainer: {error}") from error


def _listed(items: Any) -> list[Any]:
    return items if isinstance(items, list) else [items] * (items is not None)
