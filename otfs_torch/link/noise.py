"""Estimating the noise level where no direction of the array shows the noise alone."""

from torch import Tensor

from otfs_torch.channel.scenario import Scenario
from otfs_torch.estimators.bayesian.safe_start import noise_under_data
from otfs_torch.estimators.sbl import Sbl
from otfs_torch.phy.transmitter import Transmitter
from otfs_torch.receivers.observation import NoiseEstimator, Observation


def noise_estimator_for(scenario: Scenario, transmitter: Transmitter) -> NoiseEstimator | None:
    """`None` where the array's own estimate serves, or where there is no pilot to do better with."""
    return _from_residual if scenario.hides_noise and transmitter.pilot_energy else None


def _from_residual(observation: Observation) -> Tensor:
    guarded = observation.transmitter.guarded
    return Sbl(passes=5).noise_level(observation) if guarded else noise_under_data(observation)
