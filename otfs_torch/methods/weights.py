"""The parts of a method that have weights, and saving them."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from otfs_torch.checkpoints.reading import HEADER_KEY, header
from otfs_torch.checkpoints.training_range import TrainingRange
from otfs_torch.detectors import Detector
from otfs_torch.estimators.base import Estimator
from otfs_torch.inputs.errors import InputError
from otfs_torch.inputs.files import replacing
from otfs_torch.inputs.plugins import options_of
from otfs_torch.link.link import Link
from otfs_torch.link.pairing import build_untrained, build_waveform, options_for
from otfs_torch.methods.loading import build_estimator
from otfs_torch.methods.naming import Method, MethodSource
from otfs_torch.methods.presets import REFERENCES, stored_name
from otfs_torch.phy.block import Block
from otfs_torch.phy.waveforms import Waveform


class Weights(Block):
    """A method with its estimator, detector and waveform built once, so that many links can share them.

    Its state is what a checkpoint holds: the `estimator`, the `detection`, the `waveform`, and a separate `pilot`.
    """

    estimator: Estimator | None
    detection: Detector | None
    waveform: Waveform | None
    pilot: Tensor | None

    def hold(self, method: Method, seed: int = 0) -> None:
        """Take the method's instances, and build its named parts untrained."""
        source, common = method.source, dict(method.common)
        if isinstance(source, str) and not method.true_channel:
            source = build_estimator(source, method.own, seed)[0]
        for part, build in (("detector", build_untrained), ("waveform", build_waveform)):
            if isinstance(common.get(part), str):
                built = build(common[part], options_for(part, common), seed)
                common = {key: value for key, value in common.items() if key.partition(".")[0] != part} | {part: built}
        named_twin = method.true_channel and source not in REFERENCES
        self.method = Method(source, **(method.own if named_twin else {}), **common)
        if named_twin:
            self.method = self.method.perfect_csi()
        self.estimator = None if method.true_channel or isinstance(source, str) else source
        self.detection, self.waveform = common.get("detector"), common.get("waveform")
        pilot = common.get("pilot")
        self.pilot = pilot if isinstance(pilot, nn.Parameter) else None

    def describe(self, trained_on: TrainingRange, training: dict[str, Any]) -> dict[str, Any]:
        """The checkpoint's header."""
        source, detection = self.method.source, self.detection
        described = header(
            stored_name(source), options_of(self.estimator) if self.estimator else {}, trained_on, training
        )
        described["common"] = {k: v for k, v in self.method.common.items() if isinstance(v, str | int | float | Tensor)}
        if self.waveform is not None:
            options = {f"waveform.{key}": value for key, value in options_of(self.waveform).items()}
            described["common"] |= {"waveform": stored_name(self.waveform)} | options
        if detection is not None and detection.state_dict():
            described |= {"detector": stored_name(detection), "detector_options": options_of(detection)}
        return described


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
    weights.hold(Method(method))
    state = {key: value.detach().cpu() for key, value in weights.state_dict().items()}
    if isinstance(method, str) or not state:
        raise InputError("there are no weights to save; give the Estimator, Detector or Link that you trained")
    with replacing(path := Path(path).expanduser()) as scratch:
        torch.save({HEADER_KEY: weights.describe(TrainingRange(), {}), "state_dict": state}, scratch)
    return path


def _method_of(link: Link) -> Method:
    sender = link.transmitter
    options: dict[str, Any] = {"detector": link.detection} if link.detection.state_dict() else {}
    if stored_name(sender.waveform) != (link.estimator or Estimator).default_waveform:
        options["waveform"] = sender.waveform
    if link.estimator is None:
        return Method("perfect_csi" if sender.pilot_energy else "no_pilot", **options)
    if sender.pdr_db != link.estimator.default_pdr_db(link.scenario.antennas, sender.qam.order):
        options["pdr_db"] = sender.pdr_db
    own = link.estimator.pilot
    if sender.pilot_name != (own if isinstance(own, str) else getattr(own, "pilot_name", "custom")):
        options["pilot"] = sender.pilot.detach().cpu() if sender.pilot_name == "custom" else sender.pilot_name
    return Method(link.estimator, **options)
