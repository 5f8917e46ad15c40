"""Reading a radio's recording in pieces: SigMF, a SigMF archive, or a bare file of samples."""

import bisect
import hashlib
import json
import math
import re
import shutil
import tarfile
import tempfile
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor

from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.inputs.files import existing_file, read_text
from otfs_torch.inputs.segments import Segment, core_field, first_index, parse_count, segments_of

META, DATA = ".sigmf-meta", ".sigmf-data"
MAX_META_MB = 64
BARE_TYPES = {
    **dict.fromkeys((".cf32", ".fc32", ".cfile"), "cf32_le"),
    **{".sc16": "ci16_le", ".cs16": "ci16_le", ".cs8": "ci8", ".cu8": "cu8"},
}
parse_sample_rate = values.number(1, 1e11)
_ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_LARGEST_SAMPLE = 1e15  # whose power single precision still holds
_BYTES_AT_ONCE = 2**22


@dataclass(frozen=True)
class SampleFile:
    """`size` bytes of an open `file` from `offset` on, with the `antennas` interleaved.

    Attributes:
        datatype: as SigMF names it.
        rate: in samples a second.
        carrier_hz: the centre frequency to which all of its segments are tuned back, or 0.
        segments: from its captures. `size` is without their headers.
        conjugated: read the samples' conjugates.
    """

    path: Path
    file: IO[bytes]
    offset: int
    size: int
    datatype: str
    rate: float
    antennas: int = 1
    carrier_hz: float = 0.0
    description: str = ""
    conjugated: bool = False
    segments: tuple[Segment, ...] = (Segment(),)

    @property
    def sample_bytes(self) -> int:
        """Of one sample at all antennas."""
        return 2 * self.antennas * _component(self.datatype).itemsize

    def __len__(self) -> int:
        return self.size // self.sample_bytes

    def components(self, start: int, stop: int) -> np.ndarray:
        """`[samples, antennas, 2]`: I and Q as they are stored."""
        pieces = []
        for segment, first, last in self._parts(start, stop):
            self.file.seek(self.offset + segment.header_bytes + first * self.sample_bytes)
            pieces.append(self.file.read((last - first) * self.sample_bytes))
        return np.frombuffer(b"".join(pieces), _component(self.datatype)).reshape(-1, self.antennas, 2)

    @property
    def carriers(self) -> list[float]:
        """The centre frequencies that it was recorded at, the longest first; or just 0."""
        samples: Counter[float] = Counter()
        for segment, first, last in self._parts(0, len(self)):
            samples[segment.carrier_hz] += last - first
        return [carrier for carrier, _ in samples.most_common() if carrier] or [0.0]

    def retunings(self, start: int, stop: int) -> list[tuple[int, int, float]]:
        """Where it was tuned off `carrier_hz`: the first sample, the one after the last, and the cycles a sample."""
        return [
            (first, last, (segment.carrier_hz - self.carrier_hz) / self.rate)
            for segment, first, last in self._parts(start, stop)
            if segment.carrier_hz not in (0, self.carrier_hz)
        ]

    def _parts(self, start: int, stop: int) -> Iterator[tuple[Segment, int, int]]:
        at = max(bisect.bisect(self.segments, start, key=lambda segment: segment.start) - 1, 0)
        while at < len(self.segments) and self.segments[at].start < stop:
            end = self.segments[at + 1].start if at + 1 < len(self.segments) else stop
            if (first := max(start, self.segments[at].start)) < min(end, stop):
                yield self.segments[at], first, min(end, stop)
            at += 1

    def read(self, start: int, stop: int) -> Tensor:
        """`[antennas, stop − start]`, with an integer's full scale at 1. Outside the file, and for NaN, it is 0."""
        first, last = (min(max(end, 0), len(self)) for end in (start, stop))
        stored, pairs = self.components(first, last), np.zeros((self.antennas, stop - start, 2), np.float32)
        inside_file = pairs[:, first - start : first - start + len(stored)]
        with np.errstate(all="ignore"):
            inside_file[:] = stored.transpose(1, 0, 2)
            if stored.dtype.kind == "f":
                inside_file[~(np.abs(inside_file) < _LARGEST_SAMPLE)] = 0
            else:
                limits = np.iinfo(stored.dtype)
                inside_file -= (limits.max / 2) * (limits.min == 0)
                inside_file /= (limits.max - limits.min + 1) / 2
        samples = torch.view_as_complex(torch.from_numpy(pairs))
        return samples.conj().resolve_conj() if self.conjugated else samples


