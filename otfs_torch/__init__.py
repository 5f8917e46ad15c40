"""Differentiable OTFS links, learned receivers and a fair benchmark."""

import sys

from otfs_torch.captures.decoding import decode
from otfs_torch.channel.paths import Paths
from otfs_torch.channel.scenario import Scenario
from otfs_torch.channel.scenario_file import load_scenario
from otfs_torch.estimators.base import Estimator
from otfs_torch.frontend.observation import Observation
from otfs_torch.inputs.errors import InputError
from otfs_torch.link.link import Link
from otfs_torch.link.methods import load_method
from otfs_torch.metrics.scores import ber, nmse
from otfs_torch.moved import MovedModules
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.pilots import Pilot
from otfs_torch.phy.zak import inverse_zak, zak

sys.meta_path.append(MovedModules())

__all__ = [
    "Estimator",
    "Grid",
    "InputError",
    "Link",
    "Observation",
    "Paths",
    "Pilot",
    "Scenario",
    "ber",
    "decode",
    "inverse_zak",
    "load_method",
    "load_scenario",
    "nmse",
    "zak",
]
