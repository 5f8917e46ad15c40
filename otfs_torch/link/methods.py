"""The built-in methods, and building a `Link` from a method's name."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from otfs_torch.channel.scenario import Scenario
from otfs_torch.channel.scenario_file import load_scenario
from otfs_torch.detectors.core.interface import Detector
from otfs_torch.detectors.genie import Genie
from otfs_torch.estimators.base import Estimator
from otfs_torch.estimators.cross_mf import CrossMF
from otfs_torch.estimators.embedded import Embedded
from otfs_torch.estimators.iterative import Iterative
from otfs_torch.estimators.joint import Joint
from otfs_torch.estimators.multi_pilot import MultiPilot
from otfs_torch.estimators.multi_pilot_tuned import MultiPilotTuned, SinglePilot
from otfs_torch.estimators.omp import Omp
from otfs_torch.estimators.profile_net import ProfileNet
from otfs_torch.estimators.sbl import Sbl
from otfs_torch.estimators.unfolded import Unfolded, UnfoldedChirp
from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError, inside, unknown
from otfs_torch.inputs.files import SHIPPED
from otfs_torch.link.checkpoint import Checkpoint, TrainingRange, read_checkpoint
from otfs_torch.link.link import Link
from otfs_torch.link.pairing import build_detector, default_detector
from otfs_torch.link.plugins import construct, constructor_defaults, import_class
from otfs_torch.phy.coding import TransportCode
from otfs_torch.phy.pilots import PilotChoice
from otfs_torch.phy.transmitter import Transmitter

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
    "omp": Omp,
    "sbl": Sbl,
}
REFERENCES = ("perfect_csi", "no_pilot", "matched_bound")
METHODS = (*ESTIMATORS, *REFERENCES)
_COMMON = ("detector", "pdr_db", "pilot", "label")
_TRUE_CHANNEL = "perfect_csi@"

parse_code_rate = values.fraction(0.2, 0.94)


def split_options(spec: str) -> tuple[str, dict[str, str]]:
    """A method's name in its one spelling, and the options written after it.

    >>> split_options("Iterative:passes=4")
    ('iterative', {'passes': '4'})
    """
    head, *tail = re.split(r":(?=[\w.]+=)", spec.strip())
    prefix = ""
    if values.name(head).startswith(_TRUE_CHANNEL):
        prefix, head = _TRUE_CHANNEL, head.partition("@")[2]
    if head.lower().endswith(".py"):
        raise InputError(f"'{head}' names no class; write {head}:ClassName")
    if ":" not in head:
        if values.name(head) not in METHODS:
            raise unknown("method", head, METHODS)
        head = values.name(head)
    return prefix + head, {key: value for key, _, value in (option.partition("=") for option in tail)}


def stored_name(name: str) -> str:
    """What a checkpoint calls a method. It never holds a user's file or module, so it cannot load one."""
    return f"user:{name.rpartition(':')[2]}" if ":" in name else name


def estimator_class(name: str) -> type[Estimator]:
    """The class behind a method's name, or behind the method in `perfect_csi@METHOD`. References: `Estimator`."""
    name = name.removeprefix(_TRUE_CHANNEL)
    return Estimator if name in REFERENCES else ESTIMATORS.get(name) or import_class(name, Estimator)


def build_estimator(name: str, options: Mapping[str, Any], seed: int = 0) -> tuple[Estimator, dict[str, Any]]:
    """An untrained estimator, and its options as parsed after the types of its constructor's defaults."""
    if is_reference(name):
        raise InputError(f"{name} is a reference, and has no estimator; name a method such as unfolded")
    kind = estimator_class(name)
    with inside(name):
        return construct(kind, options, seed)


def is_reference(name: str) -> bool:
    """Whether the method is handed the true channel."""
    return name.partition("@")[0] in REFERENCES


