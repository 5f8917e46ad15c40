"""Named arrays in `.npz` and `.mat` files. Nothing is ever unpickled."""

import contextlib
import math
import shutil
import tempfile
import zipfile
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.inputs.files import existing_file, replacing

MAX_ARRAY_GB = 16
MAX_MAT_GB = 1
_WIDEST_VALUE_BYTES = 16


def read_arrays(name: str | Path, wanted: Collection[str]) -> tuple[dict[str, np.ndarray], list[str]]:
    """The `wanted` arrays, by their lower-case names, and all the names in the file.

    The content decides the format, and not the suffix. MATLAB's arrays keep the shapes that MATLAB shows.
    """
    path = existing_file(name)
    with path.open("rb") as file:
        head = file.read(520)
    hdf5 = b"\x89HDF" in (head[:4], head[512:516])
    with inside(path):
        if not (hdf5 or head[:2] == b"PK" or head[126:128] in (b"IM", b"MI")):
            raise InputError("expected a .npz or .mat file; save it with numpy.savez, or MATLAB's save -v7 or -v7.3")
        try:
            return (_read_hdf5 if hdf5 else _read_npz if head[:2] == b"PK" else _read_mat)(path, wanted)
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"the file is damaged or cut short ({str(error)[:100]}); copy or save it again") from error


def write_arrays(path: Path, batches: Iterable[Mapping[str, np.ndarray]], settings: Mapping[str, Any]) -> None:
    """Write `batches` end to end along their first axis, and `settings` as they are.

    Batches wait on disk, so that an `.npz` of any length needs no memory.
    """
    with replacing(path) as scratch, contextlib.ExitStack() as stack:
        spools: dict[str, _Spool] = {}
        for batch in batches:
            for key, array in batch.items():
                if key not in spools:
                    spools[key] = _Spool(stack.enter_context(tempfile.TemporaryFile(dir=path.parent)))
                spools[key].add(array)
        if path.suffix.lower() == ".mat":
            from scipy.io import savemat

            arrays = {key: np.concatenate(list(spool.batches())) for key, spool in spools.items()}
            # MATLAB will not mix integer classes with doubles in arithmetic.
            plain = {key: float(value) if isinstance(value, int) else value for key, value in settings.items()}
            with scratch.open("wb") as file:
                savemat(file, arrays | plain, oned_as="column")
            return
        with zipfile.ZipFile(scratch, "w") as archive:
            for key, value in (spools | dict(settings)).items():
                with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                    value.write(member) if isinstance(value, _Spool) else np.save(member, value, allow_pickle=False)


def check_writable(path: Path, size_bytes: float) -> None:
    """Refuse at once what `write_arrays` could not finish."""
    if path.suffix.lower() not in (".npz", ".mat"):
        raise InputError(f"{path} must end in .npz or .mat")
    folder = next(parent for parent in path.resolve().parents if parent.exists())
    limit = MAX_MAT_GB if path.suffix.lower() == ".mat" else MAX_ARRAY_GB
    if size_bytes > min(limit * 2**30, shutil.disk_usage(folder).free / 2):
        raise InputError(
            f"{path} would take {size_bytes / 2**30:.3g} GB, past the limit of {limit} GB for {path.suffix} "
            "or past half the free disk; write fewer frames"
        )


