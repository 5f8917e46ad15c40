"""What a receiver knows of one stage, what it does about it, and the remedies that several stages share."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from otfs_torch.phy.maths import TINY, Message, identity, pooled, power, solve
from otfs_torch.phy.zak import to_spectrum

_BY_CHANCE = 1.5  # times what a fit explains of noise alone


class Evidence(NamedTuple):
    """Samples are `[frames, antennas, N, M]` and have a mean signal power near 1. The soft frame has streams there.

    Attributes:
        heard: the stage's output as it arrives. Its variance is what undoing the later stages has left.
        belief: its input as it would arrive, by the rest of the receiver. The variance includes the noise.
        soft: its input where it stands. At the receiver that is the `belief`.
        through, back: from where it stands to the antennas, and its adjoint. `None` until there is a channel estimate.
        gain: `[frames, antennas, 1, 1]`, the power of that way.
        level: the same shape, the power of the signal.
        noise: σ², `[frames, 1, 1, 1]`.
        pilot, probe: `[1, streams, N, M]`, the pilot's samples, and those of some data of power 1.
        blind: whether the keys are to be estimated.
    """

    heard: Message
    belief: Message
    soft: Message
    through: Callable[[Tensor], Tensor] | None
    back: Callable[[Tensor], Tensor] | None
    gain: Tensor
    level: Tensor
    noise: Tensor
    pilot: Tensor
    probe: Tensor
    blind: bool
    at_sender: bool

    @property
    def residual(self) -> Tensor:
        """What is heard, less the belief."""
        return self.heard.mean - self.belief.mean

    @property
    def scatter(self) -> Tensor:
        """The variance that the `residual` would have without the stage."""
        return self.heard.variance + self.belief.variance + TINY

    @property
    def usual_scatter(self) -> Tensor:
        """`[frames, antennas, 1, 1]`: its harmonic mean, which erased samples hardly move."""
        return 1 / pooled(1 / self.scatter)

    @property
    def weight(self) -> Tensor:
        """Each sample's in a fit, with a mean of 1. One that another stage has erased has none."""
        return self.usual_scatter / self.scatter


class Remedy(NamedTuple):
    """Both ways through a stage.

    Attributes:
        undo: from a message about its output to one about its input.
        belief, soft: the `Evidence`'s, behind the stage.
        keys: what was estimated, each `[frames]`, and NaN where a frame does not show it.
    """

    undo: Callable[[Message], Message]
    belief: Message
    soft: Message
    keys: Mapping[str, Tensor] = {}


def cancelling(evidence: Evidence, change: Tensor, unknown: Tensor, arrived: Tensor | None = None) -> Remedy:
    """The stage adds `change` where it stands, give or take a power of `unknown`. That `arrived` so at the antennas."""
    if arrived is None:
        arrived = evidence.through(change) if evidence.through else torch.zeros_like(evidence.level)
    left = unknown.mean(1, keepdim=True) * evidence.gain
    return Remedy(
        lambda heard: Message(heard.mean - arrived, heard.variance + left),
        Message(evidence.belief.mean + arrived, evidence.belief.variance + left),
        Message(evidence.soft.mean + change, evidence.soft.variance),
    )


def cancelling_model(evidence: Evidence, model: Callable[[Tensor], Tensor]) -> Remedy:
    """Pass the soft frame through a stage's `model`. A second one, as far off as the true one, shows the error."""
    soft, probe = evidence.soft, evidence.probe if evidence.at_sender else evidence.probe[:, :1]
    frames = torch.stack(torch.broadcast_tensors(soft.mean, soft.mean + soft.variance.sqrt() * probe))
    change, other = model(frames) - frames
    if evidence.through is None:  # a channel estimate will take up the linear response
        bent = beside(to_spectrum(other), to_spectrum(frames[1]), axes=(-2,))
        return cancelling(evidence, torch.zeros_like(change), pooled(power(bent)))
    return cancelling(evidence, change, pooled(power(other - change)))


def fitted_terms(evidence: Evidence, terms: Tensor, prior: Tensor) -> Tensor:
    """`[terms, frames, 1, 1, 1]`: the weights with which the `terms` explain what the soft frame leaves unexplained.

    `prior` `[terms]` is each weight's variance. A fit that explains no more than chance does is shrunk to zero.
    """
    assert evidence.through is not None
    root = evidence.weight.sqrt()
    left = ((evidence.heard.mean - evidence.through(evidence.soft.mean)) * root).flatten(1)
    columns = torch.stack([(evidence.through(term) * root).flatten(1) for term in terms], 2)
    gram, matched, level = columns.mH @ columns, columns.mH @ left.unsqueeze(2), power(left).mean(1)[:, None, None]
    ridge = level / prior.to(level) + 1e-6 * gram.diagonal(dim1=1, dim2=2).real.unsqueeze(1) + TINY
    weights = solve(gram + ridge * identity(gram), matched)
    explained = (matched.mH @ weights).real
    trust = (1 - _BY_CHANCE * len(terms) * level / (explained + TINY)).clamp_min(0)
    return (weights * trust).permute(1, 0, 2)[..., None, None]


def beside(part: Tensor, frame: Tensor, axes: tuple[int, ...] = (-2, -1)) -> Tensor:
    """What is left of `part` without its projection on the `frame`, along the `axes`."""
    along = (part * frame.conj()).mean(axes, keepdim=True)
    return part - frame * (along / (power(frame).mean(axes, keepdim=True) + TINY))


def in_decibels(ratio: Tensor) -> Tensor:
    """`[frames]`: of each frame's mean."""
    return 10 * (ratio.detach().flatten(1).mean(1) + 1e-12).log10()
