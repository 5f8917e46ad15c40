"""What the loop of `unfolded_ep` is given, and what its steps hand on. Symbols are those of docs/unfolded_ep.md."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torch import Tensor

from otfs_torch.channel.array import combine
from otfs_torch.channel.paths import Paths
from otfs_torch.channel.window import Window
from otfs_torch.estimators.bayesian.prior import PowerProfiles, Prior, prior_of
from otfs_torch.phy.lazy import lazy
from otfs_torch.phy.transmitter import Transmitter
from otfs_torch.receivers.beams import Beams
from otfs_torch.receivers.compensation import HardwareStep
from otfs_torch.receivers.detectors.core.brief_equaliser import BriefEqualiser
from otfs_torch.receivers.detectors.core.equaliser import probes_for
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
        coarse: on several streams, neighbouring subcarriers share their Fisher information. If also `quick`, the steps
            for the data leave out the channel's weakest terms.
        settles: a frame whose symbols and channel stand still skips to the last layer.
        refitted: the channel is fitted again on more beams, so little rests on the loop's own. A frame then settles
            sooner, and the prior's eigenvectors are renewed less often.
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
    coarse: bool = False
    settles: bool = False
    refitted: bool = False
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

    @lazy
    def probes(self) -> Tensor:
        """Those of the `Equaliser`."""
        return probes_for(self.window.grid, self.probed)

    @lazy
    def window(self) -> Window:
        """The basis of the channel."""
        return Window(self.transmitter.grid, self.beams.samples)

    @property
    def noise(self) -> Tensor:
        """σ², `[frames, 1, 1, 1]`."""
        return self.beams.noise.unsqueeze(1)

    @lazy
    def pilot(self) -> Tensor:
        """p, in time and frequency, and on the constellation's scale."""
        return self.transmitter.pilot_spectrum.view(-1, *self.window.grid.shape) * self.transmitter.symbol_energy**-0.5

    @lazy
    def data_cells(self) -> Tensor | float:
        """1 where the data lies, and next to 0 on the cells of a scattered pilot."""
        own = self.transmitter.waveform.data_cells
        return 1.0 if own is None else own.to(self.noise, non_blocking=True).clamp_min(1e-6)

    def equaliser(self, state: "State") -> BriefEqualiser:
        """For the state's channel and samples."""
        channel, cells = self.window.channel(state.coefficients), self.transmitter.waveform.data_cells
        equaliser = BriefEqualiser(
            channel, state.samples, self.steps, state.solution, probed=self.probes, data_cells=cells
        )
        equaliser.is_rough = self.coarse and self.quick
        return equaliser

    @lazy
    def first_message(self) -> Message:
        """m₀ and v₀."""
        mean, variance = first_message(self.transmitter, self.beams.odds, self.beams.samples)
        return Message(mean, variance.mean((-2, -1), keepdim=True))

    @lazy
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
        return self._mapped(lambda own, _: own[frames], self)

    def with_frames(self, frames: Tensor, part: "State") -> "State":
        """With the `part` in place of the frames with these indices."""
        return self._mapped(lambda own, new: own.index_copy(0, frames, new), part)

    def _mapped(self, change: Callable[[Tensor, Tensor], Tensor], other: "State") -> "State":
        def each(own: Any, new: Any) -> Any:
            if isinstance(own, Prior):
                return prior_of(own.window, each(own.profiles, new.profiles), [*map(change, own.vectors, new.vectors)])
            return change(own, new) if isinstance(own, Tensor) else own and type(own)(*map(each, own, new))

        changed = each(self._replace(solution=None), other)
        if self.solution is None or other.solution is None:
            return changed
        solution = change(self.solution.transpose(0, 1), other.solution.transpose(0, 1))
        return changed._replace(solution=solution.transpose(0, 1))
