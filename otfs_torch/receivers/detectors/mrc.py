"""Maximum-ratio combining, plain and with the leakage between paths cancelled."""

from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.inputs import values
from otfs_torch.phy.maths import power, ratio, total_power
from otfs_torch.receivers.detectors.core.interface import Detection, Detector
from otfs_torch.receivers.detectors.core.matched import MatchedFilter, symbol_variance
from otfs_torch.receivers.observation import Observation

CANCELLING_ROUNDS = 2


def mrc(observation: Observation, paths: Paths) -> Detection:
    """The paper's detector: undo each path on its beam, combine, and subtract the pilot."""
    return _combine(observation, paths, rounds=0)


def mrc_ic(observation: Observation, paths: Paths) -> Detection:
    """MRC, less what each path leaks into the others, rebuilt from soft symbols."""
    return _combine(observation, paths, CANCELLING_ROUNDS)


class Mrc(Detector):
    """x̂ = Hᴴ·y/Σ_p‖w_p‖², less the pilot: the detector of Marchese and Savazzi (arXiv 2602.21801)."""

    one_path_a_beam, uses_prior = True, False

    def forward(self, observation: Observation, paths: Paths) -> Detection:
        return mrc(observation, paths)


class MrcIc(Detector):
    """x̂ = x̄ + Hᴴ(y − H·x̄)/‖h‖²: MRC with parallel interference cancellation, for the last round's soft symbols x̄.

    Args:
        rounds: of cancelling.
    """

    one_path_a_beam, uses_prior = True, False

    def __init__(self, rounds: int = CANCELLING_ROUNDS) -> None:
        super().__init__()
        self.rounds = values.whole(1, 1000)(rounds)

    def forward(self, observation: Observation, paths: Paths) -> Detection:
        return _combine(observation, paths, self.rounds)


def _combine(observation: Observation, paths: Paths, rounds: int) -> Detection:
    transmitter = observation.transmitter
    matched = MatchedFilter(observation, paths)
    # The paper divides by Σ|α|², which misses that paths in one beam add coherently.
    as_in_the_paper = matched.path_per_beam and not (rounds or observation.grid.pulsed)
    energy = total_power(paths.weights, 2) if as_in_the_paper else paths.energy
    scale = ratio(energy.new_ones(()), energy)[:, None, None]
    symbols = transmitter.symbols(matched() * scale)
    variance = symbol_variance(observation.noise_var, energy * transmitter.symbol_energy)
    if rounds:
        leakage, doubt = _leakage(paths.weights * scale.sqrt()), 1 / transmitter.symbol_energy
    for _ in range(rounds):
        soft, doubt = transmitter.qam.soften(symbols, variance + leakage * doubt)  # type: ignore[assignment]
        rebuilt = transmitter.spectrum(soft)
        symbols = transmitter.symbols(rebuilt.addcmul(matched(rebuilt), scale))
    return Detection(symbols, variance)


def _leakage(weights: Tensor) -> Tensor:
    """`[frames]`: the interference over the signal after MRC, for weights of total energy 1."""
    overlaps = power(weights @ weights.mH)
    return (overlaps.sum((1, 2)) - overlaps.diagonal(dim1=1, dim2=2).sum(1)).clamp(0, 1)
