"""`:compensate=learned`: two small networks as the hardware's step."""

import torch
from torch import Tensor, nn

from otfs_torch.impairments.remedy import beside
from otfs_torch.inputs import values
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.hardware import in_band, oversample
from otfs_torch.phy.maths import TINY, pooled, power
from otfs_torch.receivers.compensation import Belief, Compensator, signal_level
from otfs_torch.receivers.observation import Observation

_SENDER_FEATURES, _RECEIVER_FEATURES = 3, 10
_OVERSAMPLING = 2  # at which third-order distortion stays out of the band when it aliases
_TAPS = (-1, 0, 1)  # the memory, in samples at that rate
_LEVELS = -2.0, 12.0  # of the logarithm of the variance over σ²
_FLOOR = 1e-6  # under each feature's logarithm and root


class LearnedStep(Compensator):
    """Convolutions along the samples, one network for each end of the link. Neither sees a phase.

    It is told nothing of the hardware, and untrained it changes nothing. `sender` reads the soft frame's envelope, and
    gives the distortion, which is cancelled through the channel. `receiver` reads what was heard and the belief. It
    scales each sample, moves it along the residual, and sets its variance.

    Args:
        width: the channels of each convolution.
    """

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        width = values.whole(1, 1024)(width)
        self.receiver = _network(_RECEIVER_FEATURES, width, (7, 7, 1), 3)
        self.sender = _network(_SENDER_FEATURES, width, (3,), 2 * len(_TAPS))

    @property
    def shown_as(self) -> str:
        return "learned"

    @property
    def needs_patience(self) -> bool:  # type: ignore[override]
        *_, last, _ = self.receiver.parameters()
        return last.is_meta or bool(last.any())

    def forward(self, observation: Observation, belief: Belief | None) -> tuple[Tensor, Tensor]:
        unit, noise = observation.unit, observation.noise_var[:, None, None, None]
        heard, level = observation.samples, signal_level(observation)
        mean, variance, doubt, arrived = torch.zeros_like(heard), level, torch.ones_like(noise), torch.zeros_like(heard)
        if belief is not None:
            doubt = belief.sent_variance.reshape(len(heard), -1, 1, 1)
            sent = belief.sent.reshape(len(heard), -1, *observation.grid.shape)
            arrived = belief.through(self._distortion(sent, doubt, observation.grid))
            mean, variance, doubt = belief.mean + arrived, belief.variance, doubt.mean(1, keepdim=True)
        residual, scatter = heard - mean, variance + noise + TINY
        along = (residual * heard.conj()).real * (power(heard) * unit + TINY).rsqrt()
        sizes = ((power(x) / unit + _FLOOR).sqrt() for x in (residual, heard, mean))
        levels = (_log(x / unit) for x in (variance, noise, level, pooled(power(arrived))))
        planes = torch.broadcast_tensors((power(residual) / scatter).log1p(), along, *sizes, *levels, _log(doubt))
        outputs = self.receiver(torch.stack(planes, 2).flatten(0, 1).flatten(2))
        gain, pull, raised = (x.view_as(along) for x in outputs.unbind(1))
        return heard * (1 + gain / 4) + residual * (pull / 4) - arrived, noise * (3 * raised).clamp(*_LEVELS).exp()

    def _distortion(self, sent: Tensor, doubt: Tensor, grid: Grid) -> Tensor:
        """It has no part along the soft frame, which would only confirm the decisions that are in it."""
        drive = oversample(sent, grid, _OVERSAMPLING)
        planes = torch.broadcast_tensors(power(drive).log1p(), (power(drive) + _FLOOR).sqrt() - 1, _log(doubt))
        outputs = self.sender(torch.stack(planes, 2).flatten(0, 1).flatten(2))
        taps = torch.stack([drive.roll(tap, -1) for tap in _TAPS])
        bent = (taps * torch.complex(*outputs.chunk(2, 1)).movedim(1, 0).reshape_as(taps)).sum(0)
        return beside(in_band(bent / 4, grid), sent)


def _log(ratio: Tensor) -> Tensor:
    return (ratio + _FLOOR).log() / 3 + 1


def _network(inputs: int, width: int, reaches: tuple[int, ...], outputs: int) -> nn.Sequential:
    """Its outputs start at zero."""
    sizes = (inputs, width, 1), *((width, width, reach) for reach in reaches)
    layers = [part for size in sizes for part in (nn.Conv1d(*size, padding="same"), nn.SiLU())]
    last = nn.Conv1d(width, outputs, 1)
    for parameter in last.parameters():
        nn.init.zeros_(parameter)
    return nn.Sequential(*layers, last)
