"""The state of an iterative estimator or detector after each of its layers."""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.receivers.detectors.core.interface import Detection
from otfs_torch.receivers.observation import Observation

Item = TypeVar("Item")
Learned = dict[str, Tensor]


class Layer(NamedTuple):
    """The channel `paths`, the `symbols` `[frames, data bins]`, and the layer's `learned` values `[frames]` by name."""

    paths: Paths
    symbols: Tensor
    learned: Learned


class LayeredEstimator:
    """An estimator that can show its layers."""

    def each_estimate(self, observation: Observation) -> Iterator[tuple[Paths, Learned]]:
        """The start, and the estimate after each layer."""
        raise NotImplementedError


class LayeredDetector:
    """A detector that can show its layers."""

    def each_detection(self, observation: Observation, paths: Paths) -> Iterator[tuple[Detection, Learned]]:
        """The detection after each layer."""
        raise NotImplementedError


def shows_layers(part: Any) -> bool:
    """Whether it has layers, and no `forward` of a subclass, which they would not show."""
    if not isinstance(part, LayeredEstimator | LayeredDetector):
        return False
    nearest = next(kind for kind in type(part).__mro__ if "forward" in vars(kind))
    return bool({"each_estimate", "each_detection"} & vars(nearest).keys())


def by_name(values: Any, frames: int) -> Learned:
    """A named tuple of a layer's values, each as `[frames]`."""
    return {name: value.reshape(-1).expand(frames) for name, value in values._asdict().items()}


def last(layers: Iterable[Item]) -> Item:
    """The last one, without keeping the others in memory."""
    return deque(layers, maxlen=1)[0]
