"""`kind: impulses`: Bernoulli–Gaussian noise."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from otfs_torch.impairments.remedy import Evidence, Remedy, in_decibels
from otfs_torch.impairments.stage import Clock, Place, Stage
from otfs_torch.inputs import values
from otfs_torch.inputs.settings import setting
from otfs_torch.phy.maths import Message, power

_EM_STEPS = 4
_WEAKEST = 8.0  # times the residual's variance. Weaker impulses cannot be told from a belief that errs unevenly
_MOST_OFTEN = 0.3
_SUREST = 1 - 1e-6


@dataclass(frozen=True)
class Impulses(Stage):
    """Each sample is hit with this `probability`, by Gaussian noise of the power `power_db`.

    The remedy is soft blanking: a sample's variance grows with the chance that it was hit.
    """

    kind: ClassVar[str] = "impulses"
    needs: ClassVar[tuple[str, ...]] = ("probability", "power_db")
    probability: float = setting(None, values.number(0, 1))
    power_db: float = setting(None, values.number(-200, 100))

    def apply(self, samples: Tensor, place: Place) -> Tensor:
        draws, shape = place.draws[0], samples.shape[1:]
        hit = draws.uniform("hits", *shape) < self.probability
        return samples + hit * 10 ** (self.power_db / 20) * draws.normal("impulses", *shape)

    def remedy(self, evidence: Evidence, clock: Clock) -> Remedy:
        residual, keys = power(evidence.residual), {}
        # Wrong symbols of one delay bin spoil the belief in every slot, and erasing all those would keep them wrong.
        usual = torch.maximum(evidence.scatter, residual.detach().median(2, keepdim=True).values / math.log(2))
        if evidence.blind or evidence.at_sender:  # the channel smears the sender's over its delays
            probability, strength = _fitted(residual.detach(), usual.detach())
            found = probability.flatten() * residual[0].numel() > 0.5
            keys = {
                "probability": probability.flatten(),
                "power_db": in_decibels(strength).masked_fill(~found, math.nan),
            }
        else:
            probability, strength = (
                torch.full_like(evidence.noise, x) for x in (self.probability, 10 ** (self.power_db / 10))
            )
        # The variance with which the sample moves the belief as far as the mixture's posterior mean does.
        lost = (_chance_of_a_hit(residual, usual, probability, strength) * strength / (usual + strength)).clamp_max(
            _SUREST
        )
        added = usual * lost / (1 - lost)
        belief = Message(evidence.belief.mean, evidence.belief.variance + added)
        soft = evidence.soft if evidence.at_sender else belief
        return Remedy(
            lambda heard: Message(heard.mean, heard.variance + added), belief, soft, keys if evidence.blind else {}
        )


def _chance_of_a_hit(residual: Tensor, usual: Tensor, probability: Tensor, strength: Tensor) -> Tensor:
    odds = probability.logit(1e-7) - (strength / usual).log1p() + residual / usual * strength / (usual + strength)
    return odds.sigmoid()


def _fitted(residual: Tensor, usual: Tensor) -> tuple[Tensor, Tensor]:
    """Each frame's probability and power, `[frames, 1, 1, 1]`, by expectation-maximisation."""

    def mean(terms: Tensor) -> Tensor:
        return terms.mean((1, 2, 3), keepdim=True)

    weakest = _WEAKEST * usual.flatten(1).median(1).values[:, None, None, None]
    probability, strength = torch.full_like(weakest, 0.01), 2 * weakest
    for _ in range(_EM_STEPS):
        hit = _chance_of_a_hit(residual, usual, probability, strength)
        probability = mean(hit).clamp(1e-7, _MOST_OFTEN)
        strength = torch.maximum(mean(hit * (residual - usual)) / probability, weakest)
    return probability, strength
