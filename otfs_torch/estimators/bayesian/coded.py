"""The loop of `unfolded_ep`, cut open where the decoder goes in."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.estimators.bayesian.channel_update import channel_step
from otfs_torch.estimators.bayesian.constants import (
    ON_STREAMS,
    WITH_THE_DECODER,
    WITH_THE_DECODER_ON_STREAMS,
    Constants,
    plain_constants,
)
from otfs_torch.estimators.bayesian.estimate import estimate_of
from otfs_torch.estimators.bayesian.loop import constellation_step, hardware_step, linear_step, solve
from otfs_torch.estimators.bayesian.prior import PowerProfiles
from otfs_torch.estimators.bayesian.state import Problem, State
from otfs_torch.phy.maths import Message
from otfs_torch.receivers.beams import Beams
from otfs_torch.receivers.detectors.core.brief_equaliser import BriefEqualiser
from otfs_torch.receivers.detectors.core.interface import Detection
from otfs_torch.receivers.observation import Observation


@dataclass
class JointLoop:
    """A `receivers.turbo.Loop` that goes on from a `state`, with these `constants` in every layer."""

    problem: Problem
    state: State
    constants: Constants
    wide: Beams | None
    _equaliser: BriefEqualiser = field(init=False)
    _linear: Message = field(init=False)

    def equalise(self) -> Detection:
        problem, transmitter = self.problem, self.problem.transmitter
        self._equaliser = problem.equaliser(self.state)
        self.state = hardware_step(problem, self.state, self._equaliser)
        self._linear = linear_step(problem, self.state, self._equaliser, self.constants)
        mean, variance = self._linear
        # As in step 3, the variance is no less than the symbols have shown, against what was then predicted.
        variance = variance * torch.clamp(self.state.scatter / self.state.predicted, 1, 2) * self.constants.symbol_noise
        return Detection(transmitter.off_grid(mean), transmitter.each_symbol(variance))

    def weigh(self, odds: Tensor | None) -> None:
        state = constellation_step(self.problem, self.state, self._linear, self.constants, odds)
        self.state = channel_step(self.problem, state, self._equaliser, self.constants)

    def paths_of(self, frames: Tensor) -> Paths:
        part = self.of(frames)
        estimate = estimate_of(part.problem, part.state, part.wide)
        paths = part.problem.window.paths(estimate.channel)
        paths.error = estimate.error
        return paths

    def of(self, frames: Tensor) -> "JointLoop":
        return JointLoop(
            self.problem.of(frames), self.state.of(frames), self.constants, self.wide and self.wide.of(frames)
        )


def joint_loop(
    observation: Observation, narrow: Beams, wide: Beams | None, layers: int, expected: PowerProfiles | None = None
) -> JointLoop:
    """After half of the `layers`, √S times as many on S streams, in which symbols are too unsure to decode.

    Streams whose pilots have cells of their own take a quarter of that. With more, they lock onto wrong symbols.
    """
    grid, apart = observation.grid, observation.grid.streams > 1 and observation.transmitter.guarded
    count = math.ceil(layers / (8 if apart else 2) * grid.streams**0.5)
    first = Problem(
        observation.transmitter,
        narrow,
        count,
        gaussian_layers=count // 2,
        steps=2 if grid.format.slots_apart else 4,
        plain=ON_STREAMS if grid.streams > 1 else None,
        expected=expected,
        hardware=observation.hardware,
    )
    constants = plain_constants(first.noise, WITH_THE_DECODER_ON_STREAMS if apart else WITH_THE_DECODER)
    return JointLoop(replace(first, steps=first.steps + 1), solve(first), constants, wide)
