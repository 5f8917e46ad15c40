"""`--ckpt`: the files that its entries name, with their labels and groups."""

import glob
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from otfs_torch.benchmark.planning.options import NEWEST, files_named, split_label
from otfs_torch.inputs.errors import InputError
from otfs_torch.inputs.files import existing_file

_BEST = "best.ckpt"
_SEEDS = f"seed_*/{_BEST}"


class CheckpointFile(NamedTuple):
    """Without a `label`, its content gives one. A member of a `group` has the `entry` that names it from anywhere."""

    path: Path
    label: str | None = None
    group: str | None = None
    entry: str = ""


def checkpoint_files(entries: Sequence[str]) -> list[CheckpointFile]:
    """A label's files are a group if they are several, or come from a glob or from the folder of several seeds."""
    by_label: dict[str | None, dict[Path, str | None]] = {}
    for entry in entries:
        label, name = split_label(entry)
        paths, pattern = _expanded(name)
        by_label.setdefault(label, {}).update(dict.fromkeys(paths, pattern))
    found = []
    for label, patterns in by_label.items():
        if label is None or list(patterns.values()) == [None]:
            found += [CheckpointFile(path, label) for path in patterns]
            continue
        for (path, pattern), member in zip(patterns.items(), _member_names(list(patterns)), strict=True):
            found.append(CheckpointFile(path, f"{label}/{member}", label, f"{label}={pattern or path}"))
    return found


def _expanded(name: str) -> tuple[list[Path], str | None]:
    """The files, and the absolute glob if it took one to find them."""
    path = _newest() if name == NEWEST else Path(name).expanduser()
    if path.is_dir() and not (path / _BEST).exists() and any(path.glob(_SEEDS)):
        pattern = Path(glob.escape(str(path.resolve())), _SEEDS)
    elif path.exists() or not glob.has_magic(name):
        return [existing_file(_in_folder(path)).resolve()], None
    else:
        pattern = Path(glob.escape(str(Path.cwd())), path)
    matches = [file.resolve() for file in map(_in_folder, files_named(str(pattern))) if file.is_file()]
    if not matches:
        raise InputError(f"no checkpoint matches {name}; check the glob")
    return matches, str(pattern)


def _in_folder(path: Path) -> Path:
    return path / _BEST if path.is_dir() else path


def _member_names(paths: Sequence[Path]) -> list[str]:
    """Each one's folder, or as much of its path as tells them apart."""
    if len({path.parent.name for path in paths}) == len(paths):
        return [path.parent.name for path in paths]
    apart = [path.relative_to(os.path.commonpath(paths)) for path in paths]
    by_folder = len({path.parent for path in paths}) == len(paths)
    return [(path.parent if by_folder else path.with_suffix("")).as_posix() for path in apart]


def _newest() -> Path:
    found = list(Path("runs").rglob(_BEST))
    if not found:
        raise InputError(f"there is no {_BEST} under runs/; run train.py first, or give --ckpt FILE")
    return max(found, key=lambda path: path.stat().st_mtime_ns)
