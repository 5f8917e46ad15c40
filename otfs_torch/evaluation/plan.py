"""From an experiment to its points, with everything checked before a frame is counted."""

import hashlib
import itertools
import platform
from contextlib import suppress
from dataclasses import dataclass, replace
from importlib import metadata
from pathlib import Path
from typing import Any

from otfs_torch.channel.scenario import Scenario
from otfs_torch.channel.scenario_file import load_scenario
from otfs_torch.evaluation.entrants import Entrant, gather_entrants
from otfs_torch.evaluation.experiment import FORMAT, Experiment
from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.link.link import Link

MAX_POINTS = 20_000
_DEFAULT_SNR = values.decibel_sweep("-15:2.5:5")
_BASELINES = ("cross_mf", "multi_pilot", "perfect_csi", "no_pilot")
_EXPORTED_FRAMES = 256
_SHAPES_THE_ROWS = (
    *("snr", "pdr", "qam", "frames", "tolerance", "max_frames"),
    *("detector", "code_rate", "target_ber", "seed", "device"),
)


@dataclass(frozen=True)
class Point:
    """One row of the results."""

    entrant: Entrant
    link: Link
    snr_db: float

    @property
    def key(self) -> str:
        """Its name in a saved run."""
        sender = self.link.transmitter
        return repr((self.link.scenario.name, self.entrant.label, sender.qam.order, sender.pdr_db, self.snr_db))


class Plan:
    """An experiment with its defaults filled in, and its `points` in the table's order."""

    def __init__(self, experiment: Experiment) -> None:
        default = _BASELINES if experiment.ckpt else ("unfolded", *_BASELINES)
        self.experiment = experiment = replace(
            experiment,
            snr=experiment.snr or _DEFAULT_SNR,
            qam=experiment.qam or (4,),
            frames=experiment.frames or (_EXPORTED_FRAMES if experiment.export else None),
        )
        self.scenarios = load_scenarios(experiment)
        self.entrants = gather_entrants(experiment.methods or default, experiment.ckpt)
        snrs, pdrs, orders = experiment.snr or (), experiment.pdr or (None,), experiment.qam or ()
        count = len(self.scenarios) * len(self.entrants) * len(orders) * len(pdrs) * len(snrs)
        if count > MAX_POINTS:
            raise InputError(f"{count:,} points pass the limit of {MAX_POINTS:,}; split the experiment")
        if experiment.export and count > 1:
            raise InputError(
                f"--export writes one method at one point, and this experiment has {count}; "
                "give one value each to --methods, --snr, --pdr and --qam"
            )
        points: dict[str, Point] = {}
        for scenario, qam, entrant, pdr_db in itertools.product(self.scenarios, orders, self.entrants, pdrs):
            link = entrant.link(
                scenario, qam=qam, pdr_db=pdr_db, detector=experiment.detector, code_rate=experiment.code_rate
            )
            for point in (Point(entrant, link, snr_db) for snr_db in snrs):
                points.setdefault(point.key, point)  # without a pilot, every PDR is the same point
        self.points = list(points.values())

    def identity(self) -> dict[str, Any]:
        """All that the rows depend on. Another run may continue this one only if it agrees."""
        settings = self.experiment.to_mapping()
        links = {point.entrant: point.link for point in self.points}
        return {key: settings.get(key) for key in _SHAPES_THE_ROWS} | {
            "scenario": {scenario.name: _by_content(scenario) for scenario in self.scenarios},
            "methods": {entrant.label: entrant.fingerprint(link) for entrant, link in links.items()},
        }


def load_scenarios(experiment: Experiment) -> list[Scenario]:
    """The experiment's scenarios, each with a name of its own."""
    scenarios = []
    for source in experiment.scenario:
        with inside("scenario"):
            scenario = load_scenario(source)
        scenarios.append(replace(scenario, doa=experiment.doa) if experiment.doa else scenario)
    names = [scenario.name for scenario in scenarios]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"two scenarios are named '{name}'; give each its own 'name'")
    return scenarios


def repeating_config(experiment: Experiment, entrants: list[Entrant], scenarios: list[Scenario]) -> dict[str, Any]:
    """The config that runs the same experiment again from anywhere, with the versions that ran it."""
    files = {key: getattr(experiment, key) for key in ("published", "capture")}
    again = replace(
        experiment,
        scenario=tuple(scenario.to_mapping() for scenario in scenarios),
        methods=tuple(entrant.spec for entrant in entrants if not entrant.checkpoint),
        ckpt=tuple(f"{entrant.label}={entrant.checkpoint}" for entrant in entrants if entrant.checkpoint),
        export=None,
        devices=None,
        out=None,
        recorded={"format": FORMAT, "versions": _versions()},
    )
    return again.to_mapping() | {key: str(Path(file).expanduser().resolve()) for key, file in files.items() if file}


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for name in ("otfs-torch", "torch", "lightning", "numpy", "sionna-no-rt"):
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def _by_content(scenario: Scenario) -> dict[str, Any]:
    mapping = scenario.to_mapping()
    if "path" in mapping["channel"]:
        mapping["channel"]["path"] = hashlib.sha256(Path(mapping["channel"]["path"]).read_bytes()).hexdigest()[:16]
    return mapping
