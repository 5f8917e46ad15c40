"""The methods and checkpoints that an experiment compares, each under a label of its own."""

import hashlib
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch

from otfs_torch.benchmark.planning.checkpoint_files import CheckpointFile, checkpoint_files
from otfs_torch.channel.scenario import Scenario
from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError, unknown
from otfs_torch.link.catalogue.loading import load_method
from otfs_torch.link.catalogue.naming import PART_OPTIONS, Method
from otfs_torch.link.catalogue.presets import AUTO, METHODS, TRUE_CHANNEL, stored_name
from otfs_torch.link.checkpoints.reading import Checkpoint, read_checkpoint
from otfs_torch.link.compensators import COMPENSATORS
from otfs_torch.link.constellations import LEARNED, is_table
from otfs_torch.link.link import Link
from otfs_torch.phy.constellation import Constellation
from otfs_torch.receivers.detectors import DETECTORS
from otfs_torch.runtime import fingerprints, plugins


@dataclass(frozen=True, eq=False)
class Entrant:
    """A method under its `label`, with the weights of any `checkpoint`. One that is `implied` follows from others.

    A checkpoint's `entry` is its `--ckpt` as a config repeats it, and `cells` are what its rows say of it. A
    user's class that is named so that its checkpoint can be loaded `has_checkpoint`.
    """

    label: str
    method: Method
    checkpoint: Path | None = None
    implied: bool = False
    entry: str = ""
    has_checkpoint: bool = False
    cells: dict[str, Any] = field(default_factory=dict)

    def link(self, scenario: Scenario, default_turbo: int = 0, defer_auto: bool = False, **settings: Any) -> Link:
        """Its link, named by its label."""
        method = self.method
        if self.chooses_pdr(settings.get("pdr_db")) and defer_auto:  # it starts from the default
            method, settings["pdr_db"] = Method(method, pdr_db=None) if "pdr_db" in method.common else method, None
        link = load_method(method, scenario, checkpoint=self.checkpoint, **settings)
        if default_turbo and "turbo" not in self.method.common:
            link.turbo = default_turbo
        link.name = self.label
        named_by_user = any(isinstance(x, str) for x in (*method.users_parts, _users(settings.get("detector"))))
        named_by_user |= link.compensate in COMPENSATORS or link.transmitter.qam.name == LEARNED
        if link.trained is False and named_by_user and not (self.checkpoint or self.has_checkpoint):
            warnings.warn(f"{self.label} runs untrained: train it, and add its checkpoint with --ckpt", stacklevel=1)
        return link

    def chooses_pdr(self, flag: Any) -> bool:
        """Whether its own PDR, or else the `flag`'s, is "auto"."""
        return values.name(self.method.common.get("pdr_db", flag)) == AUTO

    def fingerprint(self, link: Link) -> str:
        """Changes with its options, its weights and a user's code, and not with where they lie.

        What follows a "+" is of the modules that their code imports.
        """
        options = {key: _plain(key, value) for key, value in self.method.options.items()}
        digest = hashlib.sha256(repr((self.method.short_name, sorted(options.items()))).encode())
        fixed_pilot = link.transmitter.pilot_name != "custom" or isinstance(self.method.source, str)
        tensors = [*link.state_dict().values(), *(x for x in self.method.options.values() if torch.is_tensor(x))]
        other_pilot = not isinstance(self.method.options.get("pilot", ""), str | torch.Tensor)
        if other_pilot or (link.estimator is None and not (fixed_pilot and not link.transmitter.learns_pilot)):
            tensors.append(link.transmitter.pilot)
        if link.transmitter.qam.name == Constellation.name:
            tensors.append(link.transmitter.qam.points)
        for value in (x for x in tensors if torch.is_tensor(x) and not torch.nn.parameter.is_lazy(x)):
            digest.update(value.detach().cpu().reshape(-1).view(torch.uint8).numpy().tobytes())
        for part in users_modules(link):
            digest.update(fingerprints.code_of(type(part)))
        for part in self.method.users_parts:
            if not isinstance(part, str):
                digest.update((repr(plugins.options_of(part)) + fingerprints.state_of(part)).encode())
        helpers = (fingerprints.helpers_of(type(part)) for part in users_modules(link))
        return "+".join([digest.hexdigest()[:16], *filter(None, helpers)])


def users_modules(link: Link) -> list[torch.nn.Module]:
    """Its parts, as far as their code is a user's."""
    parts = link.estimator, link.detection, link.transmitter.waveform.plain, link.compensator
    return [part for part in parts if part is not None and not plugins.is_ours(type(part))]


def gather_entrants(methods: Sequence[Any], checkpoints: Sequence[str], detector: Any = None) -> list[Entrant]:
    """The methods, then the checkpoints. `perfect_csi@LABEL` may name any of them. `detector` is the flag's."""
    twins = [entry for entry in methods if _twin_of(entry)]
    given = {entry: Method(entry) for entry in methods if entry not in twins}
    given = {entry: method for entry, method in given.items() if _first_of_its_kind(method, given.values())}
    counts = Counter(method.label for method in given.values())
    # Classes of one name from different files keep their files' names.
    named = {
        entry: Entrant(_with_file(method) if counts[method.label] > 1 else method.label, method)
        for entry, method in given.items()
    }
    stored = {file: read_checkpoint(file.path) for file in checkpoint_files(checkpoints)}
    trained = [found for pair in stored.items() for found in _trained(*pair, given.values(), detector)]
    loaded = {
        name for own in stored.values() for name in (own.method, own.detector, *map(own.common.get, PART_OPTIONS))
    }
    for entry, entrant in named.items():
        parts = filter(None, [*entrant.method.users_parts, _users(detector)])
        named[entry] = replace(entrant, has_checkpoint=all(stored_name(part) in loaded for part in parts))
    named |= {entry: _twin(entry, [*named.values(), *trained]) for entry in twins}
    entrants = [named[entry] for entry in methods if entry in named]
    entrants += [entrant for entrant in trained if not (entrant.implied and entrant.label in twins)]
    label, count = Counter(entrant.label for entrant in entrants).most_common(1)[0]
    if count > 1:
        raise InputError(
            f"{count} methods would be labelled '{label}'; give one :label=NAME, otfs.Method(…, label=NAME) "
            "or --ckpt LABEL=FILE"
        )
    return entrants


