"""A channel that cannot be drawn, as in a capture: only what a receiver is set up for is known of it."""

import math
from dataclasses import dataclass

from otfs_torch.channel.models.common import ChannelModel, Extent, Site
from otfs_torch.inputs import values
from otfs_torch.inputs.settings import setting


@dataclass(frozen=True)
class UnknownChannel(ChannelModel):
    """It is whatever it was, so no window can be too small for it."""

    kind = "unknown"
    can_be_drawn = False
    is_dense: bool = setting(True, values.flag)
    shares_beams: bool = setting(True, values.flag)
    plane_waves: bool = setting(True, values.flag)
    paths: int = setting(1, values.whole(1, 10**6))
    was_in_bins: bool = setting(False, values.flag)

    @property
    def in_bins(self) -> bool:  # type: ignore[override]
        return self.was_in_bins

    @property
    def has_angles(self) -> bool:  # type: ignore[override]
        return self.plane_waves

    @property
    def size(self) -> int:
        return self.paths

    @property
    def dense(self) -> bool:
        return self.is_dense

    def closest_beams(self, site: Site) -> float:
        return 0.0 if self.shares_beams else math.inf

    def extent(self, site: Site) -> Extent:
        return Extent(math.inf, -math.inf, 0)
