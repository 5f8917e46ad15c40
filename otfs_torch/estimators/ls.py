"""The textbook estimate: least squares on the whole taps of the search window."""

from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.estimators.base import Estimator, pdr_for_streams
from otfs_torch.estimators.sparse.dictionary import Dictionary, refuse_large_grid
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import identity, power, solve
from otfs_torch.receivers.observation import Observation

_RIDGE = 1e-5  # of the pilot's energy, for a pilot that cannot tell all taps apart


class Ls(Estimator):
    """ĥ = (ΦᴴΦ)⁻¹·Φᴴ·y at each antenna, where column i of Φ is the pilot through tap i.

    In a guard on whole taps, its NMSE is taps·σ²/Ep. It has no prior and cancels no data, and on a fractional channel
    it floors, since whole taps inside the window do not span it.
    """

    pilot = "guarded"
    pdr_db = -7.5
    detector = dense_detector = "ep"
    handles_streams = True

    def pdr_for_grid(self, pdr_db: float, grid: Grid) -> float:
        return pdr_for_streams(pdr_db, grid)

    def refuse_unfit(self, grid: Grid) -> None:
        super().refuse_unfit(grid)
        refuse_large_grid(grid)

    def forward(self, observation: Observation) -> Paths:
        dictionary = Dictionary(observation.transmitter, oversampling=1)
        weights, error = least_squares(dictionary, observation)
        paths = dictionary.paths(weights)
        paths.error = error * weights.shape[1]
        return paths


def least_squares(dictionary: Dictionary, observation: Observation) -> tuple[Tensor, Tensor]:
    """The atoms' weights `[frames, atoms, antennas]`, and `[frames]`: the mean power of each one's error."""
    transmitter, gram = observation.transmitter, dictionary.grams.sum(0)
    inverse = solve(gram + _RIDGE * transmitter.pilot_energy * identity(gram), identity(gram))
    matched = dictionary.correlate(transmitter.waveform.from_samples(observation.samples).flatten(2)).mT
    heard = (power(observation.samples).mean((1, 2, 3)) - observation.noise_var).clamp_min(0)
    leaked = dictionary.leakage @ dictionary.energies.mean(1) / transmitter.pilot_energy
    disturbance = observation.noise_var + heard * transmitter.symbol_energy * leaked
    return inverse @ matched, disturbance * inverse.diagonal().real.mean()
