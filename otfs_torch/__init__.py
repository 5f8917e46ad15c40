"""Differentiable OTFS links, learned receivers and a fair benchmark."""

from otfs_torch.benchmark.metrics import ber, nmse
from otfs_torch.channel.observation import Observation
from otfs_torch.channel.paths import Paths
from otfs_torch.channel.scenario import Scenario, load_scenario
from otfs_torch.estimators.base import Estimator
from otfs_torch.inputs.errors import InputError
from otfs_torch.link.link import Link
from otfs_torch.link.methods import load_method
