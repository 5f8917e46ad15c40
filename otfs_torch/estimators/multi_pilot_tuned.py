"""The superimposed-pilot baselines, as strong as their sources allow."""

from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.estimators.multi_pilot import THRESHOLD_DEVIATIONS, tap_gains, tap_paths
from otfs_torch.estimators.per_beam.cancelling import CancellingEstimator
from otfs_torch.phy.maths import power
from otfs_torch.receivers.observation import Observation


def significant_taps(observation: Observation, beams: Tensor, disturbance: Tensor) -> Paths:
    """The whole-bin taps that stand 3σ above a beam's `disturbance` power `[frames, beams]`.

    A beam's strongest tap always stays: its angle already says that a path is there. Where paths crowd,
    beams have no such angles, and only the frame's strongest does.
    """
    gains = tap_gains(observation, beams)
    strength = power(gains)
    threshold = THRESHOLD_DEVIATIONS**2 * disturbance / observation.transmitter.pilot_energy
    strongest = strength.amax((1, 2)).unsqueeze(1) if observation.crowded else strength.amax(-1)
    return tap_paths(observation, gains * (strength >= threshold.minimum(strongest).unsqueeze(-1)))


class MultiPilotTuned(CancellingEstimator):
    """Kanazawa et al. (arXiv 2501.15935): a coherent sum over the lattice, and passes that cancel the data."""

    pilot = "lattice"
    pdr_db = -7.5
    whole_taps = has_floor = True

    def __init__(self, passes: int = 4) -> None:
        super().__init__(passes)

    def fit(self, observation: Observation, beams: Tensor, noise: Tensor, interference: Tensor) -> Paths:
        return significant_taps(observation, beams, noise + interference)


class SinglePilot(MultiPilotTuned):
    """Yuan et al. (2021): the same receiver with one pilot."""

    pilot = "single"
    pdr_db = -5.0
