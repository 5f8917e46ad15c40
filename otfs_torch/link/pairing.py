"""Choosing a link's detector, waveform and frame, and building the parts from their names."""

from collections.abc import Mapping
from typing import Any

from otfs_torch.channel.scenario import Scenario
from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.inputs.files import SHIPPED
from otfs_torch.link.checkpoints.reading import read_checkpoint
from otfs_torch.phy.frames import FRAMES, parse_frame
from otfs_torch.phy.waveforms import WAVEFORMS, Waveform, parse_waveform
from otfs_torch.receivers.detectors import DETECTORS, Detector
from otfs_torch.receivers.detectors.genie import Genie
from otfs_torch.receivers.receiver import FirstStage, OwnDetector
from otfs_torch.runtime.plugins import construct, constructor_defaults, import_class

OWN_DETECTOR = "own"  # what the results call that of a `Receiver`


def parse_detector(value: Any) -> str:
    """A built-in detector's name in its one spelling, or a user's `FILE.py:Class` as it is."""
    return name_or_class(value, values.choice(*DETECTORS))


def name_or_class(value: Any, built_in: values.Parser[str]) -> str:
    spec = values.text(value).strip()
    if spec.lower().endswith(".py"):
        raise InputError(f"'{spec}' names no class; write {spec}:ClassName")
    return spec if ":" in spec else built_in(spec)


def default_detector(sender: FirstStage, scenario: Scenario, reference: bool) -> str:
    """The detector of `sender`'s class if it sets one; else `ep` where paths may share a beam, and else `mrc_ic`."""
    usual = "ep" if scenario.shares_beams else "mrc_ic"
    ancestry = type(sender).__mro__
    if not any(
        {"detector", "dense_detector"} & vars(x).keys() for x in (sender, *ancestry[: ancestry.index(FirstStage)])
    ):
        return usual
    own = parse_detector(sender.dense_detector if scenario.channel.dense else sender.detector)
    return usual if reference and DETECTORS.get(own, Detector).one_path_a_beam else own


def build_detector(spec: str, options: Mapping[str, Any] | None = None, seed: int = 0) -> Detector:
    """The detector that `spec` names, with `options` for its constructor. Any shipped weights are loaded.

    The option `trained=false` leaves them out.
    """
    name, options = parse_detector(spec), dict(options or {})
    kind, shipped = DETECTORS.get(name) or import_class(name, Detector), SHIPPED / "models" / f"{name}.ckpt"
    with inside(name):
        trained = "trained" in constructor_defaults(kind) or values.flag(options.pop("trained", True))
        stored = read_checkpoint(shipped) if trained and name in DETECTORS and shipped.exists() else None
        detector, used = construct(kind, (stored.detector_options if stored else {}) | options, seed)
        if stored and used != stored.detector_options:
            raise InputError(
                f"it was trained with {stored.detector_options}; train it so, or add detector.trained=false"
            )
    if stored:
        stored.restore(detector)
    return detector


def build_untrained(spec: str, options: Mapping[str, Any], seed: int = 0) -> Detector:
    """The same without any shipped weights, to train it or to load others."""
    return build_detector(spec, {**options, **({"trained": False} if parse_detector(spec) in DETECTORS else {})}, seed)


def build_waveform(spec: str, options: Mapping[str, Any] | None = None, seed: int = 0) -> Waveform:
    """The same for a waveform."""
    name = name_or_class(spec, parse_waveform)
    kind = WAVEFORMS.get(name) or import_class(name, Waveform)
    with inside(name):
        return construct(kind, options or {}, seed)[0]


def options_for(part: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options of a part's constructor, among those written as `part.KEY`."""
    return {key.partition(".")[2]: value for key, value in options.items() if key.startswith(f"{part}.")}


def in_frame(scenario: Scenario, waveform: Waveform, asked: Any) -> Scenario:
    """The scenario in the frame that a method `asked` for, or else in the one that its waveform needs."""
    with inside("frame"):
        frame = parse_frame((waveform.needs_frame or scenario.frame) if asked is None else asked)
    if waveform.needs_frame not in (None, frame):
        raise InputError(f"{waveform.name} needs the frame {waveform.needs_frame}, not {frame}; leave out :frame")
    if frame == scenario.frame:
        return scenario
    # OFDM beside Zak-OTFS is plain OFDM. A frame that is asked for must fit the scenario's pulses.
    plain = waveform.needs_frame and not FRAMES[frame].takes_pulses
    return scenario.in_frame(frame, keep_pulses=not plain)


def detector_name(detector: Detector) -> str:
    """What the results call it: its built-in name, or else its class's."""
    names = {kind: name for name, kind in DETECTORS.items()} | {Genie: "genie", OwnDetector: OWN_DETECTOR}
    return names.get(type(detector), type(detector).__name__)
