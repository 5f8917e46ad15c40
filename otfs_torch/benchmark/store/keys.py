"""What names a point in a store, and the settings that all its points share."""

import ast
import json
from functools import cache
from typing import Any, NamedTuple

# A run that does not name one of these had its default.
WITH_DEFAULTS = {"mcs_table": "nr", "adapt_rank": False, "interleaver": "random", "sense": False, "pfa": 1e-2}
SETTINGS = ("seed", "device", "detector", "turbo", *WITH_DEFAULTS)


class Key(NamedTuple):
    """A point's name in a saved run. Under link adaptation its `qam` is 0, and its `code_rate` "adapted"."""

    title: str
    label: str
    qam: int
    pdr_db: float | str | None
    snr_db: float
    code_rate: float | str | None = None
    constellation: str | None = None

    @property
    def text(self) -> str:
        """As it is stored."""
        return repr(tuple(self if self.constellation else self[:-1] if self.code_rate else self[:-2]))


@cache
def parse_key(key: str) -> Key:
    """The inverse of `Key.text`."""
    return Key(*ast.literal_eval(key))


def stored_titles(new: dict[str, Any], stored: dict[str, Any]) -> dict[str, str]:
    """For each title of the `new` scenarios, the one under which the same content is `stored`, or else itself."""

    def as_text(content: Any) -> str:
        return json.dumps(json.loads(json.dumps(content), parse_int=float), sort_keys=True)

    by_content = {as_text(content): title for title, content in reversed(stored.items())}
    return {title: by_content.get(as_text(content), title) for title, content in new.items()}
