"""`:compensate=learned`: a small network as the hardware's step."""

import torch
from torch import Tensor, nn

from otfs_torch.inputs import values
from otfs_torch.phy.maths import TINY, power
from otfs_torch.receivers.compensation import Belief, Compensator, signal_level
from otfs_torch.receivers.observation import Observation

_FEATURES = 8
_LEVELS = -2.0, 12.0  # of the logarithm of the variance over σ²


class LearnedStep(Compensator):
    """Convolutions along each antenna's samples. They see what was heard and the belief, and no phase but theirs.

    It is told nothing of the hardware, and untrained it changes nothing. It scales each sample, moves it along the
    residual, and sets its variance.

    Args:
        width: the channels of each convolution.
    """

    def __init__(self, width: int = 24) -> None:
        super().__init__()
        width = values.whole(1, 1024)(width)
        self.receiver = _network(_FEATURES, width, 7, 3)

    @property
    def shown_as(self) -> str:
        return "learned"

    def forward(self, observation: Observation, belief: Belief | None) -> tuple[Tensor, Tensor]:
        unit, noise = observation.unit, observation.noise_var[:, None, None, None]
        heard, level = observation.samples, signal_level(observation)
        mean, variance = (torch.zeros_like(heard), level) if belief is None else (belief.mean, belief.variance)
        residual, scatter = heard - mean, variance + noise + TINY
        along = (residual * heard.conj()).real * (power(heard) * unit + TINY).rsqrt()
        sizes = ((power(x) / unit + 1e-8).sqrt() for x in (residual, heard, mean))
        levels = ((x / unit + 1e-8).log() / 3 for x in (variance, noise, level))
        planes = torch.broadcast_tensors((power(residual) / scatter).log1p(), along, *sizes, *levels)
        outputs = self.receiver(torch.stack(planes, 2).flatten(0, 1).flatten(2))
        gain, pull, raised = (x.view_as(along) for x in outputs.unbind(1))
        return heard * (1 + gain / 4) + residual * (pull / 4), noise * (3 * raised).clamp(*_LEVELS).exp()


def _network(inputs: int, width: int, reach: int, outputs: int) -> nn.Sequential:
    """Its outputs start at zero."""
    sizes = (inputs, width, 1), (width, width, reach), (width, width, reach), (width, width, 1)
    layers = [part for size in sizes for part in (nn.Conv1d(*size, padding="same"), nn.SiLU())]
    last = nn.Conv1d(width, outputs, 1)
    for parameter in last.parameters():
        nn.init.zeros_(parameter)
    return nn.Sequential(*layers, last)
