"""Importing a user's estimator class, named as `file.py:Class` or `module:Class`."""

import hashlib
import importlib
import importlib.util
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from otfs_torch.estimators.base import Estimator
from otfs_torch.inputs.errors import InputError, unknown
from otfs_torch.inputs.files import existing_file


def import_estimator(spec: str) -> type[Estimator]:
    """The class that `spec` names. This runs the user's file, so `spec` must come from the user."""
    source, _, name = spec.rpartition(":")
    try:
        module = _import_file(existing_file(source)) if source.lower().endswith(".py") else _import_module(source)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"importing {source} failed with {type(error).__name__}: {error}") from error
    classes = {key: value for key, value in vars(module).items() if isinstance(value, type)}
    if name not in classes:
        raise unknown(f"class in {source}", name, classes or ["(it defines none)"])
    if not issubclass(classes[name], Estimator):
        raise InputError(f"{spec} is not an estimator; make it a subclass of otfs_torch.Estimator")
    return classes[name]


@contextmanager
def blaming(kind: type) -> Iterator[None]:
    """Turn a failure inside a user's class into one line that says where in their file it was."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if kind.__module__.startswith("otfs_torch."):
            raise
        file = getattr(sys.modules.get(kind.__module__), "__file__", None)
        places = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
        place = f" at {Path(places[-1].filename).name}, line {places[-1].lineno}" if places else ""
        raise InputError(f"{type(error).__name__}{place}: {error}") from error


def _import_module(name: str) -> ModuleType:
    _make_importable(Path.cwd())  # an installed command does not look in the working folder
    return importlib.import_module(name)


def _import_file(path: Path) -> ModuleType:
    digest = hashlib.sha256(bytes(path.resolve()) + path.read_bytes()).hexdigest()[:12]
    name = f"otfs_user_{digest}"
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec and spec.loader
        _make_importable(path.resolve().parent)  # for the file's own helpers
        sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def _make_importable(folder: Path) -> None:
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
