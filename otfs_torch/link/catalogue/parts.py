"""A method's parts beside its estimator: its own, or else a checkpoint's, with their weights."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from otfs_torch.channel.scenario import Scenario
from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.link.catalogue.naming import Method
from otfs_torch.link.catalogue.presets import REFERENCES, stored_name
from otfs_torch.link.checkpoints.reading import Checkpoint
from otfs_torch.link.compensators import build_compensator
from otfs_torch.link.constellations import Learned, build_constellation
from otfs_torch.link.pairing import (
    build_detector,
    build_untrained,
    build_waveform,
    default_detector,
    options_for,
    parse_detector,
)
from otfs_torch.phy.constellation import Constellation
from otfs_torch.phy.waveforms import Waveform
from otfs_torch.receivers.compensation import Compensator
from otfs_torch.receivers.detectors import DETECTORS, Detector
from otfs_torch.receivers.receiver import FirstStage, OwnDetector, Receiver


def constellation_of(method: Method, stored: Checkpoint | None) -> Constellation | Learned | str | None:
    """The method's own, or else the checkpoint's. It takes the checkpoint's weights if it has such parameters."""
    weights = stored.constellation_weights if stored else {}
    choice = ((stored.common if stored else {}) | method.common).get("constellation")
    if choice is None:
        return None
    with inside("constellation"):
        is_stored_table = isinstance(choice, Tensor) and "constellation" not in method.common
        own = Constellation(choice, trainable=bool(weights)) if is_stored_table else build_constellation(choice)
    if stored and weights and not isinstance(own, str) and own.state_dict().keys() == weights.keys():
        stored.restore(own)
    return own


def compensator_of(method: Method, stored: Checkpoint | None) -> Compensator | str:
    """The method's own, or else the checkpoint's, with its weights. One that follows from the scenario stays a name."""
    common: dict[str, Any] = (stored.common if stored else {}) | method.common
    if common.get("compensate") is None:
        return "none"
    if stored and (stored.compensator_weights or "compensate" not in method.common):
        trained = str(stored.common["compensate"])
        if stored_name(common["compensate"]) != trained or (":" in trained and "compensate" not in method.common):
            raise InputError(
                f"{stored.path} holds the compensator '{trained.rpartition(':')[2][:80]}', and a checkpoint never "
                "imports code; name it as :compensate=, a user's class as FILE.py:CLASS"
            )
    given = method.common if isinstance(common["compensate"], Compensator) else common
    with inside("compensate"):
        compensator = build_compensator(common["compensate"], options_for("compensate", given))
    if stored and stored.compensator_weights and isinstance(compensator, Compensator):
        stored.restore(compensator)
    return compensator


def waveform_of(method: Method, default: str, stored: Checkpoint | None) -> Waveform:
    """The method's own, or else the checkpoint's. It takes the checkpoint's options and weights if it is that one."""
    trained = stored.common.get("waveform", default) if stored else default
    chosen, options = method.common.get("waveform", trained), options_for("waveform", method.common)
    if isinstance(chosen, Waveform) and options:
        raise InputError(f"{type(chosen).__name__} is already built; pass {', '.join(options)} to its constructor")
    same = stored is not None and stored_name(chosen) == stored_name(trained)
    unnamed = "waveform" not in method.common and ":" in str(trained) and trained != default
    if stored and (unnamed or (stored.waveform_weights and not same)):
        raise InputError(
            f"{stored.path} holds the user's waveform '{str(trained).rpartition(':')[2][:80]}', and a checkpoint "
            "never imports code; name that class as :waveform=FILE.py:CLASS"
        )
    if not isinstance(chosen, Waveform):
        chosen = build_waveform(chosen, (options_for("waveform", stored.common) if stored and same else {}) | options)
    if stored and same:
        stored.restore(chosen)
    return chosen


def detector_of(
    method: Method, sender: FirstStage, scenario: Scenario, common: Mapping[str, Any], stored: Checkpoint | None
) -> Detector:
    options = options_for("detector", common)
    if isinstance(sender, Receiver):
        return OwnDetector()
    if sender.only_detector:
        if options or "detector" in method.common:
            raise InputError(f"it is told {sender.only_detector.told}, and takes no detector; use no_pilot")
        return sender.only_detector()
    default = default_detector(sender, scenario, method.true_channel)
    chosen = common.get("detector", stored.detector if stored and stored.detector in DETECTORS else default)
    if method.source in REFERENCES and "trained" in method.own:  # a reference has only its detector to train
        options["trained"] = method.own["trained"]
    chosen = chosen if isinstance(chosen, Detector) else parse_detector(chosen)
    if isinstance(chosen, Detector) and options:
        raise InputError(f"{type(chosen).__name__} is already built; pass {', '.join(options)} to its constructor")
    if stored is None or stored.detector is None:
        return chosen if isinstance(chosen, Detector) else build_detector(chosen, options)
    if stored_name(chosen) != stored.detector:
        raise InputError(
            f"{stored.path} holds the user's detector '{stored.detector.rpartition(':')[2][:80]}', and a checkpoint "
            "never imports code; name that class as the detector, as FILE.py:CLASS"
        )
    detection = chosen if isinstance(chosen, Detector) else build_untrained(chosen, stored.detector_options | options)
    stored.restore(detection)
    return detection
