"""Reading checkpoints. They hold tensors and plain values, and loading one runs nothing."""

import warnings
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from otfs_torch.checkpoints.training_range import TrainingRange
from otfs_torch.detectors import Detector
from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.inputs.files import existing_file
from otfs_torch.phy.waveforms import Waveform

FORMAT = 3  # 2 added a detector, a pilot and the options that every method takes; 3 a frame and a waveform's weights
HEADER_KEY = "otfs_torch"
_KEPT_OPTIONS = ("pilot", "pdr_db", "waveform", "frame")


@dataclass(frozen=True)
class Checkpoint:
    """A checked checkpoint.

    Attributes:
        method, options, weights: the estimator's. A name is a built-in one, or for a user's class `user:ClassName`.
        detector, detector_options, detector_weights: those of a detector that has weights.
        common: the options of the transmitter that it was trained with, a learned pilot among them.
        waveform_weights: those of a user's waveform, which `common` names.
    """

    path: Path
    method: str
    options: dict[str, Any]
    trained_on: TrainingRange
    training: dict[str, Any]
    weights: dict[str, Tensor]
    resumable: bool
    detector: str | None
    detector_options: dict[str, Any]
    detector_weights: dict[str, Tensor]
    common: dict[str, Any]
    waveform_weights: dict[str, Tensor]

    def restore(self, part: nn.Module) -> None:
        """Load the weights into an estimator, a detector or a waveform of the kind that was trained."""
        kinds = (Detector, self.detector_weights), (Waveform, self.waveform_weights)
        try:
            part.load_state_dict(next((weights for kind, weights in kinds if isinstance(part, kind)), self.weights))
        except RuntimeError as error:
            detail = " ".join(str(error).split("\n")[1].split())[:160]
            raise InputError(
                f"the weights in {self.path} do not fit {type(part).__name__} ({detail}); "
                "use the class and options that were trained"
            ) from None


def header(method: str, options: dict[str, Any], trained_on: TrainingRange, training: dict[str, Any]) -> dict:
    """What is stored under `HEADER_KEY`, beside the weights and Lightning's own entries."""
    described = {"method": method, "options": options, "trained_on": trained_on.to_mapping(), "training": training}
    return {"format": FORMAT} | described


def read_checkpoint(name: str | Path) -> Checkpoint:
    """Read and check a checkpoint file."""
    path = existing_file(name)
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip():  # torch.load does not check the checksums
                raise zipfile.BadZipFile
        with warnings.catch_warnings(action="ignore"):
            content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:
        raise InputError(
            f"{path} is damaged, or holds more than tensors and plain values; use a checkpoint from train.py"
        ) from error
    head = content.get(HEADER_KEY) if isinstance(content, dict) else None
    if not isinstance(head, dict):
        raise InputError(f"{path} is not an otfs-torch checkpoint; use best.ckpt or last.ckpt from train.py")
    if head.get("format") not in range(1, FORMAT + 1):
        raise InputError(f"{path} has format {head.get('format')!r}, and this release reads up to {FORMAT}; upgrade it")
    try:
        state = content["state_dict"]
        if not all(value.isfinite().all() for value in state.values()):
            raise InputError(f"{path} holds NaN or infinite weights; train again, at a lower learning rate")
        with inside(path):
            trained_on = TrainingRange.from_mapping(head["trained_on"])
        common = {key: x for key, x in head.get("common", {}).items() if key.partition(".")[0] in _KEPT_OPTIONS}
        return Checkpoint(
            path=path,
            method=str(head["method"]),
            options=dict(head["options"]),
            trained_on=trained_on,
            training=dict(head["training"]),
            weights=_under("estimator.", state),
            resumable="lr_schedulers" in content,
            detector=head.get("detector") and str(head["detector"]),
            detector_options=dict(head.get("detector_options", {})),
            detector_weights=_under("detection.", state),
            waveform_weights=_under("waveform.", state),
            common=common | ({"pilot": state["pilot"]} if "pilot" in state else {}),
        )
    except InputError:
        raise
    except (KeyError, AttributeError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged ({error!r}); use another checkpoint, or train again") from None


def _under(prefix: str, state: dict[str, Tensor]) -> dict[str, Tensor]:
    return {key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)}
