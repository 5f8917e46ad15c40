"""Writing named arrays to `.npz` and `.mat` files."""

import contextlib
import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from otfs_torch.inputs.array_file import MAX_ARRAY_GB
from otfs_torch.inputs.errors import InputError
from otfs_torch.inputs.files import replacing

MAX_MAT_GB = 1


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
