"""The loop that the fair baselines share: estimate from the pilot, detect, cancel the data, repeat."""

from collections.abc import Callable

from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.estimators.base import Estimator
from otfs_torch.estimators.per_beam.ambiguity import separate_beams
from otfs_torch.inputs import values
from otfs_torch.phy.maths import total_power
from otfs_torch.receivers.detectors.ep import Ep
from otfs_torch.receivers.detectors.mrc import mrc_ic
from otfs_torch.receivers.observation import Observation


class CancellingEstimator(Estimator):
    """Subclasses fit the pilot in zero-forced beams. The data is only ever cancelled, never used as a pilot.

    Attributes:
        whole_taps: `fit` takes any number of paths a beam. Where paths crowd, it then gets the DFT beams.
    """

    whole_taps = False

    def __init__(self, passes: int) -> None:
        super().__init__()
        self.passes = values.whole(1, 100)(passes)

    def fit(self, observation: Observation, beams: Tensor, noise: Tensor, interference: Tensor) -> Paths:
        """Paths from `beams`, which hold `noise` and the data's `interference`, both `[frames, beams]`."""
        raise NotImplementedError

    def forward(self, observation: Observation) -> Paths:
        grid, transmitter = observation.grid, observation.transmitter
        detect: Callable[[Observation, Paths], tuple[Tensor, Tensor]] = mrc_ic
        if observation.crowded and self.whole_taps:
            observation, detect = observation.on_dft_beams(), Ep(rounds=5)
        beams, noise = separate_beams(observation)
        signal = (total_power(beams, 2) / grid.size - noise).clamp_min(0)
        paths = self.fit(observation, beams, noise, signal * transmitter.symbol_energy)
        for _ in range(self.passes - 1):
            symbols, variance = detect(observation, paths)
            variance = transmitter.qam.fit_variance(symbols, variance, rounds=2)
            soft, _ = (transmitter.qam.soften if variance.ndim == 1 else transmitter.qam.posterior)(symbols, variance)
            gains = observation.beam_gains(paths)
            assert gains is not None
            mixing = gains.diag_embed() if gains.ndim == 2 else gains.mT
            cleaned = beams - paths.spread(transmitter.spectrum(soft) - transmitter.pilot_spectrum, mixing)
            left = total_power(cleaned - paths.spread(transmitter.pilot_spectrum.unsqueeze(0), mixing), 2)
            paths = self.fit(observation, cleaned, noise, (left / grid.size - noise).clamp_min(0))
        return paths