def is_recording(name: str) -> bool:
    """Whether the file's name is that of a radio's samples."""
    return name.lower().endswith((META, DATA, *_ARCHIVES, *BARE_TYPES))


@contextmanager
def open_recording(name: str, sample_rate: float | None = None, needs_rate: bool = True) -> Iterator[SampleFile]:
    """`sample_rate` stands in for the file's, or replaces it. Where none is needed or said, the rate is infinite."""
    path = Path(name).expanduser()
    if not is_recording(path.name):
        raise InputError(
            f"{path} is no recording; name it *{META}, *.sigmf, or after its type: {', '.join(BARE_TYPES)}"
        )
    file: IO[bytes]
    with ExitStack() as stack:
        if bare := BARE_TYPES.get(path.suffix.lower()):
            meta, file = {"global": {"core:datatype": bare}}, stack.enter_context(existing_file(path).open("rb"))
            span = 0, path.stat().st_size
        else:
            meta, file, span = _open_sigmf(path, stack)
        with inside(path):
            recording = _described(path, meta, file, *span, sample_rate, needs_rate)
        yield recording


def read_metadata(name: str) -> dict[str, Any]:
    """The metadata alone, of a recording or an archive."""
    path = Path(name).expanduser()
    if path.name.lower().endswith(_ARCHIVES):
        with ExitStack() as stack:
            return _open_sigmf(path, stack)[0]
    if path.suffix.lower() not in (META, DATA):
        raise InputError(f"expected the {META} file that --transmit wrote, found {path}")
    path = path if path.suffix.lower() == META else path.with_suffix(META)
    return _parsed(read_text(path, MAX_META_MB), path)


def _open_sigmf(path: Path, stack: ExitStack) -> tuple[dict[str, Any], IO[bytes], tuple[int, int]]:
    """The metadata, the file that holds the samples, and their offset and size in it."""
    if path.suffix.lower() in (META, DATA):
        meta = read_metadata(str(path))
        if meta["global"].get("core:metadata_only") is True and not path.with_suffix(DATA).exists():
            raise InputError(f"{path} is core:metadata_only, and comes without samples; name a recording")
        named = meta["global"].get("core:dataset")  # a name beside the metadata, and never a path
        data = path.with_name(Path(str(named)).name or path.name) if named else path.with_suffix(DATA)
        return meta, stack.enter_context(existing_file(data).open("rb")), (0, data.stat().st_size)
    try:
        return _open_archive(existing_file(path), stack)
    except (tarfile.TarError, zipfile.BadZipFile, EOFError):
        raise InputError(f"{path} is truncated, or is no SigMF archive; copy it again") from None


def _open_archive(path: Path, stack: ExitStack) -> tuple[dict[str, Any], IO[bytes], tuple[int, int]]:
    """No member is extracted by its name. Compressed samples wait in a temporary file."""
    zipped = path.suffix.lower() == ".zip"
    opener: Any = zipfile.ZipFile if zipped else tarfile.open
    archive = stack.enter_context(opener(path))
    names = archive.namelist() if zipped else [member.name for member in archive if member.isfile()]
    members = [
        [name for name in names if name.endswith(end) and not Path(name).name.startswith("._")] for end in (META, DATA)
    ]
    if list(map(len, members)) != [1, 1]:
        raise InputError(f"{path} holds {len(members[1])} recordings; unpack it, and name one {META} file")
    meta, data = (stack.enter_context(archive.open(own) if zipped else archive.extractfile(own)) for (own,) in members)
    parsed = _parsed(meta.read(MAX_META_MB * 2**20).decode("utf-8-sig", "replace"), path)
    if path.suffix.lower() == ".sigmf":
        return parsed, data, (0, archive.getmember(members[1][0]).size)
    unpacked = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    shutil.copyfileobj(data, unpacked)
    return parsed, unpacked, (0, unpacked.tell())


