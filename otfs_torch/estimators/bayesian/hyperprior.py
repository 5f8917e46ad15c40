"""What `unfolded_ep` keeps of the scenario that it was trained on: its delay and Doppler profiles."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from otfs_torch.channel.sampling import typical_channels
from otfs_torch.channel.scenario import Scenario
from otfs_torch.channel.window import window_axes
from otfs_torch.estimators.bayesian.prior import PowerProfiles
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import steps

_KNOTS = 65
_CHANNELS = 1024
_FLOOR = 1e-3  # of a flat profile, so that a path where none was drawn can still be found
_FIRST_TRUST = 30.0
_TRUST_RATE = 10.0  # its logarithm must move faster than a network's weight


class Hyperprior(nn.Module):
    """The mean power at evenly spaced places over the search window, along Doppler and along delay.

    The profiles are measured, and how far to trust each against a frame's own evidence is learned.
    """

    profiles: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("profiles", torch.full((2, _KNOTS), 1 / _KNOTS))
        self.trust = nn.Parameter(torch.zeros(2))

    @torch.no_grad()
    def measure(self, scenarios: Sequence[Scenario]) -> None:
        """Take the profiles from channels that no evaluation draws."""
        powers = torch.zeros(2, _KNOTS)
        for scenario in scenarios:
            grid = scenario.grid
            for paths in typical_channels(scenario, max(_CHANNELS // len(scenarios), 32)):
                for axis, (shift, (low, high)) in enumerate(
                    zip((paths.doppler, paths.delay), _ends(grid), strict=True)
                ):
                    place = (shift.flatten() - low) / max(high - low, 1e-9)
                    powers[axis] += paths.power.flatten() @ _triangles(place, _KNOTS)
        self.profiles.copy_(powers / powers.sum(1, keepdim=True))

    def forward(self, grid: Grid) -> PowerProfiles:
        """The profiles on the atoms of this grid's window."""
        knots, counts = steps(_KNOTS, self.profiles) / (_KNOTS - 1), (axis.atoms.shape[1] for axis in window_axes(grid))
        shares = (
            profile @ _triangles(knots, count) + _FLOOR / count
            for profile, count in zip(self.profiles, counts, strict=True)
        )
        doppler, delay = shares
        return PowerProfiles(doppler, delay, _FIRST_TRUST * (_TRUST_RATE * self.trust).exp())


def _ends(grid: Grid) -> list[tuple[float, float]]:
    """The first and the last atom, along Doppler and along delay."""
    delays, dopplers = grid.whole_shifts
    axes = (dopplers, (-grid.max_doppler, grid.max_doppler)), (delays, (grid.min_delay, grid.max_delay))
    return [(whole[0], whole[-1]) if whole else ends for whole, ends in axes]


def _triangles(place: Tensor, count: int) -> Tensor:
    """`[places, count]`: each place from 0 to 1, shared between the nearest two of `count` even ones."""
    return (1 - (place.clamp(0, 1).unsqueeze(1) * (count - 1) - steps(count, place)).abs()).clamp_min(0)
