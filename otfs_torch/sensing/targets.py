"""Point targets, true or detected, and which detection finds which target."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.channel.scenario import Scenario
from otfs_torch.inputs.errors import InputError
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import TINY

FOUND_WITHIN = 0.5  # bins, in delay and in Doppler
_COLUMNS = ("delay", "doppler", "present", "angle_deg", "power_db")


@dataclass(frozen=True)
class Targets:
    """Each tensor is `[frames, targets]`. Entries that are not `present` mean nothing.

    Attributes:
        delay: in bins, there and back.
        doppler: in bins, positive for a closing target.
        present: booleans.
        angle_deg: from broadside, with an array.
        power_db: at one antenna, over the mean power of what was sent.
    """

    grid: Grid = field(repr=False)
    delay: Tensor
    doppler: Tensor
    present: Tensor
    angle_deg: Tensor | None = None
    power_db: Tensor | None = None
    scenario: Scenario | None = field(default=None, repr=False)

    @classmethod
    def of_paths(cls, paths: Paths, scenario: Scenario | None = None) -> "Targets":
        """The true targets, from `frames.paths`."""
        angles = None if paths.sines is None or paths.weights.shape[2] == 1 else paths.sines.asin().rad2deg()
        levels = 10 * (paths.power + TINY).log10()
        return cls(paths.grid, paths.delay, paths.doppler, paths.power > 0, angles, levels, scenario)

    @property
    def range_m(self) -> Tensor:
        """c·delay/2. What a link or `otfs.sense` returns has it."""
        return self.delay * self._scenario.site.metres_per_bin

    @property
    def speed_mps(self) -> Tensor:
        """c·Doppler/(2·carrier)."""
        return self.doppler * self._scenario.site.mps_per_bin

    @property
    def columns(self) -> dict[str, Tensor]:
        """Its tensors by name."""
        return {name: column for name in _COLUMNS if (column := getattr(self, name)) is not None}

    def with_columns(self, columns: dict[str, Any]) -> "Targets":
        """The same with other tensors."""
        return replace(self, **columns)

    @property
    def _scenario(self) -> Scenario:
        if self.scenario is None:
            raise InputError("these targets are in bins only; give Targets a scenario= for metres")
        return self.scenario


def distances(found: Targets, truth: Targets) -> Tensor:
    """`[frames, true, found, 2]`: the errors in delay and in Doppler."""
    pairs = (found.delay, truth.delay), (found.doppler, truth.doppler)
    return torch.stack([own.unsqueeze(1) - true.unsqueeze(2) for own, true in pairs], 3)


def match(found: Targets, truth: Targets) -> tuple[Tensor, Tensor]:
    """For each true target `[frames, true]`: whether it was found, and the index of its detection.

    A detection finds at most one target. The nearest pairs go first.
    """
    errors = distances(found, truth).detach()
    near = (errors.abs().amax(3) <= FOUND_WITHIN) & truth.present.unsqueeze(2) & found.present.unsqueeze(1)
    apart = errors.square().sum(3).masked_fill(~near, torch.inf)
    paired = torch.zeros_like(near)
    for _ in range(min(near.shape[1:])):
        nearest, place = apart.flatten(1).min(1, keepdim=True)
        pair = torch.zeros_like(near).flatten(1).scatter(1, place, nearest.isfinite()).view_as(near)
        paired, apart = paired | pair, apart.masked_fill(pair.any(1, True) | pair.any(2, True), torch.inf)
    return paired.any(2), paired.byte().argmax(2)


def checked_targets(found: Any, frames: int) -> Targets:
    """What a sensor returned, with zeros where a target is absent, and at least one place for a target."""
    if not isinstance(found, Targets):
        raise InputError(f"forward must return otfs.Targets, found {type(found).__name__}")
    for name, column in found.columns.items():
        fits = isinstance(column, Tensor) and column.ndim == 2 and len(column) == frames and not column.is_complex()
        if not (fits and column.shape == found.delay.shape):
            shape = list(getattr(column, "shape", ()))
            raise InputError(f"expected a real {name} of shape [frames, targets] with {frames} frames, found {shape}")
    if found.present.is_floating_point():
        raise InputError("present must hold booleans; compare your scores with a threshold")
    present = found.present.bool()
    columns = {name: torch.where(present, column, 0.0) for name, column in found.columns.items() if name != "present"}
    if not present.is_meta and (broken := int((~torch.stack([*columns.values()]).isfinite()).any(2).any(0).sum())):
        raise InputError(f"it gave NaN or infinite values in {broken} frame(s); check its divisions and roots")
    room = 0, int(present.shape[1] == 0)
    return found.with_columns(
        {k: torch.nn.functional.pad(x, room) for k, x in (columns | {"present": present}).items()}
    )
