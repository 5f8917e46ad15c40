"""The hardware's step of a receiver: from what was heard to the samples that an ideal radio would have had."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from otfs_torch.channel.array import combine
from otfs_torch.channel.operator import Operator
from otfs_torch.channel.paths import Paths
from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.phy.block import Part
from otfs_torch.phy.maths import TINY, Message, blend, of_frames, pooled, power
from otfs_torch.phy.transmitter import Transmitter
from otfs_torch.phy.zak import inverse_zak, to_samples, to_spectrum
from otfs_torch.receivers.observation import Observation
from otfs_torch.runtime.plugins import blaming

_UNKNOWN_NOISE = 1e-3  # of the samples' power: σ² in the first call, where the receiver is not told it
_LEAST_THERMAL = 0.2  # of the noise that is estimated after that call
_NO_WEIGHT = 0.005  # of the mean weight
_ERASED = 1e12  # times the belief's variance


@dataclass(frozen=True)
class Belief:
    """What the rest of the receiver makes of the frames so far, in the samples' unit.

    Attributes:
        sent: the soft frame with its pilot, in the shape of `Frames.sent`.
        sent_variance: its posterior variance.
        mean: the noiseless samples that it predicts, `[frames, antennas, N, M]`. They leave out what each sample says
            of itself, so they are a prior for it.
        variance: theirs, in a shape that broadcasts.
        through: the channel of `paths`, on `[frames, streams, N, M]`. It is much the faster.
        back: its adjoint.
    """

    sent: Tensor
    sent_variance: Tensor
    mean: Tensor
    variance: Tensor
    through: Callable[[Tensor], Tensor]
    back: Callable[[Tensor], Tensor]
    _paths: Callable[[], Paths] = field(repr=False)

    @cached_property
    def paths(self) -> Paths:
        """The channel."""
        return self._paths()

    @classmethod
    def of(
        cls,
        transmitter: Transmitter,
        channel: Operator,
        to_antennas: Tensor,
        paths: Callable[[], Paths],
        symbols: Message,
        predicted: Message,
    ) -> "Belief":
        """From a loop's own terms: the `Operator` that takes the data to its beams, and `[frames, antennas, beams]`.

        `symbols` is the posterior on the waveform's grid, and `predicted` are the beams' noiseless samples.
        """
        energy, shape = transmitter.symbol_energy, transmitter.grid.sent_shape

        def through(sent: Tensor) -> Tensor:
            return combine(to_antennas * energy**-0.5, channel(to_spectrum(sent)))

        def back(samples: Tensor) -> Tensor:
            return to_samples(channel.adjoint(combine(to_antennas.mH * energy**-0.5, samples)))

        sent = inverse_zak(transmitter.pilot) + transmitter.waveform.to_samples(symbols.mean) * energy**0.5
        scale = power(to_antennas).sum(2).mean(1)[:, None, None, None]
        return cls(
            sent.reshape(-1, *shape),
            (pooled(symbols.variance) * energy).reshape(-1, *shape[:-2], 1, 1),
            combine(to_antennas, predicted.mean),
            predicted.variance * scale,
            through,
            back,
            paths,
        )


class Compensator(Part):
    """What a receiver does about the hardware. Subclass this, and write `forward`. Its parameters train.

    The constructor's arguments are options, as in `:compensate.width=16`.

    Attributes:
        every_round: whether it is called again with a belief. If not, it serves any detector.
        told: what it knows of the hardware, in words, for the report.
        needs_patience: whether `unfolded_ep` is to take twice its layers, with the plain constants. The learned ones
            trust a first estimate that the hardware has bent.
        doubles_the_window: whether the receiver is to search twice as far in Doppler.
        is_idle: whether it has nothing to undo.
    """

    every_round: bool = True
    told: str = ""
    is_idle: bool = False
    doubles_the_window: bool = False
    needs_patience: bool = False

    @property
    def shown_as(self) -> str:
        """What the results call it."""
        return type(self).__name__

    def forward(self, observation: Observation, belief: Belief | None) -> tuple[Tensor, Tensor]:
        """What is known of the noiseless samples. `observation` is always what was heard.

        `belief` is `None` in the first call, before there is a channel estimate.

        Returns:
            The samples and their variance, noise included: each `[frames, antennas, N, M]`, or broadcastable. A sample
            with a huge variance is erased. Ideal hardware has `observation.samples` and `observation.noise_var`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define forward(observation, belief)")

    def with_keys(self, observation: Observation, belief: Belief | None) -> tuple[Any, dict[str, Tensor]]:
        """What `forward` returns, and by name what it has estimated of the hardware, each `[frames]`."""
        return self(observation, belief), {}


