"""The arguments of `lightning.Trainer`, parsed in LightningCLI's manner, and the trainer that they build."""

import argparse
import json
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any, NoReturn

import jsonargparse
import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, LearningRateMonitor, ProgressBar
from lightning.pytorch.plugins.environments import ClusterEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.runtime import machine
from otfs_torch.runtime.plugins import is_ours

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
    """On one device unless told otherwise. With `may_fork`, CPU processes are forks, as a notebook needs.

    Of our `callbacks`, one that the user's own replaces or that has nowhere to write is left out.
    """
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
        if arguments["strategy"] == "auto" and arguments["devices"] * arguments["num_nodes"] > 1:
            kind = "ddp_fork" if forks and machine.launcher_shape() in (None, (1, 1)) else "ddp"
            arguments["strategy"] = f"{kind}_find_unused_parameters_true"  # as on one device, a layer may lie idle
    parser = trainer_parser()
    built = parser.instantiate(parser.parse_object({"trainer": arguments})).trainer.as_dict() | objects
    users = _listed(built["callbacks"])
    has_bar = any(isinstance(callback, ProgressBar) for callback in users)
    left_out = {ProgressBar: has_bar or not built["enable_progress_bar"], LearningRateMonitor: built["logger"] is False}
    ours = [own for own in callbacks if not any(left_out[kind] for kind in left_out if isinstance(own, kind))]
    built |= {"callbacks": [*ours, *users], "enable_progress_bar": has_bar or bool(built["enable_progress_bar"])}
    built["enable_checkpointing"] = any(isinstance(callback, Checkpoint) for callback in users)
    built["default_root_dir"] = "runs"  # under SLURM, Lightning would resume any hpc_ckpt in the working folder
    if not any(isinstance(plugin, ClusterEnvironment) for plugin in _listed(built["plugins"])):
        built["plugins"] = [*_listed(built["plugins"]), machine.environment()]
    try:
        return Trainer(**built)
    except Exception as error:
        raise InputError(f"trainer: {error}") from error


def will_fork(trainer: Trainer) -> bool:
    """Whether its processes may be forks, which torch's threads do not survive."""
    launcher = trainer.strategy.launcher
    return launcher is not None and launcher.is_interactive_compatible


@contextmanager
def naming_the_cause(trainer: Trainer) -> Iterator[None]:
    """Turn a setting that Lightning or one of its callbacks refuses on the way into one line."""
    try:
        yield
    except InputError:
        raise
    except torch.OutOfMemoryError:
        raise InputError(
            "a batch does not fit the device's memory; halve --data.batch_size, double "
            "--trainer.accumulate_grad_batches, and resume any last.ckpt"
        ) from None
    except Exception as error:
        callers = [frame.f_locals.get("self") for frame, _ in traceback.walk_tb(error.__traceback__)]
        callbacks = [type(x) for x in callers if isinstance(x, Callback) and not is_ours(type(x))]
        if callbacks:
            epochs = " A run is one epoch, unless trainer.limit_train_batches and trainer.max_epochs cut it up."
            advice = epochs if trainer.max_epochs == -1 else ""
            raise InputError(
                f"the callback {callbacks[0].__name__} failed: {str(error).rstrip('.')}.{advice}"
            ) from error
        if isinstance(error, MisconfigurationException):
            raise InputError(f"trainer: {error}") from error
        raise


def _listed(items: Any) -> list[Any]:
    return items if isinstance(items, list) else [items] * (items is not None)
