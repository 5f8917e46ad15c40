"""What the loop of `unfolded_ep` is given, and what its steps hand on. Symbols are those of docs/unfolded_ep.md."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from otfs_torch.channel.array import combine
from otfs_torch.channel.paths import Paths
from otfs_torch.channel.window import Window
from otfs_torch.estimators.bayesian.prior import PowerProfiles, Prior, prior_of
from otfs_torch.phy.maths import of_frames
from otfs_torch.phy.transmitter import Transmitter
from otfs_torch.receivers.beams import Beams
from otfs_torch.receivers.compensation import HardwareStep
from otfs_torch.receivers.detectors.core.equaliser import Equaliser
from otfs_torch.receivers.messages import Message, first_message

LAYERS_PER_GAUSSIAN = 6
Network = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Problem:
    """Frames whose channel and data are both unknown, and how to solve for them.

    Attributes:
        layers: in all. The first `gaussian_layers` make no use of the constellation.
        steps: of conjugate gradients, in each solve for the data.
        quick: take fewer steps for the channel, and the data's posterior covariance from the one-tap response.
        network: from a layer's features to the moves of its constants. Without one, they are the plain ones.
        plain: the plain constants that differ from the usual ones, by name.
        expected: the power profiles of the scenario's channels, if they are known.
        hardware: the step that undoes the radios' stages, if any.
    """

    transmitter: Transmitter
    beams: Beams
    layers: int
    gaussian_layers: int
    steps: int = 2
    quick: bool = False
    network: Network | None = None
    plain: Mapping[str, float] | None = None
    expected: PowerProfiles | None = None
    hardware: HardwareStep | None = None

    def of(self, frames: Tensor) -> "Problem":
        """The frames with these indices."""
        return replace(self, beams=self.beams.of(frames), hardware=self.hardware and self.hardware.of(frames))

    def paths(self, coefficients: Tensor) -> Paths:
        """The channel at the antennas, in the samples' unit."""
        return self.window.paths(self.at_antennas(coefficients, self.beams))

    def at_antennas(self, coefficients: Tensor, beams: Beams) -> Tensor:
        """The same in the window's basis, from coefficients on these `beams`."""
        to_antennas = beams.vectors * (beams.scale / self.transmitter.symbol_energy).sqrt()
        return combine(self.window.on_links(to_antennas), coefficients)

    @property
    def probed(self) -> bool:
        """Whether a probe vector finds that covariance. Each stream would cost one."""
        return not self.quick and self.window.grid.streams == 1

    @cached_property
    def window(self) -> Window:
        """The basis of the channel."""
        return Window(self.transmitter.grid, self.beams.samples)

    @property
    def noise(self) -> Tensor:
        """σ², `[frames, 1, 1, 1]`."""
        return self.beams.noise.unsqueeze(1)

    @cached_property
    def pilot(self) -> Tensor:
        """p, in time and frequency, and on the constellation's scale."""
        return self.transmitter.pilot_spectrum.view(-1, *self.window.grid.shape) * self.transmitter.symbol_energy**-0.5

    @cached_property
    def data_cells(self) -> Tensor | float:
        """1 where the data lies, and next to 0 on the cells of a scattered pilot."""
        own = self.transmitter.waveform.data_cells
        return 1.0 if own is None else own.to(self.noise, non_blocking=True).clamp_min(1e-6)

    def equaliser(self, state: "State") -> Equaliser:
        """For the state's channel and samples."""
        channel, cells = self.window.channel(state.coefficients), self.transmitter.waveform.data_cells
        return Equaliser(channel, state.samples, self.steps, state.solution, probed=self.probed, data_cells=cells)

    @cached_property
    def first_message(self) -> Message:
        """m₀ and v₀."""
        mean, variance = first_message(self.transmitter, self.beams.odds, self.beams.samples)
        return Message(mean, variance.mean((-2, -1), keepdim=True))

    @cached_property
    def strengths(self) -> tuple[Tensor, Tensor]:
        """The least and the most power of the channel on each beam."""
        return self.beams.strengths(self.transmitter.symbol_energy)


class State(NamedTuple):
    """After a step. One value a frame is `[frames, 1, 1, 1]`.

    Attributes:
        samples, noise: y and σ².
        coefficients, change: c, which is √Es·H on the beams in the basis of the `Window`, and its last step.
        prior, error: Γ, and the noise e that the estimate's error amounts to.
        data, soft: the message (m, v), and the symbols' posterior, whose means are x̄.
        solution: of the `Equaliser`, which starts from it in the next layer.
        scatter, predicted, moved: for the network. The symbols' variance as they show it and as the linear step
            predicts it, and the power of `change`.
    """

    samples: Tensor
    noise: Tensor
    coefficients: Tensor
    change: Tensor
    prior: Prior
    error: Tensor
    data: Message
    soft: Message
    solution: Tensor | None
    scatter: Tensor
    predicted: Tensor
    moved: Tensor

    def of(self, frames: Tensor) -> "State":
        """The frames with these indices."""
        tensors = {name: x for name, x in self._asdict().items() if isinstance(x, Tensor) and name != "solution"}
        return State(
            **{name: x[frames] for name, x in tensors.items()},
            prior=prior_of(self.prior.window, of_frames(self.prior.profiles, frames)),
            data=of_frames(self.data, frames),
            soft=of_frames(self.soft, frames),
            solution=None if self.solution is None else self.solution[:, frames],
        )
