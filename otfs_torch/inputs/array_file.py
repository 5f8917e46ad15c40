"""Reading named arrays from `.npz` and `.mat` files. Nothing is ever unpickled."""

import io
import math
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.inputs.files import existing_file

MAX_ARRAY_GB = 16
_NOT_NUMBERS = ("cell", "struct", "object", "sparse", "function", "opaque")


class _Stored(NamedTuple):
    """An array that has not been read yet. Objects, cells and structs have no `size_bytes`."""

    size_bytes: float | None
    read: Callable[[], np.ndarray]


_Listing = dict[str, Callable[[], _Stored]]


def read_arrays(
    name: str | Path, wanted: Collection[str], needed: Collection[str] = (), limit_gb: float = MAX_ARRAY_GB
) -> tuple[dict[str, np.ndarray], list[str]]:
    """The `wanted` arrays, by their lower-case names, and all the names in the file.

    The content decides the format, and not the suffix. MATLAB's arrays keep the shapes that MATLAB shows. A workspace
    may hold an object under a wanted name, which is passed over with a warning unless it is `needed`.
    """
    path = existing_file(name)
    with path.open("rb") as file:
        head = file.read(520)
    hdf5 = b"\x89HDF" in (head[:4], head[512:516])
    with inside(path):
        if not (hdf5 or head[:2] == b"PK" or head[126:128] in (b"IM", b"MI")):
            raise InputError("expected a .npz or .mat file; save it with numpy.savez, or MATLAB's save -v7 or -v7.3")
        try:
            with (_hdf5 if hdf5 else _npz if head[:2] == b"PK" else _mat)(path) as listing:
                return _read(listing, wanted, needed, limit_gb), list(listing)
        except InputError:
            raise
        except MemoryError:
            raise InputError("the file does not fit in memory; save fewer frames in each file") from None
        except Exception as error:
            raise InputError(f"the file is damaged or cut short ({str(error)[:100]}); copy or save it again") from error


def _read(
    listing: _Listing, wanted: Collection[str], needed: Collection[str], limit_gb: float
) -> dict[str, np.ndarray]:
    chosen: dict[str, str] = {}
    for name in listing:
        if name.lower() in wanted and chosen.setdefault(name.lower(), name) != name:
            if name.lower() not in listing:
                raise InputError(f"'{name}' and '{chosen[name.lower()]}' are ambiguous; keep one")
            chosen[name.lower()] = name.lower()
    stored = {key: listing[name]() for key, name in chosen.items()}
    for key, (size, _) in stored.items():
        if size is None and key in needed:
            raise InputError(
                f"expected numbers in '{chosen[key]}', found objects, cells or a struct; save a plain array"
            )
        if size is None:
            warnings.warn(f"'{chosen[key]}' holds objects, cells or a struct, and is not used", stacklevel=1)
        elif size > limit_gb * 2**30:
            raise InputError(f"'{chosen[key]}' passes the limit of {limit_gb:g} GB; split the file")
    return {key: read() for key, (size, read) in stored.items() if size is not None}


@contextmanager
def _npz(path: Path) -> Iterator[_Listing]:
    def stored(member: str) -> _Stored:
        with archive.open(member) as file:
            first = np.lib.format.read_magic(file) == (1, 0)
            shape, _, dtype = (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(
                file
            )
        size = None if dtype.hasobject else math.prod(shape) * dtype.itemsize
        return _Stored(size, lambda: np.lib.format.read_array(archive.open(member), allow_pickle=False))

    with zipfile.ZipFile(path) as archive:
        yield {member.removesuffix(".npy"): partial(stored, member) for member in archive.namelist()}


@contextmanager
def _mat(path: Path) -> Iterator[_Listing]:
    """SciPy cannot list a file that holds a class object. So each variable is shown to it as a file of its own."""
    from scipy.io import loadmat, whosmat

    def stored(variable: _Variable, shape: tuple[int, ...], kind: str, name: str) -> _Stored:
        size = None if kind in _NOT_NUMBERS else math.prod(shape) * (8 if kind == "single" else 16)
        return _Stored(size, lambda: loadmat(variable)[name])

    listing: _Listing = {}
    with path.open("rb") as file:
        head, end = file.read(128), path.stat().st_size
        order: Any = "little" if head[126:128] == b"IM" else "big"
        start = 128
        while start < end:
            file.seek(start + 4)
            length = 8 + int.from_bytes(file.read(4), order)
            if start + length > end:
                raise EOFError("a variable runs past the file's end")
            variable, start = _Variable(file, head, start, length), start + length
            with suppress(TypeError):  # an object has no shape
                for name, shape, kind in whosmat(variable):
                    listing[name] = partial(stored, variable, shape, kind, name)
        yield {name: entry for name, entry in listing.items() if not name.startswith("__")}


class _Variable(io.RawIOBase):
    """A MAT file's header, followed by one of its variables."""

    def __init__(self, file: IO[bytes], head: bytes, start: int, length: int) -> None:
        self._file, self._head, self._start, self._end, self._at = file, head, start, len(head) + length, 0

    def read(self, size: int | None = -1) -> bytes:
        stop = self._end if size is None or size < 0 else min(self._end, self._at + size)
        begun, self._at = max(self._at, len(self._head)), max(stop, at := self._at)
        self._file.seek(self._start + begun - len(self._head))
        return self._head[at:stop] + self._file.read(max(stop - begun, 0))

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = offset + (0, self._at, self._end)[whence]
        return self._at

    def tell(self) -> int:
        return self._at


@contextmanager
def _hdf5(path: Path) -> Iterator[_Listing]:
    import h5py

    def stored(name: str) -> _Stored:
        array: Any = file[name] if isinstance(file.get(name, getlink=True), h5py.HardLink) else None
        # Links and external storage would read other files.
        plain = isinstance(array, h5py.Dataset) and not (array.dtype.hasobject or array.external or array.is_virtual)
        plain = plain and "MATLAB_object_decode" not in array.attrs
        return _Stored(array.size * array.dtype.itemsize if plain else None, lambda: _from_hdf5(array))

    with h5py.File(path, "r") as file:
        yield {name: partial(stored, name) for name in file if not name.startswith("#")}


def _from_hdf5(stored: Any) -> np.ndarray:
    if stored.dtype.names == ("real", "imag"):
        part = np.result_type(stored.dtype["real"], np.float32)
        array = stored.astype([("real", part), ("imag", part)])[...].view(np.result_type(part, np.complex64))
    elif stored.attrs.get("MATLAB_empty"):
        array = np.zeros(0)
    elif stored.attrs.get("MATLAB_class") in (b"char", "char"):
        array = np.array("".join(map(chr, stored[...].ravel())))
    else:
        array = stored[...]
    return array.T  # MATLAB's first axis runs fastest
