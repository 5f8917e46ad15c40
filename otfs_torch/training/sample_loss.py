"""The loss `samples`: a compensator alone, on beliefs that are drawn about the truth.

It needs no round of the receiver, so a step is some twenty times as fast as one of `bits`.
"""

import math

import torch
from torch import Tensor

from otfs_torch.link.batches import Frames
from otfs_torch.phy.draws import Draws
from otfs_torch.phy.maths import TINY, Message, pooled, power
from otfs_torch.receivers.compensation import Belief, Compensator, checked_samples

_SUREST = 0.1  # of σ²: the least variance of a belief
_SOFT_GAIN_DB = 20  # the most by which the soft frame is surer than the belief
_FIRST_CALLS = 4  # one frame in so many is also given no belief


def log_sample_error(compensator: Compensator, frames: Frames, draws: Draws) -> Tensor:
    """The noiseless samples' negative log-likelihood under the belief times what the compensator says, in dB.

    For an honest compensator it is the mean of the error's level over σ², and 0 dB is ideal hardware with no belief.
    """
    heard, paths = frames.observation, frames.paths
    clean, noise = paths.forward(frames.sent), heard.noise_var[:, None, None, None]
    level = pooled(power(clean)) + TINY
    sureness, softness = draws.uniform("belief", 2).T[..., None, None, None]
    share = (_SUREST * noise / level.mean(1, keepdim=True)).clamp_max(1) ** sureness
    predicted = _blurred(clean, level, share, draws.normal("samples", *clean.shape[1:]))
    soft_share = (share * 10 ** (-softness * _SOFT_GAIN_DB / 10)).view(-1, *[1] * (frames.sent.ndim - 1))
    soft = _blurred(frames.sent, 1.0, soft_share, draws.normal("sent", *frames.sent.shape[1:]))
    soft_variance = soft.variance.expand(*frames.sent.shape[:-2], 1, 1)

    def through(sent: Tensor) -> Tensor:
        return paths.forward(sent.view_as(frames.sent))

    def back(samples: Tensor) -> Tensor:
        return paths.adjoint(samples).view(len(samples), -1, *heard.grid.shape)

    belief = Belief(soft.mean, soft_variance, *predicted, through, back, lambda: paths)
    few = torch.arange(0, len(frames), _FIRST_CALLS, device=clean.device)
    later = _surprise(clean, predicted, checked_samples(compensator(heard, belief), heard), noise)
    unknown, part = Message(torch.zeros_like(clean[few]), level[few]), heard.of(few)
    first = _surprise(clean[few], unknown, checked_samples(compensator(part, None), part), noise[few])
    return torch.cat([later, first]).mean()


def _blurred(truth: Tensor, level: Tensor | float, share: Tensor, noise: Tensor) -> Message:
    """What is known of a Gaussian signal of this `level`, once only a `share` of its power is left unknown."""
    variance = share * level
    return Message((1 - share) * truth + ((1 - share) * variance).sqrt() * noise, variance)


def _surprise(truth: Tensor, prior: Message, said: Message, noise: Tensor) -> Tensor:
    weight = prior.variance / (prior.variance + said.variance)
    left = prior.variance * (1 - weight) + TINY
    error = power(truth - prior.mean - weight * (said.mean - prior.mean))
    return ((left / noise).log() + error / left - 1).flatten(1).mean(1) * (10 / math.log(10))
