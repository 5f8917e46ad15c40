"""Building a `Link` from a method."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from torch.nn import Module

from otfs_torch.channel.scenario import Scenario
from otfs_torch.channel.scenario_file import ScenarioSource, load_scenario
from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError, inside, unknown
from otfs_torch.inputs.files import SHIPPED
from otfs_torch.link.catalogue.naming import COMMON_OPTIONS, Method, MethodSource, estimator_class, split_options
from otfs_torch.link.catalogue.parts import compensator_of, constellation_of, detector_of, waveform_of
from otfs_torch.link.catalogue.presets import AUTO, BUILT_IN, ESTIMATORS, METHODS, REFERENCES, is_reference, stored_name
from otfs_torch.link.checkpoints.reading import Checkpoint, read_checkpoint
from otfs_torch.link.checkpoints.training_range import TrainingRange
from otfs_torch.link.compensators import compensator_for
from otfs_torch.link.constellations import constellation_for
from otfs_torch.link.link import Link
from otfs_torch.link.pairing import (
    detector_name,
    in_frame,
)
from otfs_torch.link.radar import Radar
from otfs_torch.phy.block import keeping_modes
from otfs_torch.phy.coding import NrMapping, TransportCode
from otfs_torch.phy.pilots import PilotChoice
from otfs_torch.phy.transmitter import Transmitter
from otfs_torch.phy.waveforms import Waveform
from otfs_torch.receivers.compensation import Compensator
from otfs_torch.receivers.detectors import Detector
from otfs_torch.receivers.receiver import FirstStage
from otfs_torch.runtime.plugins import construct, constructor_defaults
from otfs_torch.sensing.sensor import Sensor

__all__ = ["ESTIMATORS", "METHODS", "build_estimator", "load_method", "parse_code_rate", "split_options", "stored_name"]

parse_code_rate = values.fraction(0.1, 0.94)
parse_interleaver = values.choice("random", "nr")


def build_estimator(name: str, options: Mapping[str, Any], seed: int = 0) -> tuple[FirstStage, dict[str, Any]]:
    """An untrained estimator, and its options as parsed after the types of its constructor's defaults."""
    if is_reference(name):
        raise InputError(f"{name} is a reference, and has no estimator; name a method such as unfolded")
    kind = estimator_class(name)
    with inside(name):
        return construct(kind, options, seed)


def load_method(
    method: MethodSource | None,
    scenario: ScenarioSource = "paper",
    *,
    qam: int | str = 4,
    pdr_db: float | None = None,
    detector: str | Detector | None = None,
    code_rate: float | None = None,
    checkpoint: str | Path | None = None,
    interleaver: str = "random",
    **options: Any,
) -> Link:
    """Build a method's link, on the CPU. Parts that it builds are in evaluation mode, and instances keep theirs.

    Args:
        method: anything that `Method` takes, or a `Method`. `None` is the built-in one that `checkpoint` holds.
        scenario: anything that `load_scenario` takes.
        qam: 2 for BPSK, 4, 16, 64 or 256; "8psk", "16apsk" or "32apsk"; or the size of its own constellation.
        pdr_db: the pilot-to-data energy ratio, in place of the method's default. An option of that name wins.
        detector: in place of the method's default. An option of that name wins.
        code_rate: adds 5G LDPC coding, which needs the extra `coded`.
        checkpoint: weights in place of the shipped ones.
        interleaver: "nr" maps code bits to symbols as TS 38.212 does. It favours each block's first bits.
        options: those of `Method`. They may also follow the name, as in
            `iterative:passes=4:detector=ep:detector.rounds=5`. `trained=False` leaves a learned method untrained.

    >>> link = load_method("cross_mf", "paper", qam=16)
    >>> link.receive(link.simulate(2, snr_db=0.0).observation).bits.shape
    torch.Size([2, 4096])
    """
    scenario, qam = load_scenario(scenario), values.modulation(qam)
    stored = None if checkpoint is None else read_checkpoint(checkpoint)
    method = Method(method_of(stored) if method is None else method, **options)
    flags = {key: value for key, value in {"pdr_db": pdr_db, "detector": detector}.items() if value is not None}
    link_of = partial(_link, scenario, qam, code_rate, interleaver, stored, flags)
    try:
        return _build(method, stored, link_of, detector)
    except InputError as error:
        named = str(error).startswith((method.name, method.short_name, str(method.source)))
        raise type(error)(f"{f'{method.name}: ' * (not named)}{error}") from error.__cause__