def divide_options(kind: type | None, options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options that every method takes, and the others. A constructor keeps any name that it has itself."""
    own = constructor_defaults(kind) if kind else {}
    common = {key: value for key, value in options.items() if key not in own and key.partition(".")[0] in _COMMON}
    return common, {key: value for key, value in options.items() if key not in common}


def load_method(
    method: str | Estimator | None,
    scenario: Scenario | str | Path = "paper",
    *,
    qam: int = 4,
    pdr_db: float | None = None,
    detector: str | Detector | None = None,
    code_rate: float | None = None,
    checkpoint: str | Path | None = None,
    **options: Any,
) -> Link:
    """Build a method's link, in evaluation mode on the CPU.

    Args:
        method: a built-in name, `perfect_csi@METHOD`, `file.py:Class`, `module:Class` or an `Estimator`.
            `None` takes the built-in method that `checkpoint` was trained as.
        pdr_db, detector: in place of the method's own, unless its name is followed by an option of that name.
        code_rate: adds 5G LDPC coding, which needs the extra `coded`.
        checkpoint: weights in place of the shipped ones.
        options: `pilot`, `label`, and those of the estimator's constructor. They may also follow the name, as in
            `iterative:passes=4:detector=ep:detector.rounds=5`. `trained=False` leaves a learned method untrained.

    >>> link = load_method("cross_mf", "paper", qam=16)
    >>> link.receive(link.simulate(2, snr_db=0.0).observation).bits.shape
    torch.Size([2, 4096])
    """
    scenario = load_scenario(scenario)
    stored = None if checkpoint is None else read_checkpoint(checkpoint)
    if isinstance(method, Estimator):
        name, sender, trained_on = type(method).__name__, method, stored.trained_on if stored else None
        common, options = divide_options(None, options)
        if options:
            raise InputError(f"{name} is already built; pass {', '.join(options)} to its constructor")
        if stored:
            stored.restore(method)
    else:
        name, written = split_options(_method_of(stored) if method is None else method)
        common, options = divide_options(estimator_class(name), written | options)
        sender, trained_on = _sender(name, options, stored)
    reference = is_reference(name)

    with inside("pdr_db"):
        pdr_db = values.number(-200, 200)(common.get("pdr_db", sender.pdr_db if pdr_db is None else pdr_db))
    with inside(name):
        transmitter = Transmitter(scenario.grid, qam, _pilot(name, sender, common), pdr_db)
        if name in ESTIMATORS and not transmitter.pilot_energy:
            raise InputError("it estimates the channel from a pilot; choose another pilot than 'none'")
    with inside("detector"):
        detection = _detector(name, detector or default_detector(sender, scenario, reference), common)
    with inside("code_rate"):
        code = None if code_rate is None else TransportCode(transmitter.bits_per_frame, parse_code_rate(code_rate))
    if reference:
        return Link(label_of(common) or name, scenario, transmitter, None, detection, code).eval()
    link = Link(label_of(common) or name, scenario, transmitter, sender, detection, code, trained_on)
    return link.train(isinstance(method, Estimator) and method.training)


def label_of(common: Mapping[str, Any]) -> str | None:
    """The label among a method's common options, if there is one."""
    if "label" in common and not str(common["label"]).strip():
        raise InputError("a label is empty; write :label=NAME, or leave it out")
    return str(common["label"]).strip() if "label" in common else None


def _pilot(name: str, sender: Estimator, common: Mapping[str, Any]) -> PilotChoice:
    if "pilot" not in common:
        return sender.pilot
    pilot = values.name(common["pilot"]) if isinstance(common["pilot"], str) else common["pilot"]
    if sender.reads_only and not (isinstance(pilot, str) and pilot == sender.reads_only):
        other = "perfect_csi" if name == "no_pilot" else "iterative or sbl"
        raise InputError(f"it works with the pilot '{sender.reads_only}' only; use {other} for another")
    return pilot


def _detector(name: str, default: str | Detector, common: Mapping[str, Any]) -> Detector:
    options = {key.partition(".")[2]: value for key, value in common.items() if key.startswith("detector.")}
    if name == "matched_bound":
        if options or "detector" in common:
            raise InputError("matched_bound knows every other symbol, and takes no detector; use no_pilot")
        return Genie()
    chosen = common.get("detector", default)
    if isinstance(chosen, Detector) and options:
        raise InputError(f"{type(chosen).__name__} is already built; pass {', '.join(options)} to its constructor")
    return chosen if isinstance(chosen, Detector) else build_detector(chosen, options)


def _method_of(stored: Checkpoint | None) -> str:
    if stored is None:
        raise InputError("name a method, or give a checkpoint")
    if stored.method not in ESTIMATORS:
        raise InputError(
            f"{stored.path} was trained as the user's class '{stored.method.rpartition(':')[2][:80]}', and a "
            "checkpoint never imports code; name that class among the methods, as FILE.py:CLASS"
        )
    return stored.method


def _sender(name: str, options: dict[str, Any], stored: Checkpoint | None) -> tuple[Estimator, TrainingRange | None]:
    """The estimator whose pilot the method sends, with its weights."""
    name = name.removeprefix(_TRUE_CHANNEL)
    if name in REFERENCES:
        if stored:
            raise InputError(f"{name} is a reference, and takes no weights")
        if options:
            with inside(name):
                raise unknown("option", next(iter(options)), _COMMON)
        sender = Estimator()
        sender.pilot = "cross" if name == "perfect_csi" else "none"
        sender.reads_only = "none" if name == "no_pilot" else None
        return sender, None
    shipped = SHIPPED / "models" / f"{name}.ckpt"
    with inside("trained"):
        trained = values.flag(options.pop("trained", True))
    if stored is None and trained and name in ESTIMATORS and shipped.exists():
        stored = read_checkpoint(shipped)
    if stored is not None and stored.method != stored_name(name):
        raise InputError(f"{stored.path} was trained as {stored.method[:80]}, not {name}; name that method")
    estimator, used = build_estimator(name, (stored.options if stored else {}) | options)
    if not (trained and list(estimator.parameters())):
        return estimator, None
    if stored is None and name in ESTIMATORS:
        raise InputError(f"the shipped weights {shipped} are missing; reinstall, or give a checkpoint")
    if stored is None:
        return estimator, None
    if any(used[key] != value for key, value in stored.options.items() if key in options and name in ESTIMATORS):
        raise InputError(f"{name} was trained with {stored.options}; train with your options, or add trained=false")
    stored.restore(estimator)
    return estimator, stored.trained_on
