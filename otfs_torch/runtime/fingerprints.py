"""Digests of a user's code and instances, so that stored counts are never mixed with those of an edited method."""

import hashlib
import inspect
import sys
from functools import partial
from pathlib import Path
from types import CodeType
from typing import Any

import torch

from otfs_torch.runtime.imports import files_of, imported_files, modules_behind
from otfs_torch.runtime.plugins import code_of_member, is_plain

_INCIDENTAL = ("__module__", "__doc__", "__firstlineno__")


def code_of(kind: type) -> bytes:
    """What changes when a user's class is edited: its file, or for one from a notebook's cell, its byte code."""
    file = getattr(sys.modules.get(kind.__module__), "__file__", None)
    if file and kind.__module__ != "__main__" and "<locals>" not in kind.__qualname__ and Path(file).is_file():
        return Path(file).read_bytes()
    own = [parent for parent in kind.__mro__ if not parent.__module__.startswith(("otfs_torch.", "torch.", "builtins"))]
    members = [(name, member) for parent in own for name, member in vars(parent).items() if name not in _INCIDENTAL]
    return repr([(name, _essence(code_of_member(member) or member)) for name, member in members]).encode()


def helpers_of(kind: type) -> str:
    """A digest of the user's other modules that a class depends on, or "" if there are none."""
    module = sys.modules.get(kind.__module__)
    file, files, constants = getattr(module, "__file__", None), files_of(modules_behind(kind.__mro__)), []
    if not file or kind.__module__ == "__main__":  # a script or a notebook: what its methods name there
        codes = filter(None, map(code_of_member, vars(kind).values()))
        named = [getattr(module, name) for code in codes for name in _names_of(code) if hasattr(module, name)]
        files |= files_of(modules_behind(named))
        constants = [_essence(code_of_member(x) or x) for x in named if is_plain(x) or inspect.isfunction(x)]
    for path, package in [(x, name.rpartition(".")[0]) for name, x in files.items()] + ([(file, "")] if file else []):
        files |= imported_files(Path(path).resolve(), package)
    others = set(files.values()) - {Path(file or "").resolve()}
    contents = sorted(path.read_bytes() for path in others if path.is_file())
    return hashlib.sha256(repr((contents, constants)).encode()).hexdigest()[:16] if contents or constants else ""


def _names_of(code: CodeType) -> list[str]:
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return [*code.co_names, *(name for constant in inner for name in _names_of(constant))]


def state_of(instance: object) -> str:
    """An instance's plain attributes and its tensors, as text that changes with them."""
    public = {name: value for name, value in vars(instance).items() if not name.startswith("_") and name != "training"}
    return repr([(name, _essence(value)) for name, value in public.items()])


def _essence(value: Any) -> Any:
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, [_essence(constant) for constant in value.co_consts]
    if isinstance(value, torch.Tensor):
        return hashlib.sha256(value.detach().cpu().resolve_conj().contiguous().numpy().tobytes()).hexdigest()
    return value if is_plain(value) else None


def function_digest(function: Any) -> str:
    """Changes with a function's code, with the values and functions that it names, and with its user's modules."""
    return hashlib.sha256(repr(_function_essence(function, set())).encode()).hexdigest()[:16]


def _function_essence(value: Any, seen: set[int]) -> Any:
    if id(value) in seen or not callable(value):
        return _essence(value)
    seen.add(id(value))
    if isinstance(value, partial):
        return [_function_essence(part, seen) for part in (value.func, *value.args, *value.keywords.values())]
    if (code := code_of_member(value)) is None:
        return getattr(value, "__qualname__", None) or (code_of(type(value)), state_of(value))
    if str(value.__module__).partition(".")[0] in ("otfs_torch", "torch"):
        return value.__qualname__
    named = [value.__globals__[name] for name in _names_of(code) if name in value.__globals__]
    named += [*(value.__defaults__ or ()), *inspect.getclosurevars(value).nonlocals.values()]
    modules = files_of(modules_behind(filter(inspect.ismodule, named))).values()
    return _essence(code), [_function_essence(x, seen) for x in named], [path.read_bytes() for path in modules]


def content_of(model: object, named: bool) -> dict[str, Any]:
    """What a stored scenario keeps of a user's class. An instance that was not `named` in a file has a state too."""
    kind = type(model)
    code = hashlib.sha256(code_of(kind) + ("" if named else state_of(model)).encode()).hexdigest()[:16]
    return {"kind": kind.__name__, "code": "+".join(filter(None, [code, helpers_of(kind)]))}
