"""A scenario's `hardware`: the stages at both ends, in the signal's order."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from torch import Tensor

from otfs_torch.impairments.amplifier import Rapp
from otfs_torch.impairments.converter import Adc
from otfs_torch.impairments.custom import Impairment, UserStage
from otfs_torch.impairments.impulses import Impulses
from otfs_torch.impairments.measured_amplifier import MeasuredAmplifier
from otfs_torch.impairments.mixer import IqImbalance
from otfs_torch.impairments.oscillator import FrequencyOffset, PhaseNoise
from otfs_torch.impairments.stage import Clock, Place, Stage
from otfs_torch.impairments.tone import Tone
from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.inputs.files import beside, class_beside
from otfs_torch.inputs.settings import Settings, setting, tidy_keys
from otfs_torch.phy.draws import Draws
from otfs_torch.runtime import plugins

STAGES: dict[str, type[Stage]] = {
    stage.kind: stage
    for stage in (Rapp, MeasuredAmplifier, PhaseNoise, IqImbalance, FrequencyOffset, Tone, Impulses, Adc)
}
ENDS = ("sender", "receiver")
MAX_STAGES = 32
_USUALLY_AT_THE_SENDER = (Rapp.kind, MeasuredAmplifier.kind)


def stage_entries(stage: Any) -> dict[str, Any]:
    """A stage's keys. A name, or a user's class or instance, stands for its `kind`."""
    if isinstance(stage, Stage):
        return stage.to_mapping()
    return tidy_keys(stage) if isinstance(stage, dict) else {"kind": stage}


def listed_stages(stages: Any) -> list[Any]:
    """One stage may stand without its list."""
    return list(stages) if isinstance(stages, list | tuple) else [] if stages is None else [stages]


def _stage(given: Any) -> Stage:
    if isinstance(given, Stage):
        return given
    entries = stage_entries(given)
    if plugins.is_users(kind := entries.pop("kind", None), Impairment):
        return UserStage(*plugins.built_from_keys(kind, entries, Impairment))
    if kind is None:
        raise InputError(f"a stage needs its kind, one of {', '.join(STAGES)}")
    with inside("kind"):
        kind = values.choice(*STAGES)(kind)
    return STAGES[kind].from_mapping(entries)


def _stages(given: Any) -> tuple[Stage, ...]:
    if len(entries := listed_stages(given)) > MAX_STAGES:
        raise InputError(f"{len(entries)} stages pass the limit of {MAX_STAGES}")
    stages = []
    for index, entry in enumerate(entries):
        with inside(str(index)):
            stages.append(_stage(entry))
    return tuple(stages)


@dataclass(frozen=True)
class Hardware(Settings):
    """The `sender`'s stages act on each stream, and the `receiver`'s on each antenna after the noise."""

    sender: tuple[Stage, ...] = setting((), _stages)
    receiver: tuple[Stage, ...] = setting((), _stages)

    def __bool__(self) -> bool:
        return bool(self.sender or self.receiver)

    def __iter__(self) -> Iterator[tuple[str, Stage]]:
        """Each stage with its end."""
        return ((end, stage) for end in ENDS for stage in getattr(self, end))

    def by_content(self) -> dict[str, Any]:
        """With a digest in place of any file or code."""
        return {end: [stage.by_content() for stage in getattr(self, end)] for end in ENDS}

    @classmethod
    def from_content(cls, content: dict[str, Any]) -> Self:
        """The inverse of `by_content`, without what a digest stands for. It reads no file, and imports no code."""

        def stage(keys: dict[str, Any]) -> Stage:
            if keys["kind"] in STAGES and "code" not in keys:
                return STAGES[keys["kind"]].from_content(keys)
            return UserStage(str(keys["kind"]), {key: x for key, x in keys.items() if key != "kind"}, None)

        return cls(*(tuple(map(stage, content[end])) for end in ENDS))

    @classmethod
    def assumed(cls, kinds: Any) -> Self:
        """From `impulses+adc`. Amplifiers are the sender's and others the receiver's, unless as in `receiver.rapp`."""
        ends: dict[str, list[str]] = {end: [] for end in ENDS}
        for name in kinds if isinstance(kinds, list | tuple) else values.text(kinds).split("+"):
            end, _, kind = values.name(name).rpartition(".")
            kind = values.choice(*STAGES, amplifier=MeasuredAmplifier.kind)(kind)
            ends[values.choice(*ENDS)(end) if end else ENDS[kind not in _USUALLY_AT_THE_SENDER]].append(kind)
        return cls.from_mapping(ends)


def through_stages(
    stages: Sequence[Stage],
    samples: Tensor,
    place: Place,
    look: Callable[[Stage, Tensor, Clock], None] = lambda *_: None,
) -> Tensor:
    """Each stage has draws of its own, which another stage beside it does not change. `look` sees each one's input."""
    seen: Counter[str] = Counter()
    for stage in stages:
        stage.require_keys()
        seen[stage.kind] += 1
        look(stage, samples, place.clock)
        draws = [radio.branch(f"{stage.kind} {seen[stage.kind]}") for radio in place.draws]
        samples = stage.apply(samples, place._replace(draws=draws))
    return samples


def place_at(end: str, scenario: Any, draws: Draws) -> Place:
    """Each user has a radio, and the receiver one."""
    radios = range(scenario.users if end == "sender" else 1)
    return Place(scenario, scenario.clock, [replace(draws.branch(end), user=user) for user in radios])


def anchor_hardware(hardware: Any, folder: Path) -> Any:
    """The entries under `hardware:`, with their files looked up beside the file that they came from."""

    def anchored(stage: Any) -> Any:
        if not isinstance(stage, dict | str):
            return stage
        entries = stage_entries(stage)
        near = {
            key: beside(x, folder)
            for key, x in entries.items()
            if key in MeasuredAmplifier.needs and isinstance(x, str)
        }
        return (
            entries
            | near
            | ({"kind": class_beside(entries["kind"], folder)} if isinstance(entries.get("kind"), str) else {})
        )

    if not isinstance(hardware, dict):
        return hardware
    return {end: [anchored(stage) for stage in listed_stages(stages)] for end, stages in hardware.items()}
