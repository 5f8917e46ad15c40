"""`--set`: a scenario with some keys changed, once for each of their values."""

import itertools
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import yaml

from otfs_torch.channel.scenario import Scenario
from otfs_torch.channel.scenario_file import ScenarioSource, load_scenario, scenario_entries, with_key
from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError, inside

MAX_VARIANTS = 1000
Changes = dict[str, list[Any]]
_TAKES_A_LIST = (
    *("channel.delays_us", "channel.powers_db", "channel.angles_deg", "channel.delays", "channel.dopplers"),
    *("search.delay_us", "search.delay_bins", "user_power_db", "hardware.sender", "hardware.receiver"),
)
# A new kind replaces the channel's other keys, and a new channel may let the prefix grow.
_ORDER = {"channel": -1, "channel.kind": -1, "cp_us": 1}


class Variant(NamedTuple):
    """A scenario, and its `title`: its name, with any changed keys in brackets."""

    title: str
    scenario: Scenario


def parse_changes(given: Any) -> Changes:
    """Each key's values, from a mapping or from `KEY=VALUES` texts.

    >>> parse_changes(["antennas=1,2", "speed_kmh=0:250:500", "channel.paths=[1,6]"])
    {'antennas': ['1', '2'], 'speed_kmh': [0, 250, 500], 'channel.paths': [['1', '6']]}
    """
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        texts = [values.text(text) for text in (given if isinstance(given, list | tuple) else [given])]
        if bare := [text for text in texts if "=" not in text]:
            raise InputError(f"expected KEY=VALUES, such as antennas=1,2,4, found '{bare[0][:40]}'")
        pairs = [text.partition("=")[::2] for text in texts]
    changes: Changes = {}
    for key, value in pairs:
        key = values.name(key)
        if key in changes or key in ("name", "base", "defaults"):
            raise InputError(
                f"'{key}' is given twice; list its values once" if key in changes else f"'{key}' cannot be set"
            )
        with inside(key):
            changes[key] = _values(key, value)
    return changes


def variants(source: ScenarioSource, changes: Mapping[str, list[Any]]) -> list[Variant]:
    """The scenario for each combination of the changes' values."""
    if not changes:
        scenario = load_scenario(source)
        return [Variant(scenario.name, scenario)]
    if (count := math.prod(map(len, changes.values()))) > MAX_VARIANTS:
        raise InputError(f"set: {count:,} combinations pass the limit of {MAX_VARIANTS:,}; sweep fewer values")
    base = scenario_entries(source)
    found: dict[str, Scenario] = {}
    for combination in itertools.product(*changes.values()):
        entries = base
        pairs = sorted(zip(changes, combination, strict=True), key=lambda pair: _order(pair[0]))
        with inside("set " + ", ".join(f"{key}={str(value)[:60]}" for key, value in pairs)):
            for key, value in pairs:
                entries = with_key(entries, key, value)
            scenario = load_scenario(entries)
            if "antennas" in changes and scenario.channel.antennas:
                raise InputError("the channel's file sets the antennas; trace another array")
        content = scenario.by_content()
        title = f"{scenario.name}[{', '.join(f'{key}={value_at(content, key)}' for key in sorted(changes))}]"
        found[title if title not in found or found[title] == scenario else f"{title} {len(found)}"] = scenario
    return [Variant(*pair) for pair in found.items()]


def value_at(mapping: Mapping[str, Any], key: str) -> Any:
    """A scenario's value under a dotted key, as a table's cell: a number, text, or `None`."""
    value: Any = mapping
    for part in key.split("."):
        value = {str(index): entry for index, entry in enumerate(value)} if isinstance(value, list) else value
        value = {values.name(k): v for k, v in value.items()}.get(part) if isinstance(value, Mapping) else None
    if value is None or type(value) in (int, float, str):
        return value
    if isinstance(value, bool | list | tuple | dict):
        return yaml.safe_dump([value], default_flow_style=True, width=math.inf).strip()[1:-1]
    return type(value).__name__


def _order(key: str) -> tuple[int, list[str]]:
    """Stages come one by one, each with its kind before its other keys."""
    parts = key.removesuffix(".kind").split(".") if key.startswith("hardware") else []
    return _ORDER.get(key, 0), [part.zfill(2) for part in parts]


def _values(key: str, given: Any) -> list[Any]:
    given = given.tolist() if hasattr(given, "tolist") else given
    if isinstance(given, str):
        found = [value for part in _split(given) for value in _expand(part)]
    elif isinstance(given, Iterable) and not isinstance(given, Mapping):
        found = list(itertools.islice(given, MAX_VARIANTS + 1))
        if key.endswith(".mask") and np.ndim(found[:1]) == 2:
            return [found]
        if key in _TAKES_A_LIST and not any(isinstance(item, list | tuple) or item == "random" for item in found):
            return [found]
        found = [value for item in found for value in (_expand(item) if isinstance(item, str) else [item])]
    else:
        found = [given]
    if not 0 < len(found) <= values.MAX_SWEEP_POINTS:
        raise InputError(f"expected 1 to {values.MAX_SWEEP_POINTS:,} values, found {len(found):,}")
    return found


def _split(text: str) -> list[str]:
    """At the commas outside brackets."""
    if text.count("[") != text.count("]") or text.count("{") != text.count("}"):
        raise InputError(f"a bracket in '{text[:40]}' is not closed")
    depths = itertools.accumulate((mark in "[{") - (mark in "]}") for mark in text)
    cuts = [index for index, (mark, depth) in enumerate(zip(text, depths, strict=True)) if mark == "," and not depth]
    parts = (text[start + 1 : stop].strip() for start, stop in itertools.pairwise([-1, *cuts, len(text)]))
    return [part for part in parts if part]


def _expand(part: str) -> list[Any]:
    if part.startswith(("[", "{")):
        try:
            return [yaml.load(part, yaml.BaseLoader)]
        except (yaml.YAMLError, RecursionError):
            raise InputError(f"cannot read '{part[:40]}'; write a list as [1,2], and keys as {{key: value}}") from None
    if re.fullmatch(r"[-+\d.e ]+(:[-+\d.e ]+)+", values.plain(part), re.IGNORECASE):
        return [int(x) if x.is_integer() else x for x in values.number_range(part, values.number())]
    return [part]
