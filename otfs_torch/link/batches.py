"""What a link sends, and what its receiver makes of it."""

from collections.abc import Callable, Sequence
from dataclasses import InitVar, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from otfs_torch.channel.paths import Paths
from otfs_torch.channel.scenario import Scenario
from otfs_torch.inputs.errors import InputError
from otfs_torch.link.frames_file import read_frames, write_frames
from otfs_torch.phy.coding import TransportCode
from otfs_torch.phy.precision import exact
from otfs_torch.phy.transmitter import Transmitter
from otfs_torch.receivers.detectors.core.interface import Detection
from otfs_torch.receivers.observation import Observation


@dataclass(eq=False)  # not frozen, since Lightning rebuilds a batch's dataclass when it changes precision
class Frames:
    """Simulated frames: the truth, and the `observation` that is all a receiver may see.

    They have a length and slices, and a `DataLoader` takes them as its data set.

    Attributes:
        bits: `[frames, bits]`, as mapped to symbols.
        sent: `[frames, slots, samples]`, without prefixes. Several streams have an axis before the slots.
        payload: `[frames, payload bits]` before coding, on a coded link.
        scenario: what they were simulated in. A `LinkModule` sets its receiver up for it.
        code_rate: on a coded link.
    """

    bits: Tensor
    paths: Paths
    observation: Observation
    sent: Tensor
    payload: Tensor | None = None
    if TYPE_CHECKING:
        scenario: Scenario | None = None
    else:  # no field, or Lightning would try to convert what is in it
        scenario: InitVar[Scenario | None] = None
    code_rate: float | None = None

    def __post_init__(self, scenario: Scenario | None = None) -> None:  # noqa: RUF033
        self.scenario = scenario

    def __len__(self) -> int:
        return len(self.bits)

    def __getitem__(self, index: int | slice | Sequence[int] | Tensor) -> "Frames":
        """These frames. A single one keeps its first axis."""
        chosen = torch.arange(len(self), device=self.bits.device)[index].reshape(-1)
        return self._changed(lambda x: x[chosen], self.paths.of(chosen), self.observation.of(chosen))

    __getitems__ = __getitem__  # a DataLoader then fetches a whole batch at once

    def to(self, device: Any = None, dtype: torch.dtype | None = None, non_blocking: bool = False) -> "Frames":
        """The same frames on another device, or in the precision of `dtype`, which may also stand alone."""
        if isinstance(device, torch.dtype):
            device, dtype = None, device
        device, dtype = device or self.bits.device, (dtype or self.sent.dtype).to_complex()

        def moved(tensor: Tensor) -> Tensor:
            return tensor.to(device, dtype if tensor.is_complex() else None, non_blocking=non_blocking)

        return self._changed(moved, self.paths.to(device, dtype), self.observation.to(device, dtype))

    def save(self, path: str | Path) -> Path:
        """Write them as tensors and plain values, and return the path. A user's waveform is refused."""
        return write_frames(Path(path).expanduser(), vars(self))

    @classmethod
    def load(cls, path: str | Path) -> "Frames":
        """Read what `save` wrote, onto the CPU. It runs no code."""
        return cls(**read_frames(path))

    def _changed(self, change: Callable[[Tensor], Tensor], paths: Paths, observation: Observation) -> "Frames":
        payload = None if self.payload is None else change(self.payload)
        return replace(
            self, bits=change(self.bits), paths=paths, observation=observation, sent=change(self.sent), payload=payload
        )


def _collate(batch: Any, **_: Any) -> Frames:
    if not isinstance(batch, Frames):
        raise InputError("frames of several sets cannot share a batch; load whole batches, with batch_size=None")
    return batch


default_collate_fn_map[Frames] = _collate


@dataclass(frozen=True)
class Result:
    """What a receiver made of a batch. `paths` is its channel; the rest is worked out when first read.

    A `Receiver` gives its LLRs itself. Then `symbols` and `variance` are `None`, and `paths` too unless it gave any.
    `hardware_keys` are what a blind compensator has estimated, each `[frames]` and NaN where a frame does not show it.
    `cleaned` are the samples that a compensator gave last.
    """

    paths: Any
    _found: Detection | Tensor = field(repr=False)
    _sender: Transmitter = field(repr=False)
    _code: TransportCode | None = field(repr=False)
    _prior: Tensor | None = field(default=None, repr=False)
    hardware_keys: dict[str, Tensor] = field(default_factory=dict, repr=False)
    cleaned: Tensor | None = field(default=None, repr=False)
    _payload: Tensor | None = field(default=None, repr=False)

    def with_frames(self, frames: Tensor, others: "Result") -> "Result":
        """After feedback: this result, with that of `others` in place of its own for the `frames`."""
        pairs = zip(self._tensors, others._tensors, strict=True)
        paths = self.paths and self.paths.with_frames(frames, others.paths)
        return self._with(paths, [own.index_copy(0, frames, new) for own, new in pairs])

    def of(self, frames: Tensor) -> "Result":
        """The frames with these indices."""
        return self._with(self.paths and self.paths.of(frames), [x[frames] for x in self._tensors])

    def to(self, device: torch.device | str, non_blocking: bool = False) -> "Result":
        """The same on another device."""
        moved = [x.to(device, non_blocking=non_blocking) for x in self._tensors]
        keys = {name: x.to(device) for name, x in self.hardware_keys.items()}
        return replace(self._with(self.paths and self.paths.to(device), moved), hardware_keys=keys)

    @property
    def symbols(self) -> Any:
        """`[frames, data bins]`: equalised, with the pilot taken out, on the scale of a unit-power QAM."""
        return self._found.symbols if isinstance(self._found, Detection) else None

    @property
    def variance(self) -> Any:
        """The symbols' noise as the detector predicts it: `[frames]`, or one for each symbol."""
        return self._found.variance if isinstance(self._found, Detection) else None

    @cached_property
    def bits(self) -> Tensor:
        """`[frames, bits]`: hard decisions, before any decoding."""
        return (self.llr > 0).to(torch.int8) if self.symbols is None else self._sender.qam.decide(self.symbols)

    @cached_property
    @exact
    def llr(self) -> Tensor:
        """`[frames, bits]`: log(P(1)/P(0)), positive for a one.

        The scale is the noise that each frame's symbols really show, so it includes the estimate's error.
        After turbo rounds they are extrinsic: a bit's own prior is left out.
        """
        if isinstance(self._found, Tensor):
            return self._found
        return self._sender.qam.llr(self.symbols, self._sender.fitted_variance(*self._found), self._prior)

    @cached_property
    @exact
    def payload(self) -> Tensor | None:
        """`[frames, payload bits]` after decoding, on a coded link."""
        return self._payload if self._code is None or self._payload is not None else self._code.decode(self.llr)

    @property
    def _tensors(self) -> list[Tensor]:
        found = [self._found] if isinstance(self._found, Tensor) else list(self._found)
        return [*found, *self._optional.values()]

    @property
    def _optional(self) -> dict[str, Tensor]:
        return {name: x for name in ("_prior", "_payload") if (x := getattr(self, name)) is not None}

    def _with(self, paths: Paths | None, tensors: list[Tensor]) -> "Result":
        found = tensors[0] if isinstance(self._found, Tensor) else Detection(*tensors[:2])
        optional: dict[str, Any] = dict(zip(reversed(self._optional), reversed(tensors), strict=False))
        return Result(paths, found, self._sender, self._code, **optional)
