"""Differentiable OTFS links, learned receivers and a fair benchmark."""

import sys

from otfs_torch.api import evaluate
from otfs_torch.captures.decoding import decode
from otfs_torch.channel.models import Channel
from otfs_torch.channel.paths import Paths
from otfs_torch.channel.scenario import Scenario
from otfs_torch.channel.scenario_file import load_scenario
from otfs_torch.detectors import Detector
from otfs_torch.estimators.base import Estimator
from otfs_torch.evaluation.results import Results
from otfs_torch.frontend.observation import Observation
from otfs_torch.inputs.errors import InputError
from otfs_torch.link.assumptions import AssumptionWarning
from otfs_torch.link.link import Link
from otfs_torch.methods.loading import load_method
from otfs_torch.methods.naming import Method
from otfs_torch.methods.weights import save_checkpoint
from otfs_torch.metrics.scores import ber, nmse
from otfs_torch.moved import MovedModules
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.pilots import Pilot
from otfs_torch.phy.waveforms import Waveform
from otfs_torch.phy.zak import inverse_zak, zak
from otfs_torch.training.entry import train

sys.meta_path.append(MovedModules())

__all__ = [
    "AssumptionWarning",
    "Channel",
    "Detector",
    "Estimator",
    "Grid",
    "InputError",
    "Link",
    "Method",
    "Observation",
    "Paths",
    "Pilot",
    "Results",
    "Scenario",
    "Waveform",
    "ber",
    "decode",
    "evaluate",
    "inverse_zak",
    "load_method",
    "load_scenario",
    "nmse",
    "save_checkpoint",
    "train",
    "zak",
]