def _build(method: Method, stored: Checkpoint | None, link_of: Callable[..., Link], detector: Any) -> Link:
    sender, trained_on = _sender(method, stored)
    instances = [part for part in (*method.users_parts, detector) if isinstance(part, Module)]
    if isinstance(sender, Sensor):
        common = (stored.common if stored else {}) | method.common
        sending = _sending(sender, method, common)
        own = link_of(sending, *_sender(sending, None))
        link: Link = Radar(method.name, sender, own, common.get("knows", "frame"), trained_on)
    else:
        link = link_of(method, sender, trained_on)
    with keeping_modes(*instances):
        link.eval()
    link.training = any(module.training for part in instances for module in part.modules())
    return link


def _sending(sensor: Sensor, method: Method, common: Mapping[str, Any]) -> Method:
    """The method whose frames a sensor hears. Only a built-in one, so that a checkpoint's option imports no code."""
    options = {key: value for key, value in method.common.items() if key not in ("sender", "knows")}
    if "sender" not in common and not (isinstance(sensor.pilot, str) and sensor.pilot == Sensor.pilot):
        options = {"pilot": sensor.pilot, "pdr_db": sensor.pdr_db} | options
    with inside("sender"):
        usual = "perfect_csi" if "pilot" in {*common, *options} else "no_pilot"
        return Method(values.choice(*METHODS)(common.get("sender", usual)), **options)


def _link(
    scenario: Scenario,
    modulation: int | str,
    code_rate: float | None,
    interleaver: str,
    stored: Checkpoint | None,
    flags: dict[str, Any],
    method: Method,
    sender: FirstStage,
    trained_on: TrainingRange | None,
) -> Link:
    oracle = None if method.is_twin else sender.as_oracle()
    common: dict[str, Any] = (stored.common if stored else {}) | flags | method.common

    with inside("code_rate"):
        code_rate = None if code_rate is None else parse_code_rate(code_rate)
    if sender.default_turbo and code_rate is None:
        raise InputError("it decodes inside its loop, and needs a code; add --code-rate or --adapt, or use unfolded_ep")
    own = constellation_of(method, stored)
    with nullcontext() if own is None else inside("constellation"):
        points, qam = constellation_for(modulation, own), values.points_in(modulation)
    with inside("waveform"):
        waveform = waveform_of(method, sender.default_waveform, stored)
    with inside(method.name):
        scenario = in_frame(scenario, waveform, common.get("frame"))
        if not method.true_channel:
            sender.refuse_unfit(scenario.grid)
        # The sender knows whether Dopplers are whole, even where that is hidden from the receiver.
        waveform = waveform.on(replace(scenario.grid, whole_dopplers=scenario.site.whole_dopplers))
        if chosen := sender.pilot_for(scenario, waveform, qam, code_rate, common.get("pilot")):
            common |= {"pilot": chosen[0], "pdr_db": chosen[1] if common.get("pdr_db") is None else common["pdr_db"]}
        with inside("pdr_db"):
            pdr_db = _pdr_db(common.get("pdr_db"), sender, scenario, waveform, qam)
        transmitter = Transmitter(scenario.grid, points, _pilot(method, sender, common), pdr_db, waveform)
        if (method.source in ESTIMATORS or oracle) and not (method.is_twin or transmitter.pilot_energy):
            raise InputError("it estimates the channel from a pilot; choose another pilot than 'none'")
        estimator = None if method.true_channel else sender.for_scenario(scenario)
    with inside("detector"):
        detection = detector_of(method, sender, scenario, common, stored)
        if not detection.can_detect(waveform):
            raise InputError(
                f"{detector_name(detection)} cannot detect the waveform {waveform.name}; use ep, lmmse or one_tap"
            )
    with inside("interleaver"):
        as_5g = parse_interleaver(interleaver) == "nr"
    with inside("code_rate"):
        mapping = NrMapping(transmitter.qam.bits_per_symbol, scenario.tx_antennas) if as_5g else None
        code = (
            None if code_rate is None else TransportCode(transmitter.bits_per_frame, code_rate, scenario.users, mapping)
        )
    link = Link(method.name, scenario, transmitter, estimator, detection, code, trained_on)
    link.oracle, link.compensator = (
        oracle,
        compensator_for(scenario, compensator_of(method, stored), common.get("assume")),
    )
    if link.compensator is not None and link.compensator.every_round and not detection.calls_hardware:
        raise InputError(
            f"compensate: {link.compensate} works in the rounds of the detector ep, and this method has "
            f"{link.detector}; use :compensate=textbook{'' if link.is_whole else ', or add :detector=ep'}"
        )
    link.turbo = common.get("turbo", sender.default_turbo)
    return link


