"""The methods and checkpoints that an experiment compares, each under a label of its own."""

import hashlib
import inspect
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from otfs_torch.channel.scenario import Scenario
from otfs_torch.evaluation.experiment import NEWEST, split_label
from otfs_torch.inputs.errors import InputError
from otfs_torch.link.checkpoint import read_checkpoint
from otfs_torch.link.link import Link
from otfs_torch.link.methods import ESTIMATORS, load_method, split_options, stored_name


@dataclass(frozen=True)
class Entrant:
    """`spec` is a method as `load_method` takes it, with a user's file as an absolute path."""

    label: str
    spec: str
    checkpoint: Path | None = None

    @property
    def built_in(self) -> bool:
        """Whether its code is ours."""
        return ":" not in split_options(self.spec)[0]

    def link(self, scenario: Scenario, **settings: Any) -> Link:
        """Its link, named by its label."""
        link = load_method(self.spec, scenario, checkpoint=self.checkpoint, **settings)
        link.name = self.label
        if not (self.built_in or self.checkpoint) and list(link.parameters()):
            warnings.warn(f"{self.label} runs untrained: train it, and add its checkpoint with --ckpt", stacklevel=1)
        return link

    def fingerprint(self, link: Link) -> str:
        """Changes with its options, its weights and a user's source file, and not with where they lie."""
        name, options = split_options(self.spec)
        digest = hashlib.sha256(repr((_short(name), sorted(options.items()))).encode())
        for value in link.state_dict().values():
            if isinstance(value, torch.Tensor):
                digest.update(value.cpu().reshape(-1).view(torch.uint8).numpy().tobytes())
        source = link.estimator and not self.built_in and inspect.getsourcefile(type(link.estimator))
        if source:
            digest.update(Path(source).read_bytes())
        return digest.hexdigest()[:16]


def gather_entrants(methods: Sequence[str], checkpoints: Sequence[str]) -> list[Entrant]:
    """The methods, then the checkpoints."""
    named = list(dict.fromkeys(map(_method, methods)))
    counts = Counter(entrant.label for entrant in named)
    # Classes of one name from different files keep their files' names.
    named = [
        replace(entrant, label=Path(entrant.spec).name) if counts[entrant.label] > 1 else entrant for entrant in named
    ]
    entrants = named + list(dict.fromkeys(_checkpoint(entry, named) for entry in checkpoints))
    label, count = Counter(entrant.label for entrant in entrants).most_common(1)[0]
    if count > 1:
        raise InputError(f"{count} methods would be labelled '{label}'; rename one, or use --ckpt LABEL=FILE")
    return entrants


def _short(name: str) -> str:
    prefix = "perfect_csi@" if name.startswith("perfect_csi@") else ""
    return prefix + name.removeprefix(prefix).rpartition(":")[2]


def _method(spec: str) -> Entrant:
    name, options = split_options(spec)
    written = "".join(f":{key}={value}" for key, value in options.items())
    absolute = re.sub(r"(?<=^perfect_csi@).+\.py(?=:)|^(?!perfect_csi@).+\.py(?=:)", _resolve, name)
    return Entrant(_short(name) + written, absolute + written)


def _resolve(file: re.Match[str]) -> str:
    return str(Path(file[0]).expanduser().resolve())


def _checkpoint(entry: str, named: list[Entrant]) -> Entrant:
    label, file = split_label(entry)
    path = _newest() if file == NEWEST else Path(file).expanduser()
    stored = read_checkpoint(path / "best.ckpt" if path.is_dir() else path)
    names = [split_options(entrant.spec)[0] for entrant in named if not entrant.spec.startswith("perfect_csi@")]
    classes = sorted({name for name in names if stored_name(name) == stored.method})
    method, path = _short(stored.method), stored.path.resolve()
    if stored.method not in ESTIMATORS and len(classes) != 1:
        raise InputError(
            f"{stored.path} was trained as the user's class '{method[:80]}', and a checkpoint never imports "
            f"code; name one such class in --methods, as FILE.py:{method[:80]}"
        )
    folder = path.parent.name
    default = (folder if folder.startswith(f"{method}-") else f"{method}-{folder}") + f"-{path.stem}" * (
        path.stem != "best"
    )
    return Entrant(label or default, classes[0] if classes else stored.method, path)


def _newest() -> Path:
    found = list(Path("runs").rglob("best.ckpt"))
    if not found:
        raise InputError("there is no best.ckpt under runs/; run train.py first, or give --ckpt FILE")
    return max(found, key=lambda path: path.stat().st_mtime_ns)
