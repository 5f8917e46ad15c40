"""`train.py`, installed as `otfs-train`."""

import dataclasses
from collections.abc import Sequence

from otfs_torch.cli import shell
from otfs_torch.cli.train_options import parse
from otfs_torch.inputs.yaml_file import to_yaml
from otfs_torch.link.methods import build_estimator
from otfs_torch.training.fit import fit


def main(arguments: Sequence[str] | None = None) -> None:
    """Train an estimator, as the command line says."""
    shell.run(_train, arguments)


def _train(arguments: list[str]) -> None:
    run, print_only = parse(arguments)
    if print_only:
        options = build_estimator(run.method, run.options or {}, run.seed)[1]
        print(to_yaml(dataclasses.replace(run, options=options).to_mapping()), end="")
    else:
        fit(run)