def _users(detector: Any) -> str | None:
    return detector if isinstance(detector, str) and ":" in detector else None


def _plain(key: str, value: Any) -> str:
    if key == "constellation" and is_table(value):
        return Path(value).name
    if not isinstance(value, str | int | float):
        return type(value).__name__
    return stored_name(value) if key in PART_OPTIONS else str(value)


def _first_of_its_kind(method: Method, methods: Any) -> bool:
    return method.spec is None or next(other for other in methods if other.spec == method.spec) is method


def _with_file(method: Method) -> str:
    if method.spec is None or "label" in method.common or not method.users_parts:
        return method.label
    file = Path(method.users_parts[0].rpartition(":")[0]).name
    prefix = TRUE_CHANNEL * method.label.startswith(TRUE_CHANNEL)
    return f"{prefix}{file}:{method.label.removeprefix(prefix)}"


def _twin_of(entry: Any) -> str | None:
    """The label in `perfect_csi@LABEL`, unless that is a method's name."""
    if not (isinstance(entry, str) and entry.startswith(TRUE_CHANNEL)):
        return None
    label = entry.removeprefix(TRUE_CHANNEL)
    return None if ":" in label or label.strip().lower().replace("-", "_") in METHODS else label


def _twin(entry: str, entrants: list[Entrant]) -> Entrant:
    for entrant in entrants:
        if entrant.label == _twin_of(entry):
            group = entrant.cells.get("group")
            cells = entrant.cells | {"group": group and TRUE_CHANNEL + group}
            return replace(entrant, label=entry, method=entrant.method.perfect_csi(), implied=True, cells=cells)
    return Entrant(entry, Method(entry))  # raises, with the nearest name


def _trained(file: CheckpointFile, stored: Checkpoint, methods: Any, flag: Any) -> list[Entrant]:
    """A checkpoint's entrant; and that of its `perfect_csi@`, if its class's was asked for and it has a pilot."""
    stored.warn_if_unfinished()
    source = stored.method
    if source not in METHODS:
        source = _named_part(stored, stored.method, [method.source for method in methods], "--methods")
    options = {}
    if stored.detector and stored.detector not in DETECTORS:
        detectors = [flag, *(method.common.get("detector") for method in methods)]
        options["detector"] = _named_part(stored, stored.detector, detectors, "--methods or --detector")

    trained = stored.detector
    for option, weights in {"waveform": stored.waveform_weights, "compensate": stored.compensator_weights}.items():
        if ":" in (part := str(stored.common.get(option))):
            given = [method.common.get(option) for method in methods]
            options[option] = _named_part(stored, part, given, f"--methods, under :{option}=")
        trained = trained or (part if weights else None)
    name = (trained if trained and not stored.weights else stored.method).rpartition(":")[2]
    path, folder = file.path, file.path.parent.name
    default = folder if folder.startswith(f"{name}-") else f"{name}-{folder}"
    label = file.label or (default if path.stem == "best" else f"{default}-{path.stem}")
    cells = {"group": file.group, "train_seed": stored.training.get("seed"), "options": stored.options_in_words}
    entrant = Entrant(label, Method(source, **options), path, entry=file.entry or f"{label}={path}", cells=cells)
    twinned = any(method.true_channel and stored_name(method.source) == stored.method for method in methods)
    if twinned and (any("pilot" in key for key in stored.weights) or "pilot" in stored.common):
        return [entrant, _twin(TRUE_CHANNEL + entrant.label, [entrant])]
    return [entrant]


def _named_part(stored: Checkpoint, name: str, parts: list[Any], where: str) -> Any:
    """The user's class that a checkpoint names. An instance is copied, so that it keeps its own weights."""
    matching = [part for part in parts if part is not None and stored_name(part) == name]
    files = {plugins.absolute(part) if isinstance(part, str) else type(part): part for part in matching}
    if len(files) != 1:
        name = name.rpartition(":")[2][:80]
        raise InputError(
            f"{stored.path} was trained as the user's class '{name}', and a checkpoint never imports code; "
            f"name one such class in {where}, as FILE.py:{name}"
        )
    (part,) = files.values()
    return part if isinstance(part, str) else stored.fitting_copy(part)


def pick_label(asked: Any, labels: Iterable[str], what: str) -> str:
    """The one of `labels` that a method, its name or its label stands for."""
    labels = list(dict.fromkeys(labels))
    spelt = {values.name(label): label for label in labels} | {label: label for label in labels}
    text = asked if isinstance(asked, str) else getattr(asked, "label", type(asked).__name__)
    for candidate in (text, values.name(text), text.rpartition(":label=")[2], text.rpartition(".py:")[2]):
        if candidate in spelt:
            return spelt[candidate]
    raise unknown(what, text, labels)
