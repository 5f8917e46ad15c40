"""Naming a method: a preset or a user's class, and the options that change its other parts."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from otfs_torch.estimators.base import Estimator
from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError, unknown
from otfs_torch.link.catalogue.presets import BUILT_IN, METHODS, REFERENCES, SENSORS, TRUE_CHANNEL, is_reference
from otfs_torch.link.constellations import is_table
from otfs_torch.phy.waveforms import Waveform, parse_waveform
from otfs_torch.receivers.compensation import Compensator
from otfs_torch.receivers.detectors import DETECTORS, Detector
from otfs_torch.receivers.receiver import FirstStage, Receiver
from otfs_torch.runtime import plugins
from otfs_torch.sensing.sensor import Sensor

COMMON_OPTIONS = (
    "detector",
    "pdr_db",
    "pilot",
    "waveform",
    "frame",
    "turbo",
    "compensate",
    "assume",
    "constellation",
    "label",
    "sender",
    "knows",
)
PART_OPTIONS = ("detector", "waveform", "compensate")  # each may be a user's class, and takes options of its own


class Method:
    """A method with its options. It goes wherever a method's name does.

    Args:
        method: a built-in name, `perfect_csi@METHOD`, `file.py:Class` or `module:Class`, each with any
            `:option=value`; or an `Estimator`, `Receiver` or `Sensor`. A `Detector`, or its name, stands for
            `no_pilot` with it.
        options: `detector`, `pilot`, `pdr_db`, `waveform`, `frame`, `turbo`, `compensate`, `assume`,
            `constellation`, `label`, a sensor's `sender` and `knows`, and those of the estimator.

    Attributes:
        source: the estimator's name without `perfect_csi@`, or its instance.
        true_channel: whether it stands for `perfect_csi@` that estimator.
        common: the options that every method takes.
        own: those of the estimator.
        senses: whether it is a sensor.

    >>> Method("sbl:passes=2", detector="lmmse").label
    'sbl:passes=2:detector=lmmse'
    """

    _prefix: str
    _head: Any
    _written: dict[str, Any]

    def __init__(self, method: "MethodSource", /, **options: Any) -> None:
        options = {key: _instance(value) if key in PART_OPTIONS else value for key, value in options.items()}
        head: Any = _instance(method)
        if isinstance(head, Method):
            prefix, head, options = head._prefix, head._head, head._written | options
        elif isinstance(head, str):
            name, written = split_options(head)
            prefix, head = TRUE_CHANNEL * name.startswith(TRUE_CHANNEL), name.removeprefix(TRUE_CHANNEL)
            options = written | options
        elif isinstance(head, FirstStage | Detector):
            prefix = ""
        else:
            raise InputError(
                f"expected a method's name, an Estimator, a Detector or a Receiver, found {type(head).__name__}"
            )
        self._prefix, self._head, self._written = prefix, head, options
        kind = _class_of(head)
        taken = plugins.constructor_defaults(kind) if isinstance(head, str) else {}
        # A constructor keeps any name that it has itself.
        self.common = {k: v for k, v in options.items() if k not in taken and k.partition(".")[0] in COMMON_OPTIONS}
        self.own = {key: value for key, value in options.items() if key not in self.common}
        self.source: str | FirstStage = head
        if issubclass(kind, Detector):
            if "detector" in self.common:
                raise InputError(f"{kind.__name__} is itself a detector; pair it as METHOD:detector=FILE.py:Class")
            self.common |= {"detector": head} | {f"detector.{key}": value for key, value in self.own.items()}
            self.source, self.own = "no_pilot", {}
        if issubclass(kind, Receiver):
            self._refuse_for_receiver()
        self.senses = issubclass(kind, Sensor)
        if self.senses and prefix:
            raise InputError(
                f"{_short(head)} is a sensor, and cannot be handed the true channel; see the bounds' columns"
            )
        if not self.senses and (given := self.common.keys() & {"sender", "knows"}):
            raise InputError(f"only a sensor takes :{min(given)}; use it with nomp or periodogram")
        if "label" in self.common and not str(self.common["label"]).strip():
            raise InputError("a label is empty; write :label=NAME, or leave it out")

    def _refuse_for_receiver(self) -> None:
        name = _short(self._head)
        if self._prefix:
            raise InputError(
                f"{name} is a whole receiver, and cannot be handed the true channel; compare with no_pilot"
            )
        if any(key.partition(".")[0] == "detector" for key in self.common):
            raise InputError(f"{name} is a whole receiver, and takes no detector; leave out :detector")

    @property
    def true_channel(self) -> bool:
        """Whether it is handed the true channel."""
        return bool(self._prefix) or (isinstance(self.source, str) and is_reference(self.source))

    @property
    def is_twin(self) -> bool:
        """Whether it is `perfect_csi@` another method."""
        return bool(self._prefix)

    @property
    def name(self) -> str:
        """Its label, or else its name as given and without options."""
        head = self._head if isinstance(self._head, str) else type(self._head).__name__
        return str(self.common.get("label", self._prefix + head)).strip()

    @property
    def short_name(self) -> str:
        """Its name without options, and without a user's file."""
        return self._prefix + _short(self._head)

    @property
    def label(self) -> str:
        """What the results call it."""
        return self.name if "label" in self.common else self.short_name + _written(self.options, _short_option)

    @property
    def options(self) -> dict[str, Any]:
        """Its options as written, less any label."""
        return {k: v for k, v in self._written.items() if k != "label" or "label" not in self.common}

    @property
    def spec(self) -> str | None:
        """Text that names it from any folder, unless it holds an instance."""
        if not all(isinstance(part, str | int | float) for part in (self._head, *self._written.values())):
            return None
        options = _written(self._written, self._absolute)
        return self._prefix + plugins.absolute(self._head) + options

    @property
    def users_parts(self) -> list[Any]:
        """Its estimator, detector, waveform and compensator, as far as they are instances or a user's classes."""
        parts = self.source, *(self.common.get(key, "") for key in PART_OPTIONS)
        return [part for part in parts if not isinstance(part, str) or ":" in part]

    def _absolute(self, key: str, value: Any) -> Any:
        if key in self.common and key == "constellation" and is_table(value):
            return Path(value).expanduser().resolve()
        return plugins.absolute(value) if key in self.common and key in PART_OPTIONS else value

    def without_options(self) -> Any:
        """Its name, or its instance."""
        return self._prefix + self._head if isinstance(self._head, str) else self._head

    def with_parts(self, estimator: FirstStage | None, parts: dict[str, Any], common: dict[str, Any]) -> "Method":
        """This method with the options `common`, and built parts in place of their names and options."""
        options = {key: value for key, value in common.items() if key.partition(".")[0] not in parts} | parts
        if estimator is None or self.source in REFERENCES:
            own = {key: value for key, value in self.own.items() if key != "trained" or "detector" not in parts}
            built = Method(self.source, **own, **options)
        else:
            built = Method(estimator, **options)
        built._prefix = self._prefix
        return built

    def perfect_csi(self) -> "Method":
        """`perfect_csi@` this method: what it sends, received with the true channel."""
        twin = Method(self, **({"label": TRUE_CHANNEL + self.name} if "label" in self.common else {}))
        twin._prefix = TRUE_CHANNEL
        return Method(twin)  # checked again

    def __repr__(self) -> str:
        return f"Method({self.label!r})"