def with_built_parts(method: Method, stored: Checkpoint | None = None) -> Method:
    """The same method with instances, which hold the weights of `stored` or else any shipped ones.

    A detector or a waveform that neither the method nor the checkpoint names stays the default.
    """
    sender, _ = _sender(method, stored)
    common: dict[str, Any] = (stored.common if stored else {}) | method.common
    parts: dict[str, Any] = {}
    if "waveform" in common:
        parts["waveform"] = waveform_of(method, sender.default_waveform, stored)
    if "detector" in common or (stored and stored.detector):
        parts["detector"] = detector_of(method, sender, Scenario(), common, stored)
    if isinstance(compensator := compensator_of(method, stored), Compensator):
        parts["compensate"] = compensator
    if (own := constellation_of(method, stored)) is not None:
        parts["constellation"] = own
    return method.with_parts(sender, parts, common)


def _pdr_db(asked: Any, sender: FirstStage, scenario: Scenario, waveform: Waveform, qam: int) -> float:
    if values.name(asked) == AUTO:
        raise InputError("auto chooses a PDR for each point of a simulated sweep; give a number here")
    if asked is not None:
        return values.number(-200, 200)(asked)
    default = values.number(-200, 200)(sender.default_pdr_db(scenario.antennas, qam))
    grid = scenario.grid
    released = waveform.keeps_defaults and grid.format.slots_apart and not scenario.channel.in_bins and qam > 2
    return default if released and grid.streams == 1 else sender.pdr_for_grid(default, grid)


def _pilot(method: Method, sender: FirstStage, common: Mapping[str, Any]) -> PilotChoice:
    if "pilot" not in common:
        return sender.pilot
    pilot = common["pilot"]
    pilot = values.name(pilot) if isinstance(pilot, str) else pilot
    if sender.reads_only and not (isinstance(pilot, str) and pilot == sender.reads_only):
        raise InputError(f"it works with the pilot '{sender.reads_only}' only; use {sender.for_any_pilot} for another")
    return sender.pilot if sender.reads_only else pilot


def method_of(stored: Checkpoint | None) -> str:
    """The built-in method that a checkpoint holds."""
    if stored is None:
        raise InputError("name a method, or give a checkpoint")
    if stored.method not in METHODS:
        raise InputError(
            f"{stored.path} was trained as the user's class '{stored.method.rpartition(':')[2][:80]}', and a "
            "checkpoint never imports code; name that class among the methods, as FILE.py:CLASS"
        )
    return stored.method


def _sender(method: Method, stored: Checkpoint | None) -> tuple[FirstStage, TrainingRange | None]:
    """The estimator whose pilot the method sends, with its weights."""
    source, options = method.source, dict(method.own)
    trained_on = stored.trained_on if stored else None
    if stored and stored.pairs_with_any_method:
        stored = None
    if isinstance(source, FirstStage):
        if options:
            raise InputError(f"{type(source).__name__} is already built; pass {', '.join(options)} to its constructor")
        if stored:
            stored.restore(source)
        return source, trained_on
    if source in REFERENCES:
        if stored and stored.method != source:
            raise InputError(f"{source} is a reference, and takes no weights")
        options.pop("trained", None)
        kind = REFERENCES[source]
        with inside(source):
            if options and not constructor_defaults(kind):
                raise unknown("option", next(iter(options)), COMMON_OPTIONS)
            return construct(kind, options)[0], trained_on
    estimator, weights_range = _named_estimator(source, options, stored)
    return estimator, weights_range or trained_on


def _named_estimator(
    name: str, options: dict[str, Any], stored: Checkpoint | None
) -> tuple[FirstStage, TrainingRange | None]:
    shipped = SHIPPED / "models" / f"{name}.ckpt"
    with inside("trained"):
        trained = values.flag(options.pop("trained", True))
    if stored is None and trained and name in BUILT_IN and shipped.exists():
        stored = read_checkpoint(shipped)
    if stored is not None and stored.method != stored_name(name):
        raise InputError(f"{stored.path} was trained as {stored.method[:80]}, not {name}; name that method")
    estimator, used = build_estimator(name, (stored.options if stored else {}) | options)
    if not (trained and estimator.state_dict()):
        estimator.trained_up_to_qam = 0
        return estimator, None
    if stored is None and name in BUILT_IN:
        raise InputError(f"the shipped weights {shipped} are missing; reinstall, or give a checkpoint")
    if stored is None:
        return estimator, None
    fixed = {key: value for key, value in stored.options.items() if key not in estimator.free_options}
    if name in BUILT_IN and any(used[key] != value for key, value in fixed.items() if key in options):
        raise InputError(f"{name} was trained with {fixed}; train with your options, or add trained=false")
    stored.restore(estimator)
    estimator.trained_up_to_qam, estimator.trained_up_to_streams = stored.trained_on.qam[1], stored.most_streams
    if estimator.any_array:
        return estimator, replace(stored.trained_on, antennas=TrainingRange.antennas)
    return estimator, stored.trained_on
