"""Reading checkpoints. They hold tensors and plain values, and loading one runs nothing."""

import copy
import math
import warnings
import zipfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.inputs.files import existing_file
from otfs_torch.link.checkpoints.training_range import TrainingRange
from otfs_torch.link.constellations import Learned
from otfs_torch.phy.constellation import Constellation
from otfs_torch.phy.waveforms import Waveform
from otfs_torch.receivers.compensation import Compensator
from otfs_torch.receivers.detectors import Detector
from otfs_torch.runtime.plugins import construct

# 2 added a detector, a pilot and the options that every method takes; 3 a frame and a waveform's weights;
# 4 a compensator, a constellation and a sensor's options.
FORMAT = 4
HEADER_KEY = "otfs_torch"
_KEPT_OPTIONS = ("pilot", "pdr_db", "waveform", "frame", "compensate", "assume", "constellation", "sender", "knows")

T = TypeVar("T", bound=nn.Module)


@dataclass(frozen=True)
class Checkpoint:
    """A checked checkpoint.

    Attributes:
        method, options, weights: the estimator's. A name is a built-in one, or for a user's class `user:ClassName`.
        detector, detector_options, detector_weights: those of a detector that has weights.
        common: the options of the transmitter that it was trained with, a learned pilot among them.
        waveform_weights, compensator_weights, constellation_weights: those of the parts that `common` names.
        learns_pilot: whether that pilot was a parameter of its own.
        steps: of training so far. Its run has `ended` if it took them all, or was stopped early on purpose.
        most_streams: of its recipe's random channels; infinite where it does not say.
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
    learns_pilot: bool
    steps: int
    ended: bool
    most_streams: float
    compensator_weights: dict[str, Tensor]
    constellation_weights: dict[str, Tensor]

    @property
    def pairs_with_any_method(self) -> bool:
        """Whether it has trained other parts than an estimator."""
        others = self.detector, self.waveform_weights, self.compensator_weights, self.constellation_weights
        return any(others) and not self.weights

    @property
    def options_in_words(self) -> str | None:
        """Its options, as they would follow a method's name."""
        plain = {key: value for key, value in self.common.items() if not isinstance(value, Tensor)}
        options = self.options | {f"detector.{key}": value for key, value in self.detector_options.items()} | plain
        return ":".join(f"{key}={value}" for key, value in options.items()) or None

    def warn_if_unfinished(self) -> None:
        """The `last.ckpt` beside a run's `best.ckpt` shows how far that run came."""
        last = self.path.with_name("last.ckpt")
        with suppress(InputError):
            run = read_checkpoint(last) if self.path.name == "best.ckpt" else self
            if run.resumable and not run.ended:
                warnings.warn(
                    f"{self.path} is of an unfinished training, which stands at step {run.steps} of "
                    f"{run.training['trainer']['max_steps']}; resume it with train.py --ckpt_path {run.path}",
                    stacklevel=1,
                )

    def fitting_copy(self, part: T) -> T:
        """A copy of a user's instance. Where the weights do not fit that, one built with the checkpoint's options."""
        try:
            self.restore(fitting := copy.deepcopy(part))
        except InputError:
            return construct(type(part), self.options_for(type(part)))[0]
        return fitting

    def options_for(self, kind: type) -> dict[str, Any]:
        """The constructor's arguments of the part of this kind that was trained."""
        if issubclass(kind, Waveform | Compensator):
            prefix = "waveform." if issubclass(kind, Waveform) else "compensate."
            return {key.removeprefix(prefix): x for key, x in self.common.items() if key.startswith(prefix)}
        return self.detector_options if issubclass(kind, Detector) else self.options

    def restore(self, part: nn.Module) -> None:
        """Load the weights into a part of the kind that was trained."""
        kinds = (
            (Detector, self.detector_weights),
            (Waveform, self.waveform_weights),
            (Compensator, self.compensator_weights),
            (Constellation | Learned, self.constellation_weights),
        )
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


def load_plain(path: Path, advice: str) -> Any:
    """What `torch.save` wrote, on the CPU, if it holds only tensors and plain values."""
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip():  # torch.load does not check the checksums
                raise zipfile.BadZipFile
        with warnings.catch_warnings(action="ignore"):
            return torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:
        raise InputError(f"{path} is damaged, or holds more than tensors and plain values; {advice}") from error


def read_checkpoint(name: str | Path) -> Checkpoint:
    """Read and check a checkpoint file."""
    path = existing_file(name)
    content = load_plain(path, "use a checkpoint from train.py")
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
            compensator_weights=_under("compensator.", state),
            constellation_weights=_under("constellation.", state),
            learns_pilot="pilot" in state,
            most_streams=max(map(float, head["training"].get("data", {}).get("streams", [math.inf]))),
            steps=(steps := int(content.get("global_step", 0))),
            ended=bool(head.get("ended")) or steps >= head["training"].get("trainer", {}).get("max_steps", 0),
            common=common | ({"pilot": state["pilot"]} if "pilot" in state else {}),
        )
    except InputError:
        raise
    except (KeyError, AttributeError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged ({error!r}); use another checkpoint, or train again") from None


def _under(prefix: str, state: dict[str, Tensor]) -> dict[str, Tensor]:
    return {key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)}