class HardwareStep:
    """A compensator at work on some frames. A loop finds it in `Observation.hardware`.

    The linear step takes one variance a frame. So each sample's own is traded for a pull toward the belief, as in
    vector approximate message passing. An erased sample becomes the belief's, and costs nothing once that is sure.

    Attributes:
        last: what the latest call gave: the samples, and their variance `[frames, 1, 1, 1]`.
        keys: what that call has estimated.
        erases: `[frames, 1, 1, 1]`, whether it gave any sample next to no weight.
    """

    def __init__(self, compensator: Compensator, heard: Observation, last: Message) -> None:
        self.compensator, self.heard, self.last = compensator, heard, last
        self.keys: dict[str, Tensor] = {}
        self.erases = torch.zeros_like(last.variance, dtype=torch.bool)

    @classmethod
    def start(cls, compensator: Compensator, observation: Observation) -> Observation:
        """The observation after the first call, which carries the step."""
        level = power(observation.samples.detach()).mean((1, 2, 3), keepdim=True) + TINY
        known = observation.knows_noise
        if compensator.doubles_the_window:
            observation = observation.replace(
                transmitter=observation.transmitter.searching_wider(observation.grid.max_doppler)
            )
        heard = observation if known else observation.replace(noise_var=_UNKNOWN_NOISE * level.flatten())
        step = cls(compensator, heard, Message(heard.samples, level))
        samples, variance = step._pool(
            None, Message(torch.zeros_like(heard.samples), signal_level(heard).mean(1, keepdim=True))
        )
        cleaned = observation.replace(samples=samples, noise_var=variance.flatten() if known else None)
        if not known:
            left = cleaned.noise_var - (variance.flatten() - heard.noise_var).detach()
            step.heard = heard.replace(noise_var=torch.maximum(left, _LEAST_THERMAL * cleaned.noise_var))
            step.last = Message(samples, cleaned.noise_var.view_as(variance))
        cleaned.hardware = step
        return cleaned

    def __call__(self, belief: Belief, damping: float = 1.0) -> Message:
        """The samples, and their variance `[frames, 1, 1, 1]`. `damping` is the share of the change that is taken."""
        shown = pooled(power(self.last.mean - belief.mean)) - self.last.variance
        variance = torch.maximum(belief.variance, shown.detach())  # a channel estimate's error shows only there
        old = self.last
        new = self._pool(replace(belief, variance=variance), Message(belief.mean, variance.mean(1, keepdim=True)))
        self.last = Message(blend(old.mean, new.mean, damping), torch.lerp(old.variance, new.variance, damping))
        return self.last

    def of(self, frames: Tensor) -> "HardwareStep":
        """For the frames with these indices."""
        part = HardwareStep(self.compensator, self.heard.of(frames), of_frames(self.last, frames))
        part.erases = self.erases[frames]
        return part

    def with_prior(self, llr: Tensor) -> "HardwareStep":
        """For a turbo round."""
        return HardwareStep(self.compensator, self.heard.with_prior(llr), self.last)

    def observation(self) -> Observation:
        """What the latest call gave, with this step."""
        cleaned = self.heard.replace(samples=self.last.mean, noise_var=self.last.variance.flatten())
        cleaned.hardware = self
        return cleaned

    def _pool(self, belief: Belief | None, prior: Message) -> Message:
        kind = type(self.compensator)
        with inside(kind.__name__):
            with blaming(kind):
                found, self.keys = self.compensator.with_keys(self.heard, belief)
            samples, variance = checked_samples(found, self.heard, first=belief is None)
        spread = prior.variance + 0.01 * self.heard.noise_var.view_as(prior.variance) + TINY
        variance = torch.minimum(variance, _ERASED * spread)
        weight = spread / (spread + variance)
        mean_weight = weight.mean((1, 2, 3), keepdim=True)
        self.erases = (weight < _NO_WEIGHT * mean_weight).flatten(1).any(1).view_as(mean_weight)
        pull = torch.where(
            variance < _ERASED * spread, (prior.mean - samples) * (1 - weight / mean_weight) + samples, prior.mean
        )
        self.last = Message(pull, (weight * variance).mean((1, 2, 3), keepdim=True) / mean_weight)
        return self.last


def signal_level(observation: Observation) -> Tensor:
    """`[frames, antennas, 1, 1]`: the power that is heard, but for rare impulses."""
    powers = power(observation.samples.detach())
    median = powers.flatten(2).median(2).values[..., None, None]
    return pooled(torch.minimum(powers, 10 * median)) + TINY


def checked_samples(found: Any, heard: Observation, first: bool = False) -> Message:
    """What a compensator gave. Values are checked in the `first` call only: later a try that diverges hands NaN in."""
    shape = heard.samples.shape
    if not (isinstance(found, tuple) and len(found) == 2 and isinstance(found[0], Tensor) and found[0].is_complex()):
        raise InputError(f"forward must return (complex samples, variance), found {type(found).__name__}")
    samples, variance = found[0], torch.as_tensor(found[1], device=heard.device)
    variance = variance[:, None, None, None] if variance.shape == shape[:1] else variance
    for name, part in {"samples": samples, "variance": variance}.items():
        if part.ndim > 4 or any(
            own not in (1, wanted) for own, wanted in zip(part.shape[::-1], shape[::-1], strict=False)
        ):
            raise InputError(
                f"expected {name} that fit [frames, antennas, N, M] = {list(shape)}, found {list(part.shape)}"
            )
    if variance.is_complex() or (first and not samples.is_meta and (samples.isnan().any() | (~(variance >= 0)).any())):
        raise InputError("it gave NaN samples, or a variance that is NaN, complex or negative; check its divisions")
    return Message(samples.to(heard.dtype).expand(shape), variance.to(heard.dtype.to_real()))
