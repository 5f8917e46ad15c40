"""Detectors: from an observation and any `Paths` to data symbols."""

from otfs_torch.receivers.detectors.core.interface import Detector
from otfs_torch.receivers.detectors.ep import Ep
from otfs_torch.receivers.detectors.lmmse import Lmmse
from otfs_torch.receivers.detectors.mp import Mp
from otfs_torch.receivers.detectors.mrc import Mrc, MrcIc
from otfs_torch.receivers.detectors.mrc_iter import MrcIter
from otfs_torch.receivers.detectors.oamp_net import OampNet
from otfs_torch.receivers.detectors.one_tap import OneTap

DETECTORS: dict[str, type[Detector]] = {
    "mrc": Mrc,
    "mrc_ic": MrcIc,
    "lmmse": Lmmse,
    "ep": Ep,
    "mp": Mp,
    "mrc_iter": MrcIter,
    "one_tap": OneTap,
    "oamp_net": OampNet,
}
