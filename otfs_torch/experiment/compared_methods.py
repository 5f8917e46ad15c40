"""The methods and checkpoints that an experiment compares, each under a label of its own."""

import copy
import hashlib
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from otfs_torch.channel.scenario import Scenario
from otfs_torch.checkpoints.reading import Checkpoint, read_checkpoint
from otfs_torch.detectors import DETECTORS
from otfs_torch.experiment.options import NEWEST, split_label
from otfs_torch.inputs import plugins, values
from otfs_torch.inputs.errors import InputError
from otfs_torch.link.link import Link
from otfs_torch.methods.loading import load_method
from otfs_torch.methods.naming import PART_OPTIONS, Method
from otfs_torch.methods.presets import AUTO, METHODS, TRUE_CHANNEL, stored_name


@dataclass(frozen=True, eq=False)
class Entrant:
    """A method under its `label`, with the weights of any `checkpoint`. One that is `implied` follows from others."""

    label: str
    method: Method
    checkpoint: Path | None = None
    implied: bool = False

    def link(self, scenario: Scenario, default_turbo: int = 0, defer_auto: bool = False, **settings: Any) -> Link:
        """Its link, named by its label."""
        method = self.method
        if self.chooses_pdr(settings.get("pdr_db")) and defer_auto:  # it starts from the default
            method, settings["pdr_db"] = Method(method, pdr_db=None) if "pdr_db" in method.common else method, None
        link = load_method(method, scenario, checkpoint=self.checkpoint, **settings)
        if "turbo" not in self.method.common:
            link.turbo = default_turbo
        link.name = self.label
        if link.trained is False and any(
            isinstance(x, str) for x in (*method.users_parts, _users(settings.get("detector")))
        ):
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
        for value in filter(torch.is_tensor, tensors):
            digest.update(value.detach().cpu().reshape(-1).view(torch.uint8).numpy().tobytes())
        for part in users_modules(link):
            digest.update(plugins.code_of(type(part)))
        for part in self.method.users_parts:
            if not isinstance(part, str):
                digest.update((repr(plugins.options_of(part)) + plugins.state_of(part)).encode())
        helpers = (plugins.helpers_of(type(part)) for part in users_modules(link))
        return "+".join([digest.hexdigest()[:16], *filter(None, helpers)])


def users_modules(link: Link) -> list[torch.nn.Module]:
    """Its estimator, detector and waveform, as far as their code is a user's."""
    parts = link.estimator, link.detection, link.transmitter.waveform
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
    trained = [found for entry in dict.fromkeys(checkpoints) for found in _trained(entry, given.values(), detector)]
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
            return replace(entrant, label=entry, method=entrant.method.perfect_csi(), implied=True)
    return Entrant(entry, Method(entry))  # raises, with the nearest name


def _trained(entry: str, methods: Any, flag: Any) -> list[Entrant]:
    """A checkpoint's entrant; and that of its `perfect_csi@`, if its class's was asked for and it has a pilot."""
    label, file = split_label(entry)
    path = _newest() if file == NEWEST else Path(file).expanduser()
    stored = read_checkpoint(path / "best.ckpt" if path.is_dir() else path)
    source = stored.method
    if source not in METHODS:
        source = _named_part(stored, stored.method, [method.source for method in methods], "--methods")
    options = {}
    if stored.detector and stored.detector not in DETECTORS:
        detectors = [flag, *(method.common.get("detector") for method in methods)]
        options["detector"] = _named_part(stored, stored.detector, detectors, "--methods or --detector")

    if ":" in (waveform := str(stored.common.get("waveform"))):
        waveforms = [method.common.get("waveform") for method in methods]
        options["waveform"] = _named_part(stored, waveform, waveforms, "--methods, under :waveform=")
    trained = stored.detector or (waveform if stored.waveform_weights else None)
    name = (trained if trained and not stored.weights else stored.method).rpartition(":")[2]
    path = stored.path.resolve()
    folder = path.parent.name
    default = (folder if folder.startswith(f"{name}-") else f"{name}-{folder}") + f"-{path.stem}" * (
        path.stem != "best"
    )
    entrant = Entrant(label or default, Method(source, **options), path)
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
    return part if isinstance(part, str) else copy.deepcopy(part)


def _newest() -> Path:
    found = list(Path("runs").rglob("best.ckpt"))
    if not found:
        raise InputError("there is no best.ckpt under runs/; run train.py first, or give --ckpt FILE")
    return max(found, key=lambda path: path.stat().st_mtime_ns)
