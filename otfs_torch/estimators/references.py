"""The references, which are handed the true channel. Each says only what it sends, and how it detects."""

from otfs_torch.estimators.base import Estimator
from otfs_torch.receivers.detectors.genie import Genie


class PerfectCsi(Estimator):
    """It pays for a pilot like any other method."""

    pilot = "cross"


class NoPilot(Estimator):
    """All energy goes to the data."""

    pilot = reads_only = "none"
    for_any_pilot = "perfect_csi"


class MatchedBound(Estimator):
    """Each symbol is detected with all others known."""

    pilot = "none"
    only_detector = Genie
