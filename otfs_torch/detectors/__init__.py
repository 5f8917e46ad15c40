"""Detectors: from an observation and any `Paths` to data symbols."""

from collections.abc import Callable

from otfs_torch.channel.observation import Observation
from otfs_torch.channel.paths import Paths
from otfs_torch.detectors.lmmse import lmmse
from otfs_torch.detectors.matched import Detection
from otfs_torch.detectors.mrc import mrc, mrc_ic

DETECTORS: dict[str, Callable[[Observation, Paths], Detection]] = {"mrc": mrc, "mrc_ic": mrc_ic, "lmmse": lmmse}
