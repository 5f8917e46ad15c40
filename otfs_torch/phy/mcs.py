"""Modulation and coding schemes: 5G's, of 3GPP TS 38.214, Table 5.1.3.1-2; and a free choice."""

from typing import NamedTuple


class Mcs(NamedTuple):
    """A QAM order, and a code rate."""

    qam: int
    rate: float


_RATES_IN_1024THS = {
    4: (120, 193, 308, 449, 602),
    16: (378, 434, 490, 553, 616, 658),
    64: (466, 517, 567, 616, 666, 719, 772, 822, 873),
    256: (682.5, 711, 754, 797, 841, 885, 916.5, 948),
}
MCS_TABLE = tuple(Mcs(qam, rate / 1024) for qam, rates in _RATES_IN_1024THS.items() for rate in rates)
_FREE_RATES = 0.12, *(round(0.15 + 0.04 * step, 2) for step in range(20)), 0.93
MCS_TABLES = {"nr": MCS_TABLE, "all": tuple(Mcs(qam, rate) for qam in (2, *_RATES_IN_1024THS) for rate in _FREE_RATES)}
