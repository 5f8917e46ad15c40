"""Differentiable OTFS links, learned receivers and a fair benchmark."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from otfs_torch.benchmark.api import evaluate
from otfs_torch.benchmark.evaluation.results import Results
from otfs_torch.benchmark.measures.scores import ber, nmse, path_errors
from otfs_torch.captures.decoding import decode
from otfs_torch.captures.echoes import sense
from otfs_torch.channel.models import Channel
from otfs_torch.channel.paths import Paths
from otfs_torch.channel.scenario import Scenario
from otfs_torch.channel.scenario_file import load_scenario
from otfs_torch.compat.moved import MovedModules, attribute_of
from otfs_torch.estimators.base import Estimator
from otfs_torch.estimators.cross_mf import integrated_profiles
from otfs_torch.estimators.profile_head import ProfileHead, Profiles
from otfs_torch.impairments.custom import Impairment
from otfs_torch.impairments.memory_polynomial import fit_amplifier
from otfs_torch.inputs.errors import InputError
from otfs_torch.link.assumptions import AssumptionWarning
from otfs_torch.link.batches import Frames
from otfs_torch.link.catalogue.loading import load_method
from otfs_torch.link.catalogue.naming import Method
from otfs_torch.link.catalogue.weights import save_checkpoint
from otfs_torch.link.link import Link
from otfs_torch.phy.constellation import Constellation
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.pilots import Pilot
from otfs_torch.phy.waveforms import Waveform
from otfs_torch.phy.zak import inverse_zak, zak
from otfs_torch.receivers.compensation import Compensator
from otfs_torch.receivers.detectors import Detector
from otfs_torch.receivers.observation import Observation
from otfs_torch.receivers.receiver import Receiver
from otfs_torch.sensing.sensor import Sensor
from otfs_torch.sensing.targets import Targets
from otfs_torch.training.entry import train

if TYPE_CHECKING:
    from otfs_torch.training.link_data import LinkData
    from otfs_torch.training.module import LinkModule

_NEED_LIGHTNING = {"LinkData": "link_data", "LinkModule": "module"}  # it takes seconds to load, so it waits until asked

sys.meta_path.append(MovedModules())

__all__ = [
    "AssumptionWarning",
    "Channel",
    "Compensator",
    "Constellation",
    "Detector",
    "Estimator",
    "Frames",
    "Grid",
    "Impairment",
    "InputError",
    "Link",
    "LinkData",
    "LinkModule",
    "Method",
    "Observation",
    "Paths",
    "Pilot",
    "ProfileHead",
    "Profiles",
    "Receiver",
    "Results",
    "Scenario",
    "Sensor",
    "Targets",
    "Waveform",
    "ber",
    "decode",
    "evaluate",
    "fit_amplifier",
    "integrated_profiles",
    "inverse_zak",
    "load_method",
    "load_scenario",
    "nmse",
    "path_errors",
    "save_checkpoint",
    "sense",
    "train",
    "zak",
]


def __getattr__(name: str) -> Any:
    if name in _NEED_LIGHTNING:
        return getattr(importlib.import_module(f"{__name__}.training.{_NEED_LIGHTNING[name]}"), name)
    return attribute_of(__name__, name)
