"""The parts of a method that have weights, and saving them."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.inputs.files import replacing
from otfs_torch.inputs.values import NAMED_CONSTELLATIONS
from otfs_torch.link.catalogue.loading import build_estimator
from otfs_torch.link.catalogue.naming import Method, MethodSource
from otfs_torch.link.catalogue.presets import stored_name
from otfs_torch.link.checkpoints.reading import HEADER_KEY, header
from otfs_torch.link.checkpoints.training_range import TrainingRange
from otfs_torch.link.compensators import build_compensator
from otfs_torch.link.constellations import Learned, as_stored, build_constellation
from otfs_torch.link.link import Link
from otfs_torch.link.pairing import build_untrained, build_waveform, options_for
from otfs_torch.phy.block import Block
from otfs_torch.phy.constellation import Constellation
from otfs_torch.phy.waveforms import Waveform
from otfs_torch.receivers.compensation import Compensator
from otfs_torch.receivers.detectors import Detector
from otfs_torch.receivers.receiver import FirstStage
from otfs_torch.runtime.plugins import options_of


class Weights(Block):
    """A method with its estimator, detector and waveform built once, so that many links can share them.

    Its state is what a checkpoint holds: the `estimator`, the `detection`, the `waveform`, the `compensator`, the
    `constellation`, and a separate `pilot`.
    """

    estimator: FirstStage | None
    detection: Detector | None
    waveform: Waveform | None
    compensator: Compensator | None
    constellation: Constellation | Learned | None
    pilot: Tensor | None

    def hold(self, method: Method) -> None:
        """Take the instances of a method whose parts are built."""
        self.method, source, common = method, method.source, method.common
        self.estimator = None if method.true_channel or isinstance(source, str) else source
        self.detection, self.waveform = common.get("detector"), common.get("waveform")
        pilot, compensator = common.get("pilot"), common.get("compensate")
        self.compensator = compensator if isinstance(compensator, Compensator) else None
        points = common.get("constellation")
        self.constellation = points if isinstance(points, Constellation | Learned) else None
        self.pilot = pilot if isinstance(pilot, nn.Parameter) else None

    def describe(self, trained_on: TrainingRange, training: dict[str, Any]) -> dict[str, Any]:
        """The checkpoint's header."""
        source, detection = self.method.source, self.detection
        described = header(
            stored_name(source), options_of(self.estimator) if self.estimator else {}, trained_on, training
        )
        kept = {k: v for k, v in self.method.common.items() if isinstance(v, str | int | float | Tensor)}
        described["common"] = {k: v.detach().cpu() if isinstance(v, Tensor) else v for k, v in kept.items()}
        for option, part in {"waveform": self.waveform, "compensate": self.compensator}.items():
            if part is not None:
                options = {f"{option}.{key}": value for key, value in options_of(part).items()}
                described["common"] |= {option: stored_name(part)} | options
        if self.constellation is not None:
            described["common"]["constellation"] = as_stored(self.constellation)
        if detection is not None and detection.state_dict():
            described |= {"detector": stored_name(detection), "detector_options": options_of(detection)}
        return described


def with_untrained_parts(method: Method, seed: int = 0) -> Method:
    """The same method with its named parts built, at their initial weights."""
    source, common, estimator = method.source, method.common, None
    if isinstance(source, str) and not method.true_channel:
        estimator = build_estimator(source, method.own, seed)[0]
    builders: dict[str, Any] = {
        "detector": build_untrained,
        "waveform": build_waveform,
        "compensate": build_compensator,
    }
    named = [part for part in builders if isinstance(common.get(part), str)]
    parts = {part: builders[part](common[part], options_for(part, common), seed) for part in named}
    if common.get("constellation") is not None:
        with inside("constellation"):
            parts["constellation"] = build_constellation(common["constellation"])
    return method.with_parts(estimator, parts, common)


def save_checkpoint(method: MethodSource | Link, path: str | Path) -> Path:
    """Save what you trained in a loop of your own, so that `--ckpt` and `load_method` take it.

    Args:
        method: an `Estimator`, a `Detector`, a `Method` that holds them or a `Waveform`, or a `Link`.
        path: the file. One that is there is replaced, all at once.

    Returns:
        That path.
    """
    if isinstance(method, Link):
        method = _method_of(method)
    weights = Weights()
    weights.hold(with_untrained_parts(Method(method)))
    state = {key: value.detach().cpu() for key, value in weights.state_dict().items()}
    if isinstance(method, str) or not state:
        raise InputError("there are no weights to save; give the Estimator, Detector or Link that you trained")
    with replacing(path := Path(path).expanduser()) as scratch:
        torch.save({HEADER_KEY: weights.describe(TrainingRange(), {}), "state_dict": state}, scratch)
    return path


def _method_of(link: Link) -> Method:
    sender = link.transmitter
    options: dict[str, Any] = {"detector": link.detection} if link.detection.state_dict() else {}
    if isinstance(sender.qam, Constellation) and sender.qam.name not in NAMED_CONSTELLATIONS:
        options["constellation"] = sender.qam
    if link.compensator is not None and link.compensator.state_dict():
        options["compensate"] = link.compensator
    if stored_name(sender.waveform.plain) != (link.estimator or FirstStage).default_waveform:
        options["waveform"] = sender.waveform.plain
    if link.estimator is None:
        return Method("perfect_csi" if sender.pilot_energy else "no_pilot", **options)
    if sender.pdr_db != link.estimator.default_pdr_db(link.scenario.antennas, sender.qam.order):
        options["pdr_db"] = sender.pdr_db
    own = link.estimator.pilot
    if sender.pilot_name != (own if isinstance(own, str) else getattr(own, "pilot_name", "custom")):
        options["pilot"] = sender.pilot.detach().cpu() if sender.pilot_name == "custom" else sender.pilot_name
    return Method(link.estimator, **options)
