"""The built-in methods by name."""

from otfs_torch.estimators.base import Estimator
from otfs_torch.estimators.cnn import Cnn
from otfs_torch.estimators.cross_mf import CrossMF
from otfs_torch.estimators.deeprx import DeepRx
from otfs_torch.estimators.denoiser import Denoiser
from otfs_torch.estimators.embedded import Embedded
from otfs_torch.estimators.iterative import Iterative
from otfs_torch.estimators.joint import Joint
from otfs_torch.estimators.lmmse_ce import LmmseCe, Oracle
from otfs_torch.estimators.ls import Ls
from otfs_torch.estimators.multi_pilot import MultiPilot
from otfs_torch.estimators.multi_pilot_tuned import MultiPilotTuned, SinglePilot
from otfs_torch.estimators.ofdm import Ofdm
from otfs_torch.estimators.ofdm_ici import OfdmIci
from otfs_torch.estimators.omp import Omp
from otfs_torch.estimators.profile_net import ProfileNet
from otfs_torch.estimators.references import MatchedBound, NoPilot, PerfectCsi
from otfs_torch.estimators.sbl import Sbl
from otfs_torch.estimators.turbo_ep import TurboEp
from otfs_torch.estimators.unfolded import Unfolded, UnfoldedChirp
from otfs_torch.estimators.unfolded_ep import UnfoldedEp
from otfs_torch.link.compensators import COMPENSATORS
from otfs_torch.phy.waveforms import WAVEFORMS
from otfs_torch.receivers.detectors import DETECTORS
from otfs_torch.receivers.receiver import FirstStage, Receiver
from otfs_torch.sensing.nomp import Nomp
from otfs_torch.sensing.periodogram import Periodogram
from otfs_torch.sensing.sensor import Sensor

ESTIMATORS: dict[str, type[Estimator]] = {
    "cross_mf": CrossMF,
    "multi_pilot": MultiPilot,
    "multi_pilot_tuned": MultiPilotTuned,
    "single_pilot": SinglePilot,
    "embedded": Embedded,
    "profile_net": ProfileNet,
    "iterative": Iterative,
    "unfolded": Unfolded,
    "unfolded_chirp": UnfoldedChirp,
    "joint": Joint,
    "ls": Ls,
    "lmmse_ce": LmmseCe,
    "omp": Omp,
    "sbl": Sbl,
    "cnn": Cnn,
    "denoiser": Denoiser,
    "unfolded_ep": UnfoldedEp,
    "turbo_ep": TurboEp,
    "ofdm": Ofdm,
    "ofdm_ici": OfdmIci,
}
RECEIVERS: dict[str, type[Receiver]] = {"deeprx": DeepRx}
REFERENCES: dict[str, type[Estimator]] = {
    "perfect_csi": PerfectCsi,
    "no_pilot": NoPilot,
    "matched_bound": MatchedBound,
    "oracle": Oracle,
}
SENSORS: dict[str, type[Sensor]] = {"periodogram": Periodogram, "nomp": Nomp}
BUILT_IN: dict[str, type[FirstStage]] = {**ESTIMATORS, **RECEIVERS, **SENSORS}
METHODS = (*ESTIMATORS, *RECEIVERS, *REFERENCES)
TRUE_CHANNEL = "perfect_csi@"
AUTO = "auto"  # as a PDR


def is_reference(name: str) -> bool:
    """Whether the method is handed the true channel."""
    return name.partition("@")[0] in REFERENCES


def stored_name(part: object) -> str:
    """What a checkpoint calls a method or one of its parts. It never holds a user's file, so it cannot load one."""
    if isinstance(part, str):
        return f"user:{part.rpartition(':')[2]}" if ":" in part else part
    tables = BUILT_IN, DETECTORS, WAVEFORMS, COMPENSATORS
    names: dict[type, str] = {kind: name for table in tables for name, kind in table.items()}
    return names.get(type(part), f"user:{type(part).__name__}")
