"""The linear system that a detector solves."""

import torch
from torch import Tensor

from otfs_torch.channel.basis import WEAKEST_SHAPE, operator_of
from otfs_torch.channel.paths import Paths
from otfs_torch.phy.maths import TINY, total_power
from otfs_torch.phy.qam import QAM
from otfs_torch.receivers.observation import Observation

_ROUGH = 3e-2  # for 4-QAM on a large array, where no fade lifts what is left out


def precision_for(qam: QAM) -> float:
    """The weakest shape that an operator must keep. Up to 16-QAM, 54 dB will do."""
    return WEAKEST_SHAPE * (5 if not qam.is_dense else 1)


class LinearSystem:
    """y = H·x + noise, for the data x alone: the pilot is taken out, and x has the constellation's scale.

    Each frame is scaled to a power near 1, so that no constant depends on the samples' unit.

    Attributes:
        channel: the `Operator` H.
        noise: `[frames]`, at this scale.
        disturbance: `[frames, 1, 1, 1]`: that noise, and what the error of an estimated channel amounts to.
        scale: `[frames]`, the power that was divided out.
        received: `[frames, antennas, slots, samples]`: y.
        pilot: what was taken out of it.
    """

    def __init__(
        self, observation: Observation, paths: Paths, weakest: float = 0.0, guess: Tensor | None = None
    ) -> None:
        """`weakest` is the operator's precision, by default that of the QAM order.

        A `guess` of the data is taken out with the pilot, for a `CellEqualiser`.
        """
        self.grid, transmitter = observation.grid, observation.transmitter
        gain = total_power(paths.weights, 2) * transmitter.symbol_energy
        heard = total_power(observation.samples, 3) / self.grid.size
        noise_var = observation.noise_var if guess is None else observation.rough_noise_var
        self.scale = (heard + noise_var + 1e-6 * gain).detach() + TINY
        rough = guess is not None and not transmitter.qam.density
        weakest = weakest or (_ROUGH if rough else precision_for(transmitter.qam))
        self.channel = operator_of(paths, self.scale / transmitter.symbol_energy, weakest, reused=guess is None)
        self._error: Tensor | float = 0.0 if paths.error is None else paths.error / self.scale
        known = guess
        if transmitter.pilot_energy:
            pilot = transmitter.pilot_spectrum.view(1, -1, *self.grid.shape) * transmitter.symbol_energy**-0.5
            known = pilot if guess is None else pilot + guess
        self.pilot: Tensor | float = 0.0 if known is None else self.channel(known)
        self.hear(observation.samples, noise_var)

    def hear(self, samples: Tensor, noise_var: Tensor) -> None:
        """Take other samples of the same frames, in the observation's unit."""
        self.noise = (noise_var.flatten() / self.scale).clamp_min(10 * torch.finfo(self.scale.dtype).eps)
        self.disturbance = (self.noise + self._error)[:, None, None, None]
        self.received = samples * self.scale.rsqrt()[:, None, None, None] - self.pilot
