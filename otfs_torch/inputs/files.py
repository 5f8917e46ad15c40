"""Finding, decoding and replacing files."""

import errno
import glob
import hashlib
import os
import re
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import charset_normalizer

from otfs_torch.inputs.errors import InputError

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries configs/ and models/ inside the package; a checkout has them beside it.
SHIPPED = _PACKAGE / "shipped" if (_PACKAGE / "shipped").is_dir() else _PACKAGE.parent

_RUN_FILES = (
    *("results.csv", "last.ckpt", "best.ckpt", "config.yaml", "state.json"),
    *("leaderboard.csv", "report.html", "figures", "tensorboard"),
)
_WAITING = ".new"
_PAUSES_S = (0, 0.05, 0.2)
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_LOCK = ".lock"


def existing_file(name: str | Path, limit_mb: float = float("inf")) -> Path:
    """The path of a file that is there, and no larger than the limit."""
    path = Path(name).expanduser()
    if not path.is_file():
        raise InputError(f"{path} {'is not a file' if path.exists() else 'does not exist'}; check the path")
    if path.stat().st_size > limit_mb * 2**20:
        raise InputError(f"{path} is larger than the limit of {limit_mb:g} MB for this kind of file")
    return path


def find_config(name: str | Path) -> Path:
    """A user's file, or else the shipped one of that name: `configs/paper_snr.yaml` or `paper_snr`."""
    for candidate in (Path(name).expanduser(), SHIPPED / name, SHIPPED / "configs" / f"{name}.yaml"):
        if candidate.is_file():
            return candidate
    return existing_file(name)


def beside(name: str, folder: Path) -> str:
    """Resolve a path written in a file: against that file's folder where it exists there."""
    for spelling in (name, name.replace("\\", "/")):
        if (folder / spelling).exists():
            return str((folder / spelling).resolve())
    return name


def class_beside(spec: str, folder: Path) -> str:
    """`beside`, for each `FILE.py` and table of points in a method, or for a `FILE.py:Class`."""
    spec = re.sub(r"(:constellation=)([^=]+?\.\w+)(?=:[\w.]+=|$)", lambda m: m[1] + beside(m[2], folder), spec)
    return re.sub(
        r"(^perfect_csi@|^|:detector=|:waveform=|:compensate=)([^=@]+?\.py)(?=:)",
        lambda m: m[1] + beside(m[2], folder),
        spec,
    )


def read_text(path: Path, limit_mb: float) -> str:
    """A text file in whichever encoding and line ends it was saved with."""
    raw = existing_file(path, limit_mb).read_bytes()
    readings = charset_normalizer.from_bytes(raw, cp_isolation=_ENCODINGS, threshold=10)
    # In a short file its ranking is a guess: it takes "−" in UTF-8 for cp1252, and "é" in cp1252 for UTF-16.
    decoded = min(readings, key=lambda x: ("\0" in str(x), x.encoding != "utf_8", x.encoding != "cp1252"), default=None)
    if decoded is None or "\0" in str(decoded):
        raise InputError(f"{path} is not a text file, or is cut short; save it again as plain text, in UTF-8")
    return str(decoded).rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path that becomes `path` at once on success, so that no reader sees half a file.

    Windows will not replace a file that is open, as in a spreadsheet. The new one is then left beside it.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{path.name}.partial")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        _move(scratch, path)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise OSError(
                error.errno, "the disk is full; make room, and run the same command again", str(path)
            ) from None
        raise
    finally:
        scratch.unlink(missing_ok=True)


def waiting_files(folder: Path) -> list[Path]:
    """What `replacing` has had to leave beside files that were open."""
    originals = {path: _original(path) for path in folder.rglob(f"*{_WAITING}*.*")}
    return [path for path, original in originals.items() if original != path and original.exists()]


def _original(path: Path) -> Path:
    return path.with_stem(re.sub(rf"(?<=.){re.escape(_WAITING)}[2-9]?$", "", path.stem))


def _move(scratch: Path, path: Path) -> None:
    for pause in _PAUSES_S:  # a virus scanner holds a new file for a moment
        time.sleep(pause)
        with suppress(PermissionError):
            scratch.replace(path)
            for older in path.parent.glob(f"{glob.escape(path.stem)}{_WAITING}*{glob.escape(path.suffix)}"):
                if _original(older) == path:  # and not a user's results.newest.csv
                    with suppress(PermissionError):
                        older.unlink()
            return
    for number in ("", *range(2, 10)):
        with suppress(PermissionError):
            beside = scratch.replace(path.with_stem(f"{path.stem}{_WAITING}{number}"))
            warnings.warn(
                f"{path} is open in another program, so the new one is {beside.name}; close it, and run the same "
                "command again to replace it",
                stacklevel=1,
            )
            return
    scratch.replace(path)


def write_text(path: Path, text: str) -> None:
    """Replace a file atomically with UTF-8 text."""
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def refuse_earlier_run(folder: Path, advice: str = "") -> None:
    """Neither command writes where a run of either has left its results."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; give --out a folder")
    for name in _RUN_FILES:
        if (folder / name).exists():
            raise InputError(f"{folder} already holds a run's {name}; choose another --out{advice}")


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other runs out of a folder. The system holds the lock, and so frees it however this process ends."""
    import filelock

    if folder.is_file():
        raise InputError(f"{folder} is a file; give --out a folder")
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):  # nothing can be written, so nothing can be mixed
        yield
        return
    try:
        held = filelock.FileLock(folder / _LOCK).acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(f"another run is writing to {folder}; wait for it to end, or choose another --out") from None
    with held:
        yield


def file_name(label: str) -> str:
    """A label as one harmless file name. Labels that differ keep names that differ, in any letter case."""
    safe = re.sub(r"[^A-Za-z0-9_@+-]+", "-", label).strip("-")[:60]
    return (
        safe
        if safe == label.lower() == label
        else f"{safe}-{hashlib.sha256(label.encode()).hexdigest()[:6]}".strip("-")
    )


def new_folder(stem: str) -> Path:
    """Create the next free `runs/STEM-001`, `runs/STEM-002`, and so on."""
    index = 0
    while True:
        index += 1
        folder = Path("runs") / f"{stem}-{index:03d}"
        try:
            folder.mkdir(parents=True)
        except FileExistsError:
            continue
        return folder