def _parsed(text: str, path: Path) -> dict[str, Any]:
    try:
        meta = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is truncated, or is not SigMF's JSON ({str(error)[:80]}); copy it again") from None
    if not isinstance(meta, dict) or not isinstance(meta.get("global"), dict):
        raise InputError(f"{path} has no 'global' object, so it is not SigMF metadata")
    return meta


def _described(
    path: Path, meta: dict[str, Any], file: IO[bytes], offset: int, size: int, rate: float | None, needs_rate: bool
) -> SampleFile:
    fields, captures = meta["global"], _objects(meta, "captures")
    origin = first_index(captures, core_field(fields, "offset", parse_count, 0))
    segments = segments_of(captures, origin)
    stored_rate = core_field(fields, "sample_rate", parse_sample_rate, rate if needs_rate else math.inf)
    if stored_rate is None:
        raise InputError("it does not say its sample rate; add --sample-rate HZ")
    if rate and abs(rate / stored_rate - 1) > 1e-9:
        warnings.warn(f"{path} says {stored_rate:.10g} samples a second, and --sample-rate replaces that", stacklevel=1)
    needed = [own.get("name") for own in _objects(fields, "core:extensions") if own.get("optional") is False]
    if needed:
        warnings.warn(f"{path} needs the SigMF extension {str(needed[0])[:80]}, which is not read", stacklevel=1)
    recording = SampleFile(
        path,
        file,
        offset,
        max(size - segments[-1].header_bytes - core_field(fields, "trailing_bytes", parse_count, 0), 0),
        core_field(fields, "datatype", values.name, "none"),
        rate or stored_rate,
        core_field(fields, "num_channels", values.whole(1, 1024), 1),
        description=str(fields.get("core:description") or "")[:500],
        segments=segments,
    )
    recording = replace(recording, carrier_hz=recording.carriers[0])
    marks = (mark.get("core:sample_start", 0) for mark in (*_objects(meta, "annotations"), *captures))
    ends = (mark - origin for mark in marks if isinstance(mark, int))
    causes = {
        "it ends inside a sample": recording.size % recording.sample_bytes,
        "its metadata marks samples past its end": any(end > len(recording) for end in ends),
        "its checksum differs": (digest := fields.get("core:sha512")) and str(digest).lower() != _checksum(file),
    }
    if cause := next((cause for cause, holds in causes.items() if holds), None):
        warnings.warn(
            f"{path} is truncated or changed, or is not {recording.datatype}, since {cause}; "
            f"its {len(recording):,} whole samples are read",
            stacklevel=1,
        )
    return recording


def _objects(meta: dict[str, Any], key: str) -> list[dict[str, Any]]:
    return [entry for entry in meta[key] if isinstance(entry, dict)] if isinstance(meta.get(key), list) else []


def _checksum(file: IO[bytes]) -> str:
    file.seek(0)
    return hashlib.file_digest(file, "sha512").hexdigest()  # type: ignore[call-overload]


def _component(datatype: str) -> np.dtype:
    from sigmf.sigmffile import dtype_info

    if not re.fullmatch(r"c([iu]8(_[lb]e)?|([iu](16|32)|f(32|64))(_[lb]e)?)", datatype):
        raise InputError(
            f"expected complex samples, such as cf32_le, ci16_le or cu8, found core:datatype '{datatype[:40]}'"
        )
    return dtype_info(datatype)["component_dtype"]
