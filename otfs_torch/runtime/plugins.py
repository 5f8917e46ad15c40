"""A user's class or function, named as `file.py:NAME` or `module:NAME`: importing it, and building it."""

import hashlib
import importlib
import importlib.util
import inspect
import re
import sys
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, Self, TypeVar

import torch

from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError, inside, unknown
from otfs_torch.inputs.files import SHIPPED, existing_file
from otfs_torch.runtime.imports import imported_files

T = TypeVar("T")
_helpers_as_loaded: dict[str, bytes] = {}
_PLAIN = (bool, int, float, str)
_PARSERS: dict[type, values.Parser[Any]] = {
    bool: values.flag,
    int: values.whole(-(2**53), 2**53),
    float: values.number(),
}


def find_source(name: str | Path) -> Path:
    """A user's Python file, or else the shipped example of that name, with or without `examples/`."""
    candidates = Path(name).expanduser(), SHIPPED / name, SHIPPED / "examples" / name
    shipped = (path for path in candidates[1:] if path.parent == SHIPPED / "examples")
    return next((path for path in (candidates[0], *shipped) if path.is_file()), candidates[0])


def absolute(spec: str) -> str:
    """`file.py:Class` with the file's whole path; anything else as it is."""
    source, _, name = spec.rpartition(":")
    return f"{find_source(source).resolve()}:{name}" if source.lower().endswith(".py") else spec


def import_class(spec: str, base: type[T], *others: type) -> type[T]:
    """The subclass of `base`, or of `others`, that `spec` names. This runs its file, so `spec` must be the user's."""
    source, _, name = spec.rpartition(":")
    module = _import_source(source)
    classes = {key: value for key, value in vars(module).items() if isinstance(value, type)}
    if name not in classes:
        raise unknown(f"class in {source}", name, classes or ["(it defines none)"])
    if not issubclass(classes[name], (base, *others)):
        noun = base.__name__.lower()
        parents = " or ".join(f"otfs_torch.{kind.__name__}" for kind in (base, *others))
        raise InputError(f"{spec} is not {'an' if noun[0] in 'ei' else 'a'} {noun}; make it a subclass of {parents}")
    return classes[name]


def import_function(spec: Any) -> Any:
    """The function that `FILE.py:function` or `module:function` names. A callable stays as it is."""
    if callable(spec):
        return spec
    source, _, name = values.text(spec).rpartition(":")
    if not source:
        raise InputError(f"'{name[:80]}' names no function; write FILE.py:function")
    functions = {key: value for key, value in vars(_import_source(source)).items() if callable(value)}
    if name not in functions:
        raise unknown(f"function in {source}", name, functions or ["(it defines none)"])
    return functions[name]


def constructor_defaults(kind: Any) -> dict[str, Any]:
    """The constructor's named arguments, each with its default or `inspect.Parameter.empty`."""
    parameters = list(inspect.signature(kind.__init__).parameters.values())[1:]
    return {p.name: p.default for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}


class Remembering:
    """Keeps its constructor's arguments, so that a checkpoint of an instance can build it again."""

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        instance = super().__new__(cls)
        given = dict(zip(constructor_defaults(cls), arguments, strict=False)) | keywords
        vars(instance)["_constructed_with"] = {key: value for key, value in given.items() if is_plain(value)}
        return instance


def options_of(instance: Remembering) -> dict[str, Any]:
    """The plain values among the arguments that it was built with, its defaults included."""
    defaults = constructor_defaults(type(instance))
    given = {key: value for key, value in vars(instance).get("_constructed_with", {}).items() if key in defaults}
    return {key: value for key, value in defaults.items() if type(value) in _PARSERS} | given


def is_ours(kind: type) -> bool:
    """Whether the class is this package's, and not a user's."""
    return kind.__module__.startswith("otfs_torch.")


def code_of_member(member: Any) -> CodeType | None:
    """The code of a function, under any decorators."""
    return getattr(inspect.unwrap(member), "__code__", None) if inspect.isfunction(member) else None


def is_plain(value: Any) -> bool:
    """Whether a checkpoint can hold it: numbers, text and `None`, also in lists and mappings."""
    if isinstance(value, dict):
        return is_plain(list(value.items()))
    return all(map(is_plain, value)) if type(value) in (list, tuple) else value is None or type(value) in _PLAIN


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
        try:
            built = kind(**parsed)
        except InputError as error:
            with inside(", ".join(_at_fault(kind, parsed, str(error))) or "its options"):
                raise
    # Stored with the weights, so that a later change of a default cannot orphan them.
    return built, {key: value for key, value in defaults.items() if type(value) in _PARSERS} | parsed


