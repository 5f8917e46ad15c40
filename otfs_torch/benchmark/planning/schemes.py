"""What link adaptation chooses among."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from otfs_torch.channel.scenario import Scenario
from otfs_torch.link.link import Link
from otfs_torch.phy.mcs import MCS_TABLES


class Scheme(NamedTuple):
    """A QAM order, a code rate, and the streams that are sent."""

    qam: int
    rate: float
    rank: int

    @property
    def efficiency(self) -> float:
        """Bits a sample, if no pilot took any."""
        return math.log2(self.qam) * self.rate * self.rank


class Schemes:
    """The schemes of a table, and a method's link for each. A link is built when it is first asked for.

    Attributes:
        scenario: with all of its streams. With a lower rank, each user sends on its first antennas.
    """

    def __init__(
        self, build: Callable[[Scenario, int, float], Link], scenario: Scenario, table: str, any_rank: bool
    ) -> None:
        self.scenario, self.table, self._build = scenario, table, build
        counts = range(1 if any_rank else scenario.tx_antennas, scenario.tx_antennas + 1)
        self.all = [Scheme(*mcs, count * scenario.users) for count in counts for mcs in MCS_TABLES[table]]
        self._scenarios = {scenario.grid.streams: scenario}
        self._links: dict[Scheme, Link] = {}

    def at_rank(self, rank: int) -> Scenario:
        """The scenario with so many streams."""
        if rank not in self._scenarios:
            self._scenarios[rank] = replace(self.scenario, tx_antennas=rank // self.scenario.users)
        return self._scenarios[rank]

    def link(self, scheme: Scheme) -> Link:
        """It raises `UnfitCode` where the frame has no such code."""
        if scheme not in self._links:
            self._links[scheme] = self._build(self.at_rank(scheme.rank), scheme.qam, scheme.rate)
        return self._links[scheme]

    def index_in_5g(self, scheme: Scheme) -> int | None:
        """The column `mcs`."""
        return MCS_TABLES["nr"].index(scheme[:2]) if self.table == "nr" else None

    def nearest(self, qam: int, rate: float, rank: int | None) -> Scheme:
        """That of a stored row."""
        own = (scheme for scheme in self.all if (scheme.qam, scheme.rank) == (qam, rank or self.scenario.grid.streams))
        return min(own, key=lambda scheme: abs(scheme.rate - rate))
