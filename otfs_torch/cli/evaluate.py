"""`eval.py`, installed as `otfs-eval`: its options."""

import argparse
from collections.abc import Sequence
from typing import Any

from otfs_torch.benchmark.api import run_experiment, with_config
from otfs_torch.benchmark.planning.options import Experiment, flag
from otfs_torch.cli import shell
from otfs_torch.inputs.errors import InputError, unknown
from otfs_torch.link.catalogue.presets import METHODS, SENSORS

_OPTIONS = Experiment.traits("about")


def main(arguments: Sequence[str] | None = None) -> None:
    """Compare methods, as the command line says."""
    shell.run(_evaluate, arguments)


def parse(arguments: list[str]) -> Experiment:
    """The experiment of the config, if any, with the flags on top."""
    flags, rest = _parser().parse_known_args(arguments)
    if rest and rest[0].startswith("-"):
        raise unknown("option", rest[0].partition("=")[0], ["--config", *map(flag, _OPTIONS)])
    if rest:
        raise InputError(f"unexpected '{rest[0]}'; join an option's values with commas, and no spaces")
    given: dict[str, Any] = {key: typed for key, typed in vars(flags).items() if typed}
    configs = given.pop("config", None)
    for key, typed in given.items():
        if key in Experiment.traits("joins"):
            given[key] = ",".join(typed)
        elif key not in Experiment.traits("repeats"):
            given[key] = shell.last_of(flag(key), typed)
    return with_config(given, configs)


def _evaluate(arguments: list[str]) -> None:
    experiment = parse(arguments)
    if (results := run_experiment(experiment, as_command=True)) is None:
        return
    print(results, flush=True)
    if experiment.export:
        print(f"\nThe frames are in {experiment.export}.")
    if where := results.where():
        print(f"\n{where}")


def _parser() -> argparse.ArgumentParser:
    parser = shell.Parser(
        description="Compare OTFS receivers on the same bits, channels and noise.",
        epilog=f"Methods: {', '.join(METHODS)}, and perfect_csi@METHOD. With --sense: {', '.join(SENSORS)}.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "--config",
        action="append",
        metavar="FILE",
        help="YAML with these options as keys; may repeat, and later ones and flags win",
    )
    when_bare = Experiment.traits("bare")
    for key, about in _OPTIONS.items():
        value, _, text = about.partition(": ")
        bare: dict[str, Any] = {"nargs": "?", "const": when_bare[key]} if key in when_bare else {}
        parser.add_argument(
            flag(key), dest=key, action="append", metavar=value.replace("[LABEL=]", "LABEL="), help=text, **bare
        )
        if "_" in key:
            parser.add_argument(f"--{key}", action="append", help=argparse.SUPPRESS)
    return parser
