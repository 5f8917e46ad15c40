"""A user's class, named as `file.py:Class` or `module:Class`: importing it, and building it from options."""

import hashlib
import importlib
import importlib.util
import inspect
import sys
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

import torch

from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError, inside, unknown
from otfs_torch.inputs.files import existing_file

T = TypeVar("T")
_PARSERS: dict[type, values.Parser[Any]] = {
    bool: values.flag,
    int: values.whole(-(2**53), 2**53),
    float: values.number(),
}


def import_class(spec: str, base: type[T]) -> type[T]:
    """The subclass of `base` that `spec` names. This runs the user's file, so `spec` must be the user's."""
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
    if not issubclass(classes[name], base):
        noun = base.__name__.lower()
        raise InputError(
            f"{spec} is not {'an' if noun[0] == 'e' else 'a'} {noun}; make it a subclass of otfs_torch.{base.__name__}"
        )
    return classes[name]


def constructor_defaults(kind: type) -> dict[str, Any]:
    """The constructor's named arguments, each with its default or `inspect.Parameter.empty`."""
    parameters = inspect.signature(kind).parameters.values()
    return {p.name: p.default for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}


def construct(kind: type[T], options: Mapping[str, Any], seed: int = 0) -> tuple[T, dict[str, Any]]:
    """An instance, and its options as parsed after the types of the constructor's defaults."""
    defaults, parsed = constructor_defaults(kind), {}
    for key, value in options.items():
        if key not in defaults:
            raise (unknown("option", key, defaults) if defaults else InputError(f"it has no option '{key}'"))
        with inside(key):
            parsed[key] = _PARSERS[type(defaults[key])](value) if type(defaults[key]) in _PARSERS else value
    missing = [key for key, default in defaults.items() if default is inspect.Parameter.empty and key not in parsed]
    if missing:
        raise InputError(f"its constructor needs '{missing[0]}'; give it a default, or add :{missing[0]}=VALUE")
    with torch.random.fork_rng([]), blaming(kind):  # torch.nn draws initial weights from the global generator
        torch.default_generator.manual_seed(seed)
        built = kind(**parsed)
    # Stored with the weights, so that a later change of a default cannot orphan them.
    return built, {key: value for key, value in defaults.items() if type(value) in _PARSERS} | parsed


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
