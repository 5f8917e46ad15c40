"""Choosing a link's detector, and building it from its name."""

from collections.abc import Mapping
from typing import Any

from otfs_torch.channel.scenario import Scenario
from otfs_torch.detectors import DETECTORS, Detector
from otfs_torch.detectors.genie import Genie
from otfs_torch.estimators.base import Estimator
from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.inputs.plugins import construct, import_class

PATH_BY_PATH = ("mrc", "mrc_ic")


def parse_detector(value: Any) -> str:
    """A built-in detector's name in its one spelling, or a user's `FILE.py:Class` as it is."""
    spec = values.text(value).strip()
    if spec.lower().endswith(".py"):
        raise InputError(f"'{spec}' names no class; write {spec}:ClassName")
    return spec if ":" in spec else values.choice(*DETECTORS)(spec)


def default_detector(sender: Estimator, scenario: Scenario, reference: bool) -> str:
    """The detector of `sender`'s class if it sets one; else `ep` where paths may share a beam, and else `mrc_ic`."""
    usual = "ep" if scenario.shares_beams else "mrc_ic"
    ancestry = type(sender).__mro__
    if not any(
        {"detector", "dense_detector"} & vars(x).keys() for x in (sender, *ancestry[: ancestry.index(Estimator)])
    ):
        return usual
    own = parse_detector(sender.dense_detector if scenario.channel.dense else sender.detector)
    return usual if reference and own in PATH_BY_PATH else own


def build_detector(spec: str, options: Mapping[str, Any] | None = None, seed: int = 0) -> Detector:
    """The detector that `spec` names, with `options` for its constructor."""
    name = parse_detector(spec)
    kind = DETECTORS.get(name) or import_class(name, Detector)
    with inside(name):
        return construct(kind, options or {}, seed)[0]


def detector_name(detector: Detector) -> str:
    """What the results call it: its built-in name, or else its class's."""
    names = {kind: name for name, kind in DETECTORS.items()} | {Genie: "genie"}
    return names.get(type(detector), type(detector).__name__)
