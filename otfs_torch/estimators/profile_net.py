"""Learned heads that refine Algorithm 1 from the two integrated profiles."""

import math

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d

from otfs_torch.estimators.cross_mf import CrossMF
from otfs_torch.estimators.networks import correction_net
from otfs_torch.estimators.profile_head import ProfileHead, Profiles
from otfs_torch.inputs import values
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import power, ratio, total_power
from otfs_torch.receivers.observation import Observation

_BANDS = 8
_PER_PATH = 2 * (2 * _BANDS + 1) + 2
_PER_FRAME = 3
_USUAL_PILOT_ENERGY = 250  # about the paper's, so that its feature is near 0


class ProfileNet(ProfileHead):
    """A `ProfileHead` of two hidden layers.

    The profiles are pooled into a fixed number of bands, so one network serves every grid.
    Untrained, or with `heads=False`, it equals `cross_mf`.
    """

    dense_detector = "lmmse"

    def __init__(self, heads: bool = True, hidden: int = 96) -> None:
        super().__init__()
        self.heads = correction_net(2 * _PER_PATH + _PER_FRAME, values.whole(1, 1024)(hidden), 4) if heads else None

    def refuse_unfit(self, grid: Grid) -> None:
        (CrossMF if self.heads is None else ProfileHead).refuse_unfit(self, grid)

    def estimate(self, observation: Observation) -> tuple[Tensor, Tensor, Tensor]:
        return (CrossMF if self.heads is None else ProfileHead).estimate(self, observation)

    def refine(self, profiles: Profiles) -> Tensor:
        assert self.heads is not None
        return self.heads(_features(profiles))


def _features(profiles: Profiles) -> Tensor:
    """`[frames, beams, features]`."""
    grid, pilot_energy = profiles.observation.grid, profiles.observation.transmitter.pilot_energy
    strength = power(profiles.gain)
    share = ratio(strength, strength.sum(1, keepdim=True)).unsqueeze(-1)
    per_path = torch.cat([_pooled(profiles.u), _pooled(profiles.v), profiles.spread.log().unsqueeze(-1), share], -1)
    # The same data disturbs every beam, so the other beams tell the network about this one.
    common = (per_path * share).sum(1, keepdim=True).expand_as(per_path)
    aspect, energy = math.log(grid.doppler_bins / grid.delay_bins), math.log(pilot_energy / _USUAL_PILOT_ENERGY)
    per_frame = [torch.full_like(share, value) for value in (aspect / 2, energy / 2, float(grid.centred))]
    return torch.cat([per_path, common, *per_frame], -1)


def _pooled(profile: Tensor) -> Tensor:
    """Its mean in each band, and its log power."""
    length = profile.shape[-1]
    parts = torch.view_as_real(profile).mT.flatten(1, 2)
    bands = adaptive_avg_pool1d(parts, _BANDS).unflatten(1, (-1, 2)).flatten(2) * math.sqrt(length / _BANDS)
    level = (total_power(profile) / length + 0.01).log().unsqueeze(-1) * math.sqrt(length) / 2
    return torch.cat([bands, level], -1).asinh()
