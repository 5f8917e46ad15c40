"""YAML as people type it.

Every scalar stays text until its key's parser reads it. YAML's own guesses are wrong too often:
`5e-6` would be text, and the range `-10:5:10` a base-60 number.
"""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.inputs.files import read_text

MAX_MEGABYTES = 1
MAX_DEPTH = 16
MAX_VALUES = 20_000


def read_yaml(path: Path) -> dict[str, Any]:
    """The file's mapping, as nested dicts, lists, text and `None`."""
    text = re.sub("[\u00a0\u2009\u202f]", " ", read_text(path, MAX_MEGABYTES))
    if not text.strip():
        raise InputError(f"{path} is empty; fill it in, or leave it out")
    cure = (
        "indent with spaces, not tabs" if re.search(r"(?m)^ *\t", text) else "check the YAML's indentation and colons"
    )
    # YAML forbids tabs. Keep those inside quoted text, and read the others as blanks.
    text = re.sub(r"""(?<!\w)("[^"\n]*"|'[^'\n]*')|\t""", lambda match: match[1] or "    ", text)
    with inside(path):
        try:
            _check_size(text)
            root = yaml.compose(text, yaml.BaseLoader)
        except yaml.MarkedYAMLError as error:
            line = error.problem_mark.line + 1 if error.problem_mark else 1
            raise InputError(f"line {line}: {error.problem}; {cure}") from None
        except yaml.YAMLError as error:
            raise InputError(f"not YAML ({str(error).splitlines()[0]}); save it as plain text") from None
        content = _plain(root, 0, [MAX_VALUES]) if root else None
        for key in _blank_keys(root) if isinstance(content, dict) else ():
            warnings.warn(
                f"{key.value} in {path}, line {key.start_mark.line + 1}, is blank and takes its default, "
                "not any base's value; fill it in, or remove the line",
                stacklevel=1,
            )
        if not isinstance(content, dict | None):
            raise InputError("expected lines of 'key: value', with a space after the colon")
    return content or {}


def to_yaml(content: dict[str, Any]) -> str:
    """YAML that `read_yaml` reads back."""
    return yaml.safe_dump(content, sort_keys=False, allow_unicode=True, default_flow_style=None)


def _blank_keys(node: yaml.Node | None) -> Iterator[yaml.Node]:
    if isinstance(node, yaml.MappingNode):
        for key, value in node.value:
            if isinstance(value, yaml.ScalarNode) and not (value.value or value.style):
                yield key
            yield from _blank_keys(value)
    elif isinstance(node, yaml.SequenceNode):
        for item in node.value:
            yield from _blank_keys(item)


def _check_size(text: str) -> None:
    depth = 0
    for count, event in enumerate(yaml.parse(text, yaml.BaseLoader)):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        _refuse_past_limits(depth, count)


def _refuse_past_limits(depth: int, values: int) -> None:
    if depth > MAX_DEPTH:
        raise InputError(f"nested deeper than the limit of {MAX_DEPTH} levels")
    if values > MAX_VALUES:
        raise InputError(f"holds more than the limit of {MAX_VALUES:,} values")


def _plain(node: yaml.Node, depth: int, allowance: list[int]) -> Any:
    allowance[0] -= 1  # counted again here, since aliases multiply
    _refuse_past_limits(depth, MAX_VALUES - allowance[0])
    line = node.start_mark.line + 1
    if node.tag.rsplit(":", 1)[-1] not in ("str", "seq", "map", "int", "float", "bool", "null"):
        raise InputError(f"line {line}: the tag {node.tag} is not supported; write plain values")
    if isinstance(node, yaml.ScalarNode):
        return None if not node.style and node.value.lower() in ("", "~", "null") else node.value
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item, depth + 1, allowance) for item in node.value]
    merged: dict[str, Any] = {}
    own: dict[str, Any] = {}
    for key_node, value_node in node.value:
        key, value = str(_plain(key_node, depth + 1, allowance)), _plain(value_node, depth + 1, allowance)
        if key == "<<" and isinstance(value, dict):
            merged |= value
        elif key in own:
            raise InputError(f"line {key_node.start_mark.line + 1}: '{key}' is given twice; keep one")
        else:
            own[key] = value
    return merged | own
