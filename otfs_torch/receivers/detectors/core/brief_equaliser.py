"""The linear step where each channel serves only a few conjugate gradients."""

from torch import Tensor

from otfs_torch.phy.maths import by_frame, conjugate_gradients, real_dot, total_power
from otfs_torch.receivers.detectors.core.equaliser import Equaliser, Preconditioner, stacked


class BriefEqualiser(Equaliser):
    """The same steps, keeping H·x in place of HᴴH·x. It needs no Hᴴy, and its last step no Hᴴ."""

    @property
    def arrived(self) -> Tensor:
        """`[1 + probes, frames, antennas, slots, samples]`: H times the `solution`."""
        return self._image

    def _image_of(self, solution: Tensor) -> Tensor:
        return self.channel(solution)

    def _image_of_zeros(self) -> Tensor:
        return self.received.new_zeros(len(self.solution), *self.received.shape)

    def _take_steps(self, mean: Tensor, ridge: Tensor, preconditioner: Preconditioner) -> None:
        channel = self.channel.rough if self.is_rough else self.channel
        data, probed = self.solution[0], self.solution[1:]
        left = stacked(self.received - self.arrived[0], -self.arrived[1:])
        rest = stacked(ridge * (mean - data), self.probes - ridge * probed).add_(channel.adjoint(left))
        tiny = 1e-12 * channel.grid.delay_bins  # frames have a power near 1
        change, arrived = conjugate_gradients(
            channel, ridge, preconditioner.whole, rest, self.steps, tiny, channel.coupled_axes, adjoint=channel.adjoint
        )
        self.solution, self._image = change.add_(self.solution), arrived.add_(self.arrived)

    def _heard_of_probes(self) -> Tensor:
        return real_dot(self.arrived[1:], self.arrived[1:])

    def _unexplained(self) -> Tensor:
        return by_frame(total_power(self.received - self.arrived[0], 3), self.received)
