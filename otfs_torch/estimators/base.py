"""What an estimator is."""

import math

from otfs_torch.channel.paths import Paths
from otfs_torch.phy.grid import Grid
from otfs_torch.receivers.observation import Observation
from otfs_torch.receivers.receiver import FirstStage


class Estimator(FirstStage):
    """Subclass this, and write `forward`. Read the grid and the pilot from the observation.

    With a detector it makes a receiver. Its attributes are those of `FirstStage`.
    """

    def forward(self, observation: Observation) -> Paths:
        """Each frame's channel Ĥ, as delays and Dopplers `[frames, paths]` in bins, with a weight for each antenna."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(observation)")


def pdr_for_streams(pdr_db: float, grid: Grid) -> float:
    """The errors of all streams' estimates add up, so the best PDR of a pilot apart from the data grows with √S."""
    return pdr_db + round(10 * math.log10(grid.streams)) / 2
