"""The linear step on a large array, where HᴴH is next to diagonal in time and frequency."""

from torch import Tensor

from otfs_torch.channel.operator import Operator
from otfs_torch.phy import cells
from otfs_torch.phy.lazy import lazy
from otfs_torch.phy.maths import by_frame, real_dot, total_power
from otfs_torch.receivers.detectors.core.equaliser import Equaliser, Preconditioner
from otfs_torch.receivers.observation import LARGE_ARRAY, Observation


def has_large_array(observation: Observation) -> bool:
    """Whether so many antennas even out the fades that the leakage between cells hardly matters, up to 16-QAM."""
    return observation.antennas >= LARGE_ARRAY * observation.grid.streams and not observation.transmitter.qam.is_dense


class CellEqualiser(Equaliser):
    """Exact at a first `guess` of the data. Only the way from there leaves out the leakage between cells.

    So all its rounds together take one product with Hᴴ.
    """

    def __init__(
        self, channel: Operator, left: Tensor, guess: Tensor, pooled: tuple[int, ...], data_cells: Tensor | None
    ) -> None:
        """`left` is y − H·guess."""
        super().__init__(channel, left, 1, guess[None], pooled, False, data_cells)
        self._guess, self._image_of_guess = guess, self._image[0]

    @lazy
    def matched(self) -> Tensor:
        return self.channel.adjoint(self.received) + self._image_of_guess

    @lazy
    def _energy(self) -> Tensor:
        taken_out = real_dot(self._guess, 2 * self.matched - self._image_of_guess, 3)
        return by_frame(total_power(self.received, 3), self.received) + taken_out

    def _image_of(self, solution: Tensor) -> Tensor:
        return cells.times(self.channel.cell_grams, solution)

    def _take_steps(self, mean: Tensor, ridge: Tensor, preconditioner: Preconditioner) -> None:
        right, inverse = (ridge * mean).add_(self.matched), preconditioner.whole
        self.go_on_from((right * inverse if isinstance(inverse, Tensor) else inverse(right))[None])
