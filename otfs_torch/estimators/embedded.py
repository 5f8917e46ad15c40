"""The embedded pilot of Raviteja, Phan and Hong (2019): one pilot in a guard without data."""

from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.channel.scenario import Scenario
from otfs_torch.estimators.base import pdr_for_streams
from otfs_torch.estimators.multi_pilot import THRESHOLD_DEVIATIONS
from otfs_torch.estimators.multi_pilot_tuned import significant_taps
from otfs_torch.estimators.omp import Omp
from otfs_torch.estimators.per_beam.ambiguity import acquire
from otfs_torch.estimators.per_beam.cancelling import CancellingEstimator
from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError
from otfs_torch.phy.grid import Grid
from otfs_torch.receivers.observation import Observation


class Embedded(CancellingEstimator):
    """Fits fractional paths to the pilot, or with `fractional=False` keeps the whole-bin taps above 3σ.

    It fits one path a beam where each has its own. Where they crowd, it takes peak after peak as `omp` does,
    down to the source's threshold of 3σ. Fractional shifts smear data into the guard, and the passes after
    the first cancel it. The source's own receiver is `fractional=False, passes=1`.

    Args:
        guard: "reduced" spans twice the window's Dopplers, as the source has it for whole ones. "full" spans all
            Doppler bins, as the source has it for fractional ones.
    """

    pilot = "guarded"
    pdr_db = -12.5
    uses_prior = handles_streams = True

    def __init__(self, fractional: bool = True, passes: int = 3, guard: str = "reduced") -> None:
        super().__init__(passes)
        if values.choice("reduced", "full")(guard) == "full":
            self.pilot = "full_guard"
        self.fractional = fractional
        self.whole_taps = self.has_floor = not fractional

    def pdr_for_grid(self, pdr_db: float, grid: Grid) -> float:
        return pdr_for_streams(pdr_db, grid)

    def refuse_unfit(self, grid: Grid) -> None:
        if grid.streams > 1 and not self._may_pursue:
            raise InputError("its fit of each beam handles one stream; use embedded as it is, or ls")
        super().refuse_unfit(grid)

    def side_information(self, scenario: Scenario) -> str:
        if self.fractional and not (scenario.crowded or scenario.grid.pulsed):
            return self.told or "the number of paths, since it fits exactly one in each beam"
        return self.told

    @property
    def _may_pursue(self) -> bool:
        return self.fractional and type(self).fit is Embedded.fit  # a subclass keeps its `fit`

    def forward(self, observation: Observation) -> Paths:
        several = observation.crowded or observation.grid.pulsed  # one path a beam is fitted as if it were unitary
        if several and self._may_pursue:
            return Omp(passes=self.passes, threshold=THRESHOLD_DEVIATIONS)(observation)
        return super().forward(observation)

    def fit(self, observation: Observation, beams: Tensor, noise: Tensor, interference: Tensor) -> Paths:
        if not self.fractional:
            return significant_taps(observation, beams, noise)
        fit, _ = acquire(observation.grid, beams, observation.transmitter.pilot_spectrum, polish=2)
        return observation.paths(*fit)
