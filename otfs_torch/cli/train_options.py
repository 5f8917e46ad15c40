"""`train.py`'s flags."""

import argparse
import dataclasses

from otfs_torch.cli import shell
from otfs_torch.inputs.errors import InputError
from otfs_torch.training.data import TrainingData
from otfs_torch.training.recipe import Training
from otfs_torch.training.recipe_sources import resolve_config
from otfs_torch.training.trainer import trainer_parser

_REPEATING = ("config", "set", "metrics")


def parse(arguments: list[str]) -> tuple[Training, bool]:
    """The run that the arguments describe, and whether it is only to be printed."""
    flags, trainer_flags = _flag_parser().parse_known_args(arguments)
    given = {key: value for key, value in vars(flags).items() if value is not None}
    if topic := given.pop("help", None):
        (trainer_parser() if topic == "trainer" else _flag_parser()).print_help()
        raise SystemExit(0)
    print_only = bool(given.pop("print_config", False))
    given |= _dotted_flags(trainer_flags)
    entries = {key: typed if key in _REPEATING else shell.last_of(f"--{key}", typed) for key, typed in given.items()}
    if "metrics" in entries:
        entries["metrics"] = ",".join(entries["metrics"])
    return resolve_config(entries), print_only


def _flag_parser() -> argparse.ArgumentParser:
    parser = shell.Parser(
        description="Train an estimator, a detector or a pilot. Defaults come from configs/train/METHOD.yaml.",
        epilog="--options.NAME VALUE sets an argument of the estimator's constructor, such as --options.layers 3. "
        "--trainer.NAME VALUE sets one of Lightning's Trainer, such as --trainer.max_steps 300; "
        "--help trainer lists them.",
        usage="train.py [--method NAME] [--scenario NAME] [--out DIR] [options]",
        add_help=False,
        allow_abbrev=False,
    )
    parser.add_argument(
        "-h", "--help", nargs="?", const="train", metavar="trainer", help="show this, or Lightning's options"
    )
    parser.add_argument("-c", "--config", action="append", metavar="FILE", help="YAML with these options as keys")
    parser.add_argument("--print_config", nargs="?", const=True, metavar="", help="print the full config, and stop")
    parser.add_argument("--device", action="append", help="auto, cpu or cuda: short for --trainer.accelerator")
    parser.add_argument("--devices", action="append", metavar="N", help="short for --trainer.devices")
    for prefix, kind in (("", Training), ("data.", TrainingData)):
        for field in dataclasses.fields(kind):
            if about := field.metadata["about"]:
                parser.add_argument(f"--{prefix}{field.name}", action="append", metavar="X", help=about)
    return parser


def _dotted_flags(arguments: list[str]) -> dict[str, list[str]]:
    """`--trainer.max_steps 5` and `--options.layers=3`, whose names the flag parser does not list."""
    flags: dict[str, list[str]] = {}
    rest = iter(arguments)
    for argument in rest:
        key, equals, value = argument.removeprefix("--").partition("=")
        if not argument.startswith("--"):
            raise InputError(f"unexpected '{argument}'; train.py takes options only, and no subcommand")
        flags.setdefault(key, []).append(value if equals else next(rest, ""))
    return flags
