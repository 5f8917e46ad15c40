"""Dataclasses whose fields are a file's keys, each with its default, parser and help in one place."""

import dataclasses
from collections.abc import Iterable
from typing import Any, Self

from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError, inside, unknown


def setting(default: Any, parse: values.Parser[Any], about: str = "", **traits: Any) -> Any:
    """A field of a `Settings` class. Its default must be immutable. `traits` are for whoever reads its class."""
    return dataclasses.field(default=default, metadata={"parse": parse, "about": about} | traits)


def tidy_keys(mapping: Any, known: Iterable[str] | None = None) -> dict[str, Any]:
    """The mapping with its keys in their one spelling. Refuses keys that are not `known`."""
    if not isinstance(mapping, dict):
        raise InputError(f"expected 'key: value' entries, found '{str(mapping)[:40]}'")
    tidy: dict[str, Any] = {}
    for key, value in mapping.items():
        if known is not None and values.name(key) not in known:
            raise unknown("key", str(key), known)
        if values.name(key) in tidy:
            raise InputError(f"'{key}' is given twice; keep one")
        tidy[values.name(key)] = value
    return tidy


class _Derived:
    """Marks a number that follows from other keys. It is not stored, and is worked out again when those change."""


class _DerivedFloat(_Derived, float):
    pass


class _DerivedInt(_Derived, int):
    pass


@dataclasses.dataclass(frozen=True)
class Settings:
    """Parses every field on construction, so `dataclasses.replace` is checked like a file is."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            with inside(field.name):
                parsed = (
                    field.default if value is None or isinstance(value, _Derived) else field.metadata["parse"](value)
                )
            object.__setattr__(self, field.name, parsed)

    def derive(self, key: str, value: float) -> None:
        """In `__post_init__`: give a key that was left out the value that follows from the others."""
        if getattr(self, key) is None:
            object.__setattr__(self, key, (_DerivedInt if isinstance(value, int) else _DerivedFloat)(value))

    @classmethod
    def traits(cls, name: str) -> dict[str, Any]:
        """By key, the value of a trait for the settings that have it."""
        return {field.name: field.metadata[name] for field in dataclasses.fields(cls) if field.metadata.get(name)}

    @classmethod
    def from_mapping(cls, mapping: Any) -> Self:
        """Build from a file's entries. A missing or empty key takes its default."""
        if isinstance(mapping, cls):
            return mapping
        entries = tidy_keys(mapping, [field.name for field in dataclasses.fields(cls)])
        return cls(**{key: str(value) if isinstance(value, _Derived) else value for key, value in entries.items()})

    def to_mapping(self) -> dict[str, Any]:
        """Plain values that `from_mapping` reads back."""
        entries = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        given = {key: value for key, value in entries.items() if not isinstance(value, _Derived | None)}
        return {key: _plain(value) for key, value in given.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, Settings):
        return value.to_mapping()
    return [_plain(item) for item in value] if isinstance(value, tuple) else value
