"""One run of complex samples, as instruments and other tools save it: a table of I and Q, an array, or SigMF."""

import re
import warnings
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from otfs_torch.inputs import values
from otfs_torch.inputs.array_file import read_arrays
from otfs_torch.inputs.csv_file import MAX_MEGABYTES, parse_table
from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.inputs.files import existing_file, read_text
from otfs_torch.inputs.sigmf_file import is_recording, open_recording
from otfs_torch.inputs.units import plain_name

MAX_SAMPLES = 2**24
_HEADER_WITHIN_LINES = 500
_NUMBERS = re.compile(r'[\s"]*[-+−]?[.,]?\d[-+−\d.,;|\s"eE]*')
_DELIMITERS = ";\t|,"  # a comma comes last, since it may be the decimal mark
_PARTS = {"i": ("i", "re", "real", "inphase"), "q": ("q", "im", "imag", "imaginary", "quadrature")}


class Run(NamedTuple):
    """`samples` `[count]` in double precision, and their `rate` in Hz if the file says it."""

    samples: Tensor
    rate: float | None = None


def read_iq(source: Any, role: str) -> Run:
    """From a file or an array. Where a file holds several runs, `role` is the name of the wanted one."""
    if isinstance(source, Run):
        return source
    if not isinstance(source, str | Path):
        with inside(role):
            return Run(_as_run(source.detach().cpu().resolve_conj() if isinstance(source, Tensor) else source))
    if is_recording(str(source)):
        with open_recording(str(source), needs_rate=False) as file, inside(file.path):
            if file.antennas > 1:
                raise InputError(f"it has {file.antennas} channels; save the one that is wanted")
            samples = _as_run(file.read(0, min(len(file), MAX_SAMPLES + 1)))
            return Run(samples, file.rate if np.isfinite(file.rate) else None)
    path = existing_file(source)
    readers = {".npy": _from_npy, ".npz": _from_arrays, ".mat": _from_arrays}
    found = readers.get(path.suffix.lower(), _from_table)(path, role)
    with inside(path):
        return Run(_as_run(found))


def _as_run(given: Any) -> Tensor:
    array = np.squeeze(np.asarray(given))
    if array.dtype.kind in "iuf" and array.ndim == 2 and 2 in array.shape:
        pairs = (array if array.shape[1] == 2 else array.T).astype(float)
        array = pairs[:, 0] + 1j * pairs[:, 1]
    if array.dtype.kind != "c" or array.ndim != 1:
        raise InputError(
            f"expected one run of complex samples, or columns of I and Q, found {array.dtype} of {list(array.shape)}"
        )
    if len(array) > MAX_SAMPLES:
        raise InputError(f"it passes the limit of {MAX_SAMPLES:,} samples; save a part of it")
    if not np.isfinite(array).all():
        raise InputError(f"sample {np.isfinite(array).argmin()} (counting from 0) is NaN or infinite; cut it out")
    return torch.from_numpy(array.astype(np.complex128))


def _from_npy(path: Path, _: str) -> np.ndarray:
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise InputError(f"{path} is damaged, or holds objects ({str(error)[:80]}); save a plain array") from None


def _from_arrays(path: Path, role: str) -> np.ndarray:
    names = read_arrays(path, ())[1]
    wanted = [role] if role in map(str.lower, names) else [name.lower() for name in names]
    with warnings.catch_warnings(action="ignore"):  # an instrument's settings may be objects
        arrays = {name: x for name, x in read_arrays(path, wanted)[0].items() if x.size > 1 and x.dtype.kind in "iufc"}
    parts = [next((arrays[name] for name in spellings if name in arrays), None) for spellings in _PARTS.values()]
    if parts[0] is not None and parts[1] is not None and parts[0].size == parts[1].size:
        return parts[0].ravel() + 1j * parts[1].ravel()
    runs = [x for x in arrays.values() if x.dtype.kind == "c"] or list(arrays.values())
    if len(runs) != 1:
        raise InputError(f"{path}: expected one array, or one named '{role}', found {', '.join(names)[:200] or 'none'}")
    return runs[0]


def _from_table(path: Path, role: str) -> np.ndarray:
    """Instruments put their settings above the numbers, and often no names above the columns."""
    lines = read_text(path, MAX_MEGABYTES).split("\n")
    with inside(path):
        first = _first_row(lines[:_HEADER_WITHIN_LINES])
        above = next((line for line in reversed(lines[:first]) if line.strip(' \t,;"')), "")
        header = _delimiter(lines[first]).join(_column_names(_cells(above), len(_cells(lines[first])), role))
        table = parse_table(
            "\n".join([header, *[""] * (first - 1), *lines[first:]]), dict.fromkeys(_PARTS, values.number())
        )
    return np.array([table.columns["i"], table.columns["q"]]).T


def _first_row(lines: list[str]) -> int:
    """The one below the names I and Q, so that a bad cell in it is not taken for a setting; or the first of numbers."""
    filled = [(index, _cells(line)) for index, line in enumerate(lines) if line.strip(' \t,;"')]
    for (_, above), (index, cells) in pairwise([(0, []), *filled]):
        named = [{at for at, own in enumerate(_words(above)) if set(own) & set(names)} for names in _PARTS.values()]
        is_named = len(above) == len(cells) and all(named) and named[0] != named[1]
        has_number = any(_NUMBERS.fullmatch(cell) for cell in cells)
        if len(cells) > 1 and (_NUMBERS.fullmatch(lines[index]) or (is_named and has_number)):
            return index
    raise InputError("found no rows of numbers; save the samples as two columns, I and Q")


def _words(names: list[str]) -> list[list[str]]:
    return [plain_name(name).replace("in_phase", "inphase").split("_") for name in names]


def _delimiter(line: str) -> str:
    return next((mark for mark in _DELIMITERS if mark in line.strip()), " ")


def _cells(line: str) -> list[str]:
    delimiter = _delimiter(line)
    return line.split() if delimiter == " " else line.rstrip(f"{delimiter} ").split(delimiter)


def _column_names(above: list[str], count: int, role: str) -> list[str]:
    """I and Q are the columns that are named so, or else the last two of at most three."""
    words, places = _words(above), {}
    for part, spellings in _PARTS.items():
        named = [index for index, own in enumerate(words) if set(own) & set(spellings) and len(words) == count]
        places[part] = [index for index in named if {role, role.removesuffix("put")} & set(words[index])] or named
    if not all(len(found) == 1 for found in places.values()):
        if count > 3 or (
            len(words) == count and any(word[:3] in ("mag", "amp", "pha") for own in words for word in own)
        ):
            raise InputError(f"found no columns I and Q among {', '.join(above)[:200] or count}; name them so")
        places = {"i": [count - 2], "q": [count - 1]}
    names = {found[0]: part for part, found in places.items()}
    return [names.get(index, f"other{index}") for index in range(count)]
