"""`kind: iq_imbalance`."""

import cmath
import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from otfs_torch.impairments.remedy import Evidence, Remedy, cancelling, fitted_terms
from otfs_torch.impairments.stage import Clock, Stage
from otfs_torch.inputs import values
from otfs_torch.inputs.settings import setting
from otfs_torch.phy.maths import TINY, Message, pooled, power, sent_to

_STRONGEST_IMAGE = 0.7  # in amplitude
_BY_CHANCE = 2.0  # times the estimate's variance


@dataclass(frozen=True)
class IqImbalance(Stage):
    """μ·x + ν·x̄, with g = 10^(gain_db/20), μ = (1 + g·e^(jφ))/2 and ν = (1 − g·e^(jφ))/2. It is not normalised."""

    kind: ClassVar[str] = "iq_imbalance"
    gain_db: float | None = setting(None, values.number(-20, 20))
    phase_deg: float | None = setting(None, values.number(-80, 80))

    def require_keys(self) -> None:
        if self.gain_db is None and self.phase_deg is None:
            self._refuse_missing(["gain_db or phase_deg"])

    def model(self, samples: Tensor, clock: Clock) -> Tensor:
        return _mixed(samples, self._image)

    def remedy(self, evidence: Evidence, clock: Clock) -> Remedy:
        if evidence.at_sender:
            return _at_sender(evidence) if evidence.blind else super().remedy(evidence, clock)
        image = (
            _estimated_image(evidence) if evidence.blind else evidence.heard.mean.new_full((1, 1, 1, 1), self._image)
        )
        total, determinant = power(1 - image) + power(image), power(1 - image) - power(image)

        def undo(heard: Message) -> Message:
            unmixed = (1 - image).conj() * heard.mean - image * heard.mean.conj()
            return Message(unmixed / determinant, heard.variance * total / determinant.square())

        belief = Message(_mixed(evidence.belief.mean, image), evidence.belief.variance * total)
        return Remedy(undo, belief, belief, _keys(image) if evidence.blind else {})

    @property
    def _image(self) -> complex:
        """ν."""
        return (1 - cmath.rect(10 ** ((self.gain_db or 0) / 20), math.radians(self.phase_deg or 0))) / 2


def _mixed(samples: Tensor, image: Tensor | complex) -> Tensor:
    return samples + image * (samples.conj() - samples)


def _estimated_image(evidence: Evidence) -> Tensor:
    """ν for each antenna, from the likeliest ρ = ν/μ̄ with which y − ρ·ȳ is proper about the belief.

    Without a belief, that rests on the pseudo-variance alone.
    """
    weight, heard, mean = evidence.weight, evidence.heard.mean, evidence.belief.mean
    left = heard - mean * (pooled(weight * heard * mean.conj()) / (pooled(weight * power(mean)) + TINY))
    level, scatter = pooled(weight * power(heard)), pooled(weight * power(left))
    ratio = pooled(weight * left * heard) / (level + scatter + TINY)
    variance = scatter / ((level + scatter + TINY) * heard[0, 0].numel())
    ratio = ratio * (1 - _BY_CHANCE * variance / (power(ratio) + TINY)).clamp_min(0)
    return _image_of(ratio / (power(ratio) / _STRONGEST_IMAGE**2).clamp_min(1).sqrt())


def _image_of(ratio: Tensor) -> Tensor:
    """ν from ν/μ̄, since μ + ν = 1."""
    return ratio * (1 - ratio.conj()) / (1 - power(ratio))


def _at_sender(evidence: Evidence) -> Remedy:
    """The image goes through the channel, and a channel estimate takes up μ."""
    soft = evidence.soft
    if evidence.through is None:
        return cancelling(evidence, torch.zeros_like(soft.mean), torch.zeros_like(evidence.noise))
    (ratio,) = fitted_terms(evidence, soft.mean.conj()[None], sent_to([0.03], evidence.noise))
    remedy = cancelling(evidence, ratio * soft.mean.conj(), power(ratio) * soft.variance)
    return remedy._replace(keys=_keys(ratio / (1 + ratio)))


def _keys(image: Tensor) -> dict[str, Tensor]:
    factor = (1 - 2 * image.detach()).flatten(1).mean(1)
    return {"gain_db": 20 * factor.abs().log10(), "phase_deg": factor.angle().rad2deg()}