def _at_fault(kind: type, options: Mapping[str, Any], message: str) -> list[str]:
    """The options without which the constructor would not have raised this."""

    def raises_without(key: str) -> bool:
        try:
            kind(**{name: value for name, value in options.items() if name != key})
        except Exception as error:
            return str(error) == message
        return False

    return [key for key in options if not raises_without(key)]


@contextmanager
def blaming(kind: Any) -> Iterator[None]:
    """Turn a failure inside a user's class or function into one line that says where in their file it was."""
    try:
        yield
    except (InputError, torch.OutOfMemoryError):
        raise
    except Exception as error:
        if isinstance(kind, type) and is_ours(kind):
            raise
        members = vars(kind).values() if isinstance(kind, type) else [kind]
        files = {code.co_filename for code in map(code_of_member, members) if code}
        places = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename in files]
        place = f" at {Path(places[-1].filename).name}, line {places[-1].lineno}" if places else ""
        raise InputError(f"{type(error).__name__}{place}: {error}") from error


def _import_source(source: str) -> ModuleType:
    try:
        in_file = source.lower().endswith(".py")
        return _import_file(existing_file(find_source(source))) if in_file else _import_module(source)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"importing {source} failed with {type(error).__name__}: {error}") from error


def _import_module(name: str) -> ModuleType:
    _make_importable(Path.cwd())  # an installed command does not look in the working folder
    return importlib.import_module(name)


def _import_file(path: Path) -> ModuleType:
    _make_importable(path.resolve().parent)  # for the file's own helpers
    helpers = {name: file.read_bytes() for name, file in imported_files(path.resolve()).items()}
    digest = hashlib.sha256(repr((path.resolve(), path.read_bytes(), helpers)).encode()).hexdigest()[:12]
    name = f"otfs_user_{digest}"
    if any(_helpers_as_loaded.get(helper, source) != source for helper, source in helpers.items()):
        for helper in (name, *helpers):  # one was edited since this process loaded it
            _forget(helper)
    _helpers_as_loaded.update(helpers)
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec and spec.loader
        sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def _forget(name: str) -> None:
    """Its byte code goes too, which Python would take for current after an edit within the same second."""
    if cached := getattr(sys.modules.pop(name, None), "__cached__", None):
        with suppress(OSError):
            Path(cached).unlink()


def _make_importable(folder: Path) -> None:
    if str(folder) not in sys.path:
        sys.path.append(str(folder))


def is_users(kind: Any, base: type) -> bool:
    """Whether `kind` is an instance or a subclass of `base`, or names one as `FILE.py:Class` or `module:Class`."""
    if isinstance(kind, str) and kind.strip().lower().endswith(".py"):
        raise InputError(f"'{kind}' names no class; write {kind}:ClassName")
    named = isinstance(kind, str) and re.search(r"\w:[A-Za-z_]\w*$", kind) is not None
    return named or isinstance(kind, base) or (isinstance(kind, type) and issubclass(kind, base))


def built_from_keys(source: Any, keys: Mapping[str, Any], base: type[T]) -> tuple[Any, dict[str, Any], T]:
    """A scenario's `kind` that `is_users`: its source as it is found from anywhere, its options, and its instance."""
    if isinstance(source, base):
        if keys:
            raise InputError(f"{type(source).__name__} is already built; pass {', '.join(keys)} to it")
        return source, {}, source
    kind: type[T] = source if isinstance(source, type) else import_class(source, base)
    defaults = constructor_defaults(kind)
    spelt = {values.name(name): name for name in defaults}
    given = {spelt.get(key, key): value for key, value in keys.items() if value is not None}
    given = {key: value if isinstance(defaults.get(key), str) else _typed(value) for key, value in given.items()}
    with inside(kind.__name__):
        model, parsed = construct(kind, given)
    return source if isinstance(source, type) else absolute(source), parsed, model


def _typed(value: Any) -> Any:
    """Text from a file as the number, or list of numbers, that it spells."""
    if isinstance(value, list):
        return [_typed(item) for item in value]
    if isinstance(value, str):
        with suppress(InputError):
            number = values.number()(value)
            return int(number) if value.strip().lstrip("+-").isdigit() else number
    return value
