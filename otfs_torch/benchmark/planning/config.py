"""`config.yaml`: the config that runs the same experiment again from anywhere."""

import platform
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import Any

import torch

from otfs_torch.benchmark.planning.compared_methods import Entrant
from otfs_torch.benchmark.planning.options import FORMAT, Experiment
from otfs_torch.channel.scenario_file import load_scenario, scenario_entries
from otfs_torch.inputs.errors import InputError
from otfs_torch.inputs.files import write_text
from otfs_torch.inputs.values import as_plain
from otfs_torch.inputs.yaml_file import read_yaml, to_yaml
from otfs_torch.runtime.plugins import absolute

CONFIG = "config.yaml"


def repeating_config(experiment: Experiment, entrants: Sequence[Entrant]) -> dict[str, Any]:
    """With the versions that ran it. What was given as a Python object is named, but cannot be repeated."""
    named = [entrant for entrant in entrants if entrant.method.spec and not entrant.checkpoint and not entrant.implied]
    twins = [entrant.label for entrant in entrants if entrant.implied and entrant.method.spec]
    trained = [entrant for entrant in entrants if entrant.checkpoint and entrant.method.spec and not entrant.implied]
    recorded: dict[str, Any] = {"format": FORMAT, "versions": _versions()}
    if objects := [entrant.label for entrant in entrants if not entrant.method.spec]:
        recorded["python_objects"] = objects
    again = replace(
        experiment,
        scenario=tuple(_scenario(source, experiment) for source in experiment.scenario),
        methods=(*(entrant.method.spec for entrant in named), *twins) or None,
        ckpt=tuple(dict.fromkeys(entrant.entry for entrant in trained)),
        metrics={name: absolute(x) for name, x in (experiment.metrics or {}).items() if isinstance(x, str)} or None,
        detector=absolute(experiment.detector) if isinstance(experiment.detector, str) else None,
        export=None,
        devices=None,
        out=None,
        recorded=recorded,
    )
    files = {key: getattr(experiment, key) for key in Experiment.traits("names_file")}
    found = {key: Path(file).expanduser().resolve() for key, file in files.items() if file}
    return as_plain(again.to_mapping() | {key: str(path) for key, path in found.items() if path.exists()})


def write_config(folder: Path, config: dict[str, Any]) -> None:
    """Write it, with the methods, scenarios and points of the config that is there as well."""
    with suppress(InputError):  # none yet, or one that cannot be read any more
        earlier = Experiment.from_mapping(read_yaml(folder / CONFIG)).to_mapping()
        config = config | {
            key: _union(earlier[key], config.get(key, []))
            for key in Experiment.traits("grows")
            if _grows(key, earlier, config)
        }
        names = [scenario.get("name") for scenario in config["scenario"]]
        older = [entry for entry in earlier["scenario"] if isinstance(entry, dict) and entry.get("name") not in names]
        config["scenario"] = older + config["scenario"]
        if metrics := earlier.get("metrics", {}) | config.get("metrics", {}):
            config["metrics"] = metrics
        for key in earlier.get("set", {}).keys() & config.get("set", {}).keys():
            config["set"][key] = _union(earlier["set"][key], config["set"][key])
    write_text(folder / CONFIG, to_yaml(config))


def _grows(key: str, earlier: dict[str, Any], config: dict[str, Any]) -> bool:
    return key in earlier and (key in config or key == "methods")


def _union(old: list[Any], new: list[Any]) -> list[Any]:
    """In the table's order: the new one if it holds all, and else the old one first."""
    both = {str(entry): entry for entry in (*old, *new)}
    return new if len(both) == len(new) else list(both.values())


def _scenario(source: Any, experiment: Experiment) -> dict[str, Any]:
    # Under --set the keys stay as they were written, since what they leave out may follow from what is set.
    return scenario_entries(source) if experiment.set else load_scenario(source).to_mapping()


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for name in ("otfs-torch", "torch", "lightning", "numpy", "sionna-no-rt"):
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions | {"torch": str(torch.__version__)}  # its metadata may leave out the CUDA build
