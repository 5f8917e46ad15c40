"""Checking a user's own samples, and making an `Observation` of them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel.scenario import Scenario
from otfs_torch.inputs.errors import InputError
from otfs_torch.phy.transmitter import Transmitter
from otfs_torch.receivers.observation import NoiseEstimator, Observation


def as_tensor(array: Any, what: str) -> Tensor:
    """A tensor from a tensor or from anything that NumPy reads as numbers, in any memory layout."""
    if isinstance(array, Tensor):
        return array
    array = np.asarray(array)
    if array.dtype.kind not in "biufc":
        raise InputError(f"expected numbers in {what}, found {array.dtype}")
    return torch.from_numpy(np.array(array, dtype=array.dtype.newbyteorder("="), order="C"))


def holds_pairs(samples: Any) -> bool:
    """Whether an array or tensor is real with a last axis of 2: I and Q, as radios save them."""
    real = not samples.is_complex() if isinstance(samples, Tensor) else samples.dtype.kind in "iuf"
    return real and samples.ndim > 1 and samples.shape[-1] == 2


def as_samples(array: Any) -> Tensor:
    """Complex samples, from complex ones or from pairs of I and Q. Unsigned integers count from their middle."""
    samples = as_tensor(array, "samples")
    if holds_pairs(samples):
        middle = 0 if samples.dtype.is_signed else (torch.iinfo(samples.dtype).max + 1) / 2 - 0.5
        pairs = samples.to(
            torch.float64 if samples.element_size() > 2 and samples.dtype != torch.float32 else torch.float32
        )
        return torch.view_as_complex((pairs - middle).contiguous())
    if not samples.is_complex():
        raise InputError(f"expected complex samples, found {array.dtype}; save I + jQ, or I and Q on a last axis of 2")
    return samples


def count_frames(shape: tuple[int, ...], scenario: Scenario) -> int:
    """The number of frames in samples of this shape. One frame or one antenna may come without its axis."""
    antennas, grid = scenario.antennas, scenario.grid
    if shape == (antennas, grid.size) or (antennas == 1 and shape == (grid.size,)):
        return 1
    if antennas == 1 and shape == (grid.size, 1):  # a column, as MATLAB has it
        return 1
    if antennas == 1 and shape[1:] == (grid.size,) and shape[0]:
        return shape[0]
    if shape[1:] in ((antennas, grid.size), (antennas, *grid.shape)) and shape[0]:
        return shape[0]
    raise InputError(
        f"expected samples of shape [frames, antennas, N·M] = [frames, {antennas}, {grid.size}], found "
        f"{list(shape)}; remove the prefixes, order the axes so, or give the scenario that they came from"
    )


def noise_per_frame(noise_var: Any, frames: int) -> Tensor:
    """`[frames]` from a number or a vector."""
    noise = as_tensor(noise_var, "noise_var")
    if noise.is_complex() or noise.numel() not in (1, frames) or noise.squeeze().ndim > 1:
        raise InputError(f"expected one real noise_var, or one for each of {frames} frames, found {list(noise.shape)}")
    return noise.double().flatten().expand(frames)


def angles_per_frame(angles_deg: Any, frames: int) -> Tensor:
    """`[frames, paths]` from that shape, or from one vector for all frames."""
    angles = as_tensor(angles_deg, "angles_deg")
    if angles.ndim < 2 or (angles.ndim == 2 and 1 in angles.shape and len(angles) != frames):
        angles = angles.flatten().expand(frames, -1)
    if angles.is_complex() or angles.ndim != 2 or len(angles) != frames or not 0 < angles.shape[1] <= 64:
        raise InputError(
            f"expected real angles_deg of shape [paths] or [{frames}, paths], with up to 64 paths, "
            f"found {list(angles.shape)}"
        )
    return angles.double()


def observation_of(
    scenario: Scenario,
    transmitter: Transmitter,
    samples: Any,
    noise_var: Any,
    angles_deg: Any,
    noise_estimator: NoiseEstimator | None = None,
) -> Observation:
    """See `Link.observe`. Only shapes and types are checked here, since values would need the host."""
    samples = as_samples(samples if isinstance(samples, Tensor) else np.asarray(samples))
    frames = count_frames(tuple(samples.shape), scenario)
    device, real = transmitter.pilot.device, transmitter.pilot.dtype.to_real()
    angles = None
    if angles_deg is not None:
        degrees = angles_per_frame(angles_deg, frames).to(device)
        angles = degrees.nan_to_num().deg2rad().sin().to(real), ~degrees.isnan()
    samples = samples.to(device, torch.promote_types(samples.dtype, real.to_complex()))
    return Observation(
        transmitter,
        scenario.antennas,
        samples=samples.reshape(frames, scenario.antennas, *scenario.grid.shape),
        angles=angles,
        noise_var=None if noise_var is None else noise_per_frame(noise_var, frames).to(device, real),
        max_beams=scenario.max_beams,
        crowded=scenario.crowded,
        noise_estimator=noise_estimator,
    )
