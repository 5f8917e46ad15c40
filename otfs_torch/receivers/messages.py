"""The steps of expectation propagation around its linear one, which every data-aided receiver here shares."""

from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.phy.maths import Message, blend
from otfs_torch.phy.transmitter import Transmitter
from otfs_torch.phy.waveforms import Waveform
from otfs_torch.receivers.observation import Observation


class Domain(NamedTuple):
    """Where the linear step keeps its messages: the ways there from the symbols' bins, and back.

    A variance is a mean over the `axes`, on whose `share` the data is spread.
    """

    axes: tuple[int, ...]
    mean_to: Callable[[Tensor], Tensor]
    mean_from: Callable[[Tensor], Tensor]
    variance_to: Callable[[Tensor], Tensor]
    variance_from: Callable[[Tensor], Tensor]
    share: float = 1.0

    @classmethod
    def cells(cls, own: Waveform) -> Self:
        """Time and frequency."""
        return cls(own.spread_axes, own.to_spectrum, own.data_of, own.to_cells, own.from_cells, own.data_share)

    @classmethod
    def delay_bins(cls, own: Waveform) -> Self:
        """Time, with a variance for each sample of a slot."""
        return cls((-2,), own.to_samples, own.from_samples, torch.positive, torch.positive)

    def pool(self, values: Tensor) -> Tensor:
        """The mean over what shares a variance."""
        return values.mean(self.axes, keepdim=True) / self.share if self.axes else values


def prior_odds(observation: Observation) -> Tensor | None:
    """Any prior from the decoder, as `symbol_posterior` takes it."""
    transmitter = observation.transmitter
    return None if observation.prior is None else transmitter.by_stream(transmitter.qam.level_odds(observation.prior))


def first_message(transmitter: Transmitter, odds: Tensor | None, like: Tensor, domain: Domain | None = None) -> Message:
    """What the guard and any prior `odds` say of the data before the samples do; by default in time and frequency."""
    domain, mask = domain or Domain.cells(transmitter.waveform), transmitter.data_mask
    mean = like.new_zeros(len(like), transmitter.grid.streams, *transmitter.grid.shape)
    variance = mask.expand_as(mean.real)
    if odds is not None:
        soft, variance = transmitter.qam.posterior(mean, mask.new_full((), 1e9), odds)
        mean, variance = domain.mean_to(soft * mask), variance * mask
    return Message(mean, domain.variance_to(domain.pool(variance)).clamp_min(1e-5))


def symbol_posterior(transmitter: Transmitter, seen: Message, odds: Tensor | None) -> Message:
    """Each symbol's mean and variance on the constellation, given what is `seen` on the waveform's grid."""
    mean, variance = transmitter.qam.posterior(*seen, odds)
    if transmitter.data_bins == transmitter.grid.streams * transmitter.grid.size:
        return Message(mean, variance)
    return Message(mean * transmitter.data_mask, variance * transmitter.data_mask)


def extrinsic(seen: Message, soft: Tensor, onsager: Tensor) -> Message:
    """The posterior of mean `soft`, divided by what was `seen`. `onsager` is the ratio of their variances."""
    return Message(blend(seen.mean, soft, 1 / (1 - onsager)), seen.variance * onsager / (1 - onsager))


def damped(old: Message, new: Message, mean_step: Tensor | float, deviation_step: Tensor | float) -> Message:
    """Part of the way from the old message to the new one."""
    deviation = torch.lerp(old.variance.sqrt(), new.variance.sqrt(), deviation_step)
    return Message(blend(old.mean, new.mean, mean_step), deviation.square())


class WarmStart:
    """Where an estimator's loop has left the data, for a detector to go on from. It is kept in `Paths.warm_start`.

    Attributes:
        mean: of the constellation's last extrinsic message, in time and frequency.
        solution: the linear step's last solution, without the pilot.
        heard: what the hardware's step gave last, if there is one.
    """

    def __init__(
        self, observation: Observation, paths: Paths, mean: Tensor, solution: Tensor, heard: Message | None = None
    ) -> None:
        self.heard = heard
        self.mean, self.solution, self._observation = mean, solution, observation
        self._channel = [x.detach().clone() for x in (paths.delay, paths.doppler, paths.weights)]

    @classmethod
    def of(cls, observation: Observation, paths: Paths) -> "WarmStart | None":
        """That of the `paths`, unless they were changed since, or were estimated from other frames."""
        start = paths.warm_start
        if not isinstance(start, cls) or start._observation is not observation:
            return None
        now = paths.delay, paths.doppler, paths.weights
        return start if paths.weights.is_meta or all(map(torch.equal, now, start._channel)) else None