MethodSource = str | FirstStage | Detector | Method | type


def split_options(spec: str) -> tuple[str, dict[str, str]]:
    """A method's name in its one spelling, and the options written after it.

    >>> split_options("Iterative:passes=4")
    ('iterative', {'passes': '4'})
    """
    head, *tail = re.split(r":(?=[\w.]+=)", spec.strip())
    prefix = ""
    if values.name(head).startswith(TRUE_CHANNEL):
        prefix, head = TRUE_CHANNEL, head.partition("@")[2]
    if head.lower().endswith(".py"):
        raise InputError(f"'{head}' names no class; write {head}:ClassName")
    if ":" not in head:
        if values.name(head) not in (names := (*METHODS, *DETECTORS, *SENSORS)):
            raise unknown("method", head, names)
        head = values.name(head)
    return prefix + head, {key: value for key, _, value in (option.partition("=") for option in tail)}


def is_built_in(spec: str) -> bool:
    """Whether text from a file names one of our methods, with no user's code or file in its options."""
    with suppress(InputError):
        name, options = split_options(spec)
        parse_waveform(options.get("waveform", FirstStage.default_waveform))
        has_code = ":" in name + options.get("detector", "") + options.get("compensate", "")
        return not (has_code or is_table(options.get("constellation")))
    return False


def estimator_class(name: str) -> type[FirstStage]:
    """The class behind a method's name. For a reference it is `Estimator` itself."""
    if name in REFERENCES:
        return Estimator
    return BUILT_IN.get(name) or plugins.import_class(name, Estimator, Detector, Receiver, Sensor)


def _class_of(head: Any) -> type:
    return DETECTORS.get(head) or estimator_class(head) if isinstance(head, str) else type(head)


def _instance(part: Any) -> Any:
    """A class stands for an instance with its defaults."""
    is_class = isinstance(part, type) and issubclass(part, FirstStage | Detector | Waveform | Compensator)
    return plugins.construct(part, {})[0] if is_class else part


def _short(part: Any) -> str:
    return part.rpartition(":")[2] if isinstance(part, str) else type(part).__name__


def _short_option(key: str, value: Any) -> Any:
    if key == "constellation" and is_table(value):
        return Path(value).name
    is_class = key in PART_OPTIONS and isinstance(value, str)
    return _short(value) if is_class or not isinstance(value, str | int | float) else value


def _written(options: dict[str, Any], show: Any) -> str:
    return "".join(f":{key}={show(key, value)}" for key, value in options.items())
