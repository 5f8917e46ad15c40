"""Finding a scenario by its name or file, and laying it over its `base`."""

from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from otfs_torch.channel.models import KINDS, Channel, ListedChannel, channel_entries, is_users
from otfs_torch.channel.models.unknown import UnknownChannel
from otfs_torch.channel.scenario import SEARCH_AXES, Scenario
from otfs_torch.impairments.chain import ENDS, Hardware, anchor_hardware, listed_stages, stage_entries
from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError, inside, unknown
from otfs_torch.inputs.files import SHIPPED, beside, class_beside, find_config
from otfs_torch.inputs.settings import tidy_keys
from otfs_torch.inputs.yaml_file import read_yaml

ScenarioSource = str | Path | Mapping[str, Any] | Scenario | Channel
_MAX_BASES = 16


def load_scenario(source: ScenarioSource = "paper", **changes: Any) -> Scenario:
    """A scenario from a shipped one's name, a YAML file or a mapping of its keys, with `changes` on top.

    A `Channel` stands for the paper's scenario with that channel.

    >>> load_scenario("paper", antennas=16).grid.shape
    (16, 64)
    """
    if isinstance(source, Scenario) and not changes:
        return source
    entries = _under(scenario_entries(source), changes) | changes
    if not isinstance(source, str | Path):
        return Scenario.from_mapping(_on_base(entries))
    with inside(source):
        return Scenario.from_mapping(_on_base(entries))


def scenario_entries(source: ScenarioSource, derived: tuple[Path, ...] = ()) -> dict[str, Any]:
    """The keys that a scenario and its bases set, not yet checked. `derived` are the files that led here."""
    if isinstance(source, Scenario):
        return source.to_mapping()
    if is_users(source) and not (isinstance(source, str) and Path(source).is_file()):
        name = source.rpartition(":")[2] if isinstance(source, str) else getattr(source, "__name__", None)
        return {"name": name or type(source).__name__, "channel": {"kind": source}}
    if isinstance(source, Mapping):
        return _on_base(tidy_keys(dict(source)), derived)
    if not isinstance(source, str | Path):
        raise InputError(f"expected a scenario's name, file or keys, found {type(source).__name__}")
    path = _find_scenario(source)
    if path.resolve() in derived or len(derived) > _MAX_BASES:
        raise InputError(f"{source} is its own base, or lies over {_MAX_BASES} bases deep; start from another")
    entries = read_yaml(path)
    with inside(source):
        return _on_base({"name": path.stem} | anchor_scenario(entries, path.parent), (*derived, path.resolve()))


def anchor_scenario(entries: dict[str, Any], folder: Path) -> dict[str, Any]:
    """A scenario's entries, with its base and its path file looked up beside the file that they came from."""
    entries = tidy_keys(entries)
    if isinstance(entries.get("base"), str) and "." in entries["base"]:
        entries["base"] = beside(entries["base"], folder)
    if isinstance(entries.get("channel"), dict):
        channel = entries["channel"] = tidy_keys(entries["channel"])
        if isinstance(channel.get("path"), str):
            channel["path"] = beside(channel["path"], folder)
        if isinstance(channel.get("kind"), str):
            channel["kind"] = class_beside(channel["kind"], folder)
    if "hardware" in entries:
        with inside("hardware"):
            entries["hardware"] = anchor_hardware(entries["hardware"], folder)
    return entries


def merged(below: dict[str, Any], above: dict[str, Any]) -> dict[str, Any]:
    """One scenario's entries over another's. Nested keys merge, but a channel of another kind replaces it whole."""
    below = _under(below, above)
    entries = below | above
    for key in below.keys() & above.keys():
        if isinstance(below[key], dict) and isinstance(above[key], dict):
            with inside(key):
                old, new = tidy_keys(below[key]), tidy_keys(above[key])
            for keys in SEARCH_AXES if key == "search" else ():  # an axis is replaced in either unit
                old = {name: value for name, value in old.items() if name not in keys} if new.keys() & keys else old
            kind = old.get("kind") or ListedChannel.kind
            entries[key] = old | new if values.name(new.get("kind", kind)) == values.name(kind) else new
    return entries


def with_key(entries: dict[str, Any], key: str, value: Any) -> dict[str, Any]:
    """A scenario's entries with one key changed. It may be nested, as `channel.delay_spread_ns` is."""
    outer, dot, inner = key.partition(".")
    if not dot:
        return entries | {key: value}
    if outer == "hardware":
        return entries | {outer: _with_stage_key(entries.get(outer), inner, value)}
    if outer not in ("channel", "search"):
        raise unknown("key", key, [field.name for field in fields(Scenario)])
    below = entries.get(outer) or {}
    below = channel_entries(below) if outer == "channel" else below
    return merged(entries | {outer: below}, {outer: {inner: value}})


def _with_stage_key(hardware: Any, key: str, value: Any) -> dict[str, Any]:
    """The `key` is an end, a stage's place in it as `receiver.0`, or one of that stage's keys."""
    ends = hardware.to_mapping() if isinstance(hardware, Hardware) else tidy_keys(hardware or {})
    end, *inner = key.split(".", 2)
    stages = listed_stages(ends.get(end := values.choice(*ENDS)(end)))
    if not inner:
        return ends | {end: value}
    if not inner[0].isdecimal() or int(inner[0]) > len(stages):
        raise InputError(
            f"the {end} has {len(stages)} stage(s), counted from 0; add one as hardware.{end}.{len(stages)}.kind=KIND"
        )
    index = int(inner[0])
    old = stage_entries(stages[index]) if index < len(stages) else {}
    if inner[1:] == ["kind"] and values.name(old.get("kind")) != values.name(value):
        old = {}
    return ends | {end: [*stages[:index], old | {inner[1]: value} if inner[1:] else value, *stages[index + 1 :]]}


def _under(below: dict[str, Any], above: dict[str, Any]) -> dict[str, Any]:
    """Under a channel in bins, a base's prefix only counts where it is the longer one."""
    if "cp_us" not in below or "channel" not in above:
        return below
    with inside("channel"):
        kinds = [channel_entries(entries.get("channel") or {}).get("kind") for entries in (above, below)]
    model = KINDS.get(values.name(kinds[0] or kinds[1]))
    if model is None or not model.in_bins:
        return below
    return {"min_cp_us" if key == "cp_us" else key: value for key, value in below.items() if key != "min_cp_us"}


def _on_base(entries: dict[str, Any], derived: tuple[Path, ...] = ()) -> dict[str, Any]:
    base = entries.pop("base", None)
    if base is None:
        return entries
    with inside("base"):
        below = scenario_entries(base if isinstance(base, Scenario | Path) else values.text(base), derived)
    below.pop("name", None)
    return merged(below, entries)


def _find_scenario(source: str | Path) -> Path:
    shipped = {path.stem: path for path in sorted((SHIPPED / "configs" / "scenarios").glob("*.yaml"))}
    if Path(source).suffix or Path(source).is_file():
        return find_config(source)
    if values.name(source) not in shipped:
        raise unknown("scenario", str(source), shipped)
    return shipped[values.name(source)]


def stored_scenario(content: dict[str, Any]) -> Scenario:
    """The inverse of `Scenario.by_content`. A file or a user's class, of which that has a digest, stays unknown."""
    channel = content["channel"]
    if content.get("hardware"):
        content = content | {"hardware": Hardware.from_content(content["hardware"])}
    known = "path" not in channel and channel["kind"] in KINDS and "code" not in channel
    return Scenario.from_mapping(content if known else content | {"channel": UnknownChannel()})
