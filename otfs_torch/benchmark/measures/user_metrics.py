"""A user's metrics: functions of a result and its frames, whose means are columns."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.link.batches import Frames, Result
from otfs_torch.runtime import plugins
from otfs_torch.runtime.fingerprints import function_digest
from otfs_torch.sensing.targets import Targets

MetricFunction = Callable[[Any, Frames], Tensor]
_MOST_METRICS = 100


@dataclass(frozen=True)
class UserMetric:
    """`function(result, frames)` gives `[frames]`, and the column `name` has the mean."""

    name: str
    function: MetricFunction

    @cached_property
    def term(self) -> str:
        """Its name in a `Tally`, which changes with its code."""
        return f"{self.name} {function_digest(self.function)}"

    def __call__(self, result: Result | Targets, frames: Frames) -> Tensor:
        with inside(f"the metric {self.name}"):
            with plugins.blaming(self.function):
                each = torch.as_tensor(self.function(result, frames), device=frames.bits.device)
            if each.shape != (len(frames),) or each.is_complex():
                raise InputError(
                    f"expected a real value for each frame, of shape [{len(frames)}], found {each.dtype} of shape "
                    f"{list(each.shape)}"
                )
            if not each.isfinite().all():
                raise InputError("it gave NaN or infinite values; check its divisions and logarithms")
        return each


def parse_metrics(given: Any) -> dict[str, Any]:
    """Each function, or its `FILE.py:function`, by name. In a list, that is its own unless `NAME=` stands before it.

    >>> parse_metrics("mine.py:evm, worst=mine.py:peak")
    {'evm': 'mine.py:evm', 'worst': 'mine.py:peak'}
    """
    pairs = given.items() if isinstance(given, Mapping) else values.several(_named, _MOST_METRICS)(given)
    found: dict[str, Any] = {}
    for name, function in pairs:
        if not (isinstance(name, str) and name.strip()):
            raise InputError("a metric needs a name; give metrics={'name': function}")
        if not (callable(function) or (isinstance(function, str) and ":" in function)):
            raise InputError(f"expected a function or FILE.py:function, found '{str(function)[:60]}'")
        if found.setdefault(name, function) != function:
            raise InputError(f"two metrics are named '{name}'; write one as NAME=FILE.py:function")
    return found


def load_metrics(given: Mapping[str, Any] | None) -> tuple[UserMetric, ...]:
    """From what `parse_metrics` returns. This runs the files that it names."""
    with inside("metrics"):
        return tuple(UserMetric(name, plugins.import_function(source)) for name, source in (given or {}).items())


def _named(entry: Any) -> tuple[str | None, Any]:
    if not isinstance(entry, str):
        name = getattr(entry, "__name__", "")
        return name if name.isidentifier() else None, entry
    if written := re.fullmatch(r"([\w.-]+)=(.+)", entry):
        return written[1], written[2]
    return entry.rpartition(":")[2], entry