class _Spool:
    """Batches on disk. Those with fewer entries along an axis than others are padded with zeros."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file, self.dtype = file, np.dtype(bool)
        self.shapes: list[tuple[int, ...]] = []

    def add(self, array: np.ndarray) -> None:
        np.save(self.file, array, allow_pickle=False)
        self.shapes.append(array.shape)
        self.dtype = np.result_type(self.dtype, array.dtype)

    @property
    def shape(self) -> tuple[int, ...]:
        frames, *others = zip(*self.shapes, strict=True)
        return sum(frames), *map(max, others)

    def batches(self) -> Iterable[np.ndarray]:
        self.file.seek(0)
        widest = self.shape[1:]
        for shape in self.shapes:
            padding = [(0, 0), *((0, most - size) for most, size in zip(widest, shape[1:], strict=True))]
            yield np.pad(np.load(self.file), padding).astype(self.dtype, copy=False)

    def write(self, member: IO[bytes]) -> None:
        header = {"descr": self.dtype.str, "fortran_order": False, "shape": self.shape}
        np.lib.format.write_array_header_1_0(member, header)
        for batch in self.batches():
            member.write(batch.tobytes())


def _chosen(names: Iterable[str], wanted: Collection[str]) -> dict[str, str]:
    chosen: dict[str, str] = {}
    for name in names:
        if name.lower() in wanted and chosen.setdefault(name.lower(), name) != name:
            raise InputError(f"'{name}' and '{chosen[name.lower()]}' are ambiguous; keep one")
    return chosen


def _check_size(name: str, size_bytes: float) -> None:
    if size_bytes > MAX_ARRAY_GB * 2**30:
        raise InputError(f"'{name}' passes the limit of {MAX_ARRAY_GB} GB; split the capture")


def _not_numbers(name: str) -> InputError:
    return InputError(f"expected numbers or text in '{name}', found objects, cells or a struct; save a plain array")


def _read_npz(path: Path, wanted: Collection[str]) -> tuple[dict[str, np.ndarray], list[str]]:
    with zipfile.ZipFile(path) as archive:
        members = {member.removesuffix(".npy"): member for member in archive.namelist()}
        arrays = {}
        for key, name in _chosen(members, wanted).items():
            with archive.open(members[name]) as member:
                first = np.lib.format.read_magic(member) == (1, 0)
                shape, _, dtype = (
                    np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
                )(member)
                if dtype.hasobject:
                    raise _not_numbers(name)
                _check_size(name, math.prod(shape) * dtype.itemsize)
                member.seek(0)
                arrays[key] = np.lib.format.read_array(member, allow_pickle=False)
    return arrays, list(members)


def _read_mat(path: Path, wanted: Collection[str]) -> tuple[dict[str, np.ndarray], list[str]]:
    from scipy.io import loadmat, whosmat

    with path.open("rb") as file:
        listed = {name: (shape, kind) for name, shape, kind in whosmat(file)}
        chosen = _chosen(listed, wanted)
        for name in chosen.values():
            _check_size(name, math.prod(listed[name][0]) * _WIDEST_VALUE_BYTES)
            if listed[name][1] in ("cell", "struct", "object", "sparse", "function", "opaque"):
                raise _not_numbers(name)
        file.seek(0)
        content = loadmat(file, variable_names=list(chosen.values()))
    return {key: content[name] for key, name in chosen.items()}, list(listed)


def _read_hdf5(path: Path, wanted: Collection[str]) -> tuple[dict[str, np.ndarray], list[str]]:
    import h5py

    arrays = {}
    with h5py.File(path, "r") as file:
        for key, name in _chosen(file, wanted).items():
            stored = file[name] if isinstance(file.get(name, getlink=True), h5py.HardLink) else None
            # Links and external storage would read other files.
            if not isinstance(stored, h5py.Dataset) or stored.dtype.hasobject or stored.external or stored.is_virtual:
                raise _not_numbers(name)
            _check_size(name, stored.size * stored.dtype.itemsize)
            if stored.dtype.names == ("real", "imag"):
                part = np.result_type(stored.dtype["real"], np.float32)
                array = stored.astype([("real", part), ("imag", part)])[...].view(np.result_type(part, np.complex64))
            elif stored.attrs.get("MATLAB_empty"):
                array = np.zeros(0)
            elif stored.attrs.get("MATLAB_class") in (b"char", "char"):
                array = np.array("".join(map(chr, stored[...].ravel())))
            else:
                array = stored[...]
            arrays[key] = array.T  # MATLAB's first axis runs fastest
        return arrays, list(file)
