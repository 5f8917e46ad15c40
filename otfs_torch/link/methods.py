"""The built-in methods, and building a `Link` from a method's name."""

import inspect
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from otfs_torch.channel.scenario import Scenario, load_scenario
from otfs_torch.detectors import DETECTORS
from otfs_torch.estimators.base import Estimator
from otfs_torch.estimators.cross_mf import CrossMF
from otfs_torch.estimators.embedded import Embedded
from otfs_torch.estimators.iterative import Iterative
from otfs_torch.estimators.joint import Joint
from otfs_torch.estimators.multi_pilot import MultiPilot
from otfs_torch.estimators.multi_pilot_tuned import MultiPilotTuned, SinglePilot
from otfs_torch.estimators.profile_net import ProfileNet
from otfs_torch.estimators.unfolded import Unfolded, UnfoldedChirp
from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError, inside, unknown
from otfs_torch.inputs.files import SHIPPED
from otfs_torch.link.checkpoint import Checkpoint, TrainingRange, read_checkpoint
from otfs_torch.link.link import Link
from otfs_torch.link.plugins import blaming, import_estimator
from otfs_torch.phy.coding import TransportCode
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
}
BOUNDS = ("perfect_csi", "no_pilot")
METHODS = (*ESTIMATORS, *BOUNDS)
_TRUE_CHANNEL = "perfect_csi@"

parse_detector = values.choice(*DETECTORS)
parse_code_rate = values.fraction(0.2, 0.94)


def split_options(spec: str) -> tuple[str, dict[str, str]]:
    """A method's name in its one spelling, and the options written after it.

    >>> split_options("Iterative:passes=4")
    ('iterative', {'passes': '4'})
    """
    head, *tail = re.split(r":(?=\w+=)", spec.strip())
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


def build_estimator(name: str, options: Mapping[str, Any], seed: int = 0) -> tuple[Estimator, dict[str, Any]]:
    """An untrained estimator, and its options as parsed after the types of its constructor's defaults."""
    if name.partition("@")[0] in BOUNDS:
        raise InputError(f"{name} is a bound, and has no estimator; name a method such as unfolded")
    kind = ESTIMATORS.get(name) or import_estimator(name)
    parameters = inspect.signature(kind).parameters.values()
    defaults = {p.name: p.default for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    parsers: dict[type, values.Parser[Any]] = {
        bool: values.flag,
        int: values.whole(-(2**53), 2**53),
        float: values.number(),
    }
    parsed = {}
    with inside(name):
        for key, value in options.items():
            if key not in defaults:
                raise (unknown("option", key, defaults) if defaults else InputError(f"it has no option '{key}'"))
            with inside(key):
                parsed[key] = parsers[type(defaults[key])](value) if type(defaults[key]) in parsers else value
        missing = [key for key, default in defaults.items() if default is inspect.Parameter.empty and key not in parsed]
        if missing:
            raise InputError(f"its constructor needs '{missing[0]}'; give it a default, or add :{missing[0]}=VALUE")
        with torch.random.fork_rng([]), blaming(kind):  # torch.nn draws initial weights from the global generator
            torch.default_generator.manual_seed(seed)
            estimator = kind(**parsed)
    # Stored with the weights, so that a later change of a default cannot orphan them.
    return estimator, {key: value for key, value in defaults.items() if type(value) in parsers} | parsed


def load_method(
    method: str | Estimator | None,
    scenario: Scenario | str | Path = "paper",
    *,
    qam: int = 4,
    pdr_db: float | None = None,
    detector: str | None = None,
    code_rate: float | None = None,
    checkpoint: str | Path | None = None,
    **options: Any,
) -> Link:
    """Build a method's link, in evaluation mode on the CPU.

    Args:
        method: a built-in name, `perfect_csi@METHOD`, `file.py:Class`, `module:Class` or an `Estimator`.
            `None` takes the built-in method that `checkpoint` was trained as.
        pdr_db, detector: in place of the method's own.
        code_rate: adds 5G LDPC coding, which needs the extra `coded`.
        checkpoint: weights in place of the shipped ones.
        options: for the estimator's constructor; they may also follow the name, as in `iterative:passes=4`.
            `trained=False` leaves a learned method untrained.

    >>> link = load_method("cross_mf", "paper", qam=16)
    >>> link.receive(link.simulate(2, snr_db=0.0).observation).bits.shape
    torch.Size([2, 4096])
    """
    scenario = load_scenario(scenario)
    stored = None if checkpoint is None else read_checkpoint(checkpoint)
    if isinstance(method, Estimator):
        name, sender, trained_on = type(method).__name__, method, stored.trained_on if stored else None
        if options:
            raise InputError(f"{name} is already built; pass {', '.join(options)} to its constructor")
        if stored:
            stored.restore(method)
    else:
        name, written = split_options(_method_of(stored) if method is None else method)
        sender, trained_on = _sender(name, written | options, stored)
    bound = name.partition("@")[0] in BOUNDS

    with inside("pdr_db"):
        pdr_db = values.number(-200, 200)(sender.pdr_db if pdr_db is None else pdr_db)
    with inside(name):
        transmitter = Transmitter(scenario.grid, qam, sender.pilot, pdr_db)
    # A bound never detects worse than its method does.
    chooser = Estimator if bound and sender.detector != "lmmse" else sender
    with inside("detector"):
        detector = parse_detector(detector or (chooser.dense_detector if scenario.channel.dense else chooser.detector))
    with inside("code_rate"):
        code = None if code_rate is None else TransportCode(transmitter.bits_per_frame, parse_code_rate(code_rate))
    link = Link(name, scenario, transmitter, None if bound else sender, detector, code, None if bound else trained_on)
    return link.eval() if not isinstance(method, Estimator) else link.train(method.training)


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
    if name in BOUNDS:
        if options or stored:
            raise InputError(f"{name} is a bound, and takes no options or weights")
        sender = Estimator()
        sender.pilot = "none" if name == "no_pilot" else "cross"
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
