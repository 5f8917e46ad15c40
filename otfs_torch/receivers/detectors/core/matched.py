"""The matched filter that every detector starts from."""

from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.phy.maths import TINY
from otfs_torch.phy.zak import to_samples, to_spectrum
from otfs_torch.receivers.observation import Observation


class MatchedFilter:
    """Hᴴ(y − H·s), on the beams where the paths were made along them, and else on the antennas."""

    def __init__(self, observation: Observation, paths: Paths) -> None:
        self._paths = paths
        gains = observation.beam_gains(paths) if paths.grid.streams == 1 else None
        self.path_per_beam = gains is not None and gains.ndim == 2
        if gains is None:
            self._signals, self._forward, self._back = (observation.samples, paths.weights.mT, paths.weights.conj())
        else:
            mixing = gains.diag_embed() if self.path_per_beam else gains.mT
            self._signals = observation.beams
            self._forward, self._back = observation.leakage @ mixing, gains.conj() * observation.antennas

    def __call__(self, explained: Tensor | None = None) -> Tensor:
        """`[frames, slots, subcarriers]`, for the frame s = `explained` of the same shape, or for none."""
        signals, paths = self._signals, self._paths
        if paths.grid.streams > 1:
            return to_spectrum(paths.adjoint(signals if explained is None else signals - paths(to_samples(explained))))
        if explained is not None:
            signals = self._paths.spread(explained, -self._forward, onto=signals.clone())
        return self._paths.gather(signals, self._back)


def symbol_variance(noise_var: Tensor, gain: Tensor) -> Tensor:
    """Noise over signal gain, kept where neither a silent frame nor a noiseless one divides by zero."""
    return 1 / (1e-6 + gain / (noise_var + 1e-9 * gain + TINY))
