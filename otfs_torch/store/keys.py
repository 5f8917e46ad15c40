"""What names a point in a store, and the settings that all its points share."""

import ast
from functools import cache
from typing import NamedTuple

SETTINGS = ("seed", "device", "detector", "code_rate", "turbo")


class Key(NamedTuple):
    """A point's name in a saved run, as read back from its text."""

    title: str
    label: str
    qam: int
    pdr_db: float | str | None
    snr_db: float


@cache
def parse_key(key: str) -> Key:
    """The inverse of `Point.key`."""
    return Key(*ast.literal_eval(key))
