"""`iterative` with each pass's constants learned."""

from torch import Tensor

from otfs_torch.estimators.iterative import Iterative, Tuning
from otfs_torch.estimators.networks import LayerNets
from otfs_torch.estimators.per_beam.ambiguity import Fit, slot_spectra
from otfs_torch.estimators.profile_net import ProfileNet
from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError
from otfs_torch.phy.grid import Grid
from otfs_torch.receivers.observation import Observation


class Unfolded(Iterative):
    """On the paper's own transmitter. Untrained, it equals `iterative` with as many passes.

    Args:
        layers: the number of passes.
        heads: start from `profile_net`'s heads, trained along with the layers.
    """

    def __init__(self, layers: int = 4, heads: bool = False) -> None:
        super().__init__(values.whole(1, 32)(layers))
        if heads and self.pilot != "cross":
            raise InputError("the profile heads read the plain cross; leave 'heads' off for this pilot")
        self.nets = LayerNets(self.passes, len(Tuning._fields))
        self.heads = ProfileNet() if heads else None
        self.reads_only = "cross" if heads else None

    def refuse_unfit(self, grid: Grid) -> None:
        super().refuse_unfit(grid)
        if self.heads is not None:
            self.heads.refuse_unfit(grid)

    def first_stage(self, observation: Observation, separated: Tensor) -> tuple[Fit, Tensor]:
        if self.heads is None:
            return super().first_stage(observation, separated)
        fit = Fit(*self.heads.estimate(observation))
        return fit, slot_spectra(observation.grid, separated, fit.doppler)

    def tuning(self, index: int, observation: Observation, thermal: Tensor, distance: Tensor) -> Tuning:
        return Tuning(*self.nets(index, observation, thermal, distance).split(1, -1))


class UnfoldedChirp(Unfolded):
    """On the chirp-coded cross, which has no peak in time and needs about a tenth of the energy."""

    pilot = "chirp_cross"
    pdr_db = -14.5  # each dB less loses about ten times as many frames to a false peak

    def __init__(self, layers: int = 6, heads: bool = False) -> None:
        super().__init__(layers, heads)
