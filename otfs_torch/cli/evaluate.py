"""`eval.py`, installed as `otfs-eval`: its options."""

import argparse
import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from otfs_torch.api import run_experiment, with_config
from otfs_torch.cli import shell
from otfs_torch.experiment.options import LEVELS, NEWEST, Experiment
from otfs_torch.inputs.errors import InputError, unknown
from otfs_torch.methods.loading import METHODS

_OPTIONS = {field.name: field.metadata["about"] for field in dataclasses.fields(Experiment) if field.metadata["about"]}
_BARE = {"ckpt": NEWEST, "suite": "true", "adapt": "true"}


def main(arguments: Sequence[str] | None = None) -> None:
    """Compare methods, as the command line says."""
    shell.run(_evaluate, arguments)


def parse(arguments: list[str]) -> Experiment:
    """The experiment of the config, if any, with the flags on top."""
    flags, rest = _parser().parse_known_args(arguments)
    if rest and rest[0].startswith("-"):
        raise unknown("option", rest[0].partition("=")[0], ["--config", *map(_flag, _OPTIONS)])
    if rest:
        raise InputError(f"unexpected '{rest[0]}'; join an option's values with commas, and no spaces")
    given: dict[str, Any] = {}
    for key, typed in vars(flags).items():
        if typed and key in (
            "methods",
            "scenario",
            *LEVELS,
            "pdr",
            "pilot_snr",
            "qam",
            "code_rate",
            "from_runs",
            "tasks",
        ):
            given[key] = ",".join(typed)
        elif typed:
            given[key] = typed if key in ("ckpt", "set") else typed[-1]
    return with_config(given, given.pop("config", None))


def _evaluate(arguments: list[str]) -> None:
    experiment = parse(arguments)
    results = run_experiment(experiment, as_command=True)
    if results is None or not (results.folder or experiment.transmit):
        return
    print(results, flush=True)
    if (folder := results.folder) is None:
        return
    if experiment.capture:
        report = f" Open {folder / 'report.html'}; frames.csv has each frame." * bool(experiment.sent)
        print(f"\nEach method's paths, bits and LLRs are in {folder}.{report}")
        return
    if experiment.export:
        print(f"\nThe frames are in {experiment.export}.")
    logs = "runs" if folder.resolve().is_relative_to(Path("runs").resolve()) else folder
    print(
        f"\nOpen {folder / 'report.html'}, with results.csv and figures/ beside it, or run: tensorboard --logdir {logs}"
    )


def _flag(key: str) -> str:
    return "--from" if key == "from_runs" else "--" + key.replace("_", "-")


def _parser() -> argparse.ArgumentParser:
    parser = shell.Parser(
        description="Compare OTFS receivers on the same bits, channels and noise.",
        epilog=f"Methods: {', '.join(METHODS)}, and perfect_csi@METHOD.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "--config", action="append", metavar="FILE", help="YAML with these options as keys; flags override it"
    )
    for key, about in _OPTIONS.items():
        value, _, text = about.partition(": ")
        bare: dict[str, Any] = {"nargs": "?", "const": _BARE[key]} if key in _BARE else {}
        parser.add_argument(
            _flag(key), dest=key, action="append", metavar=value.replace("[LABEL=]", "LABEL="), help=text, **bare
        )
        if "_" in key:
            parser.add_argument(f"--{key}", action="append", help=argparse.SUPPRESS)
    return parser
