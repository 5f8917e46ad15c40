"""Checking what a user hands to a link, and what the link's parts hand back."""

from typing import Any

from torch import Tensor

from otfs_torch.channel.basis import MARGIN
from otfs_torch.channel.paths import Paths
from otfs_torch.inputs.errors import InputError
from otfs_torch.phy.block import Part
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.transmitter import Transmitter
from otfs_torch.receivers.detectors.core.interface import Detection
from otfs_torch.receivers.observation import Observation

_SUREST_LLR = 1e9


def refuse_streams(part: Part | None, name: str, grid: Grid, instead: str) -> None:
    """A part must have opted in to several streams."""
    if part is not None and grid.streams > 1 and not part.takes_streams():
        raise InputError(
            f"{name} handles one stream, and this scenario has {grid.streams}; use {instead}. "
            "A class of your own opts in with handles_streams = True"
        )


def paths_to_send(paths: Any, frames: int, antennas: int, grid: Grid) -> Paths:
    """A user's paths for each of the frames, on the link's grid."""
    if not isinstance(paths, Paths):
        raise InputError(f"expected otfs.Paths, found {type(paths).__name__}")
    if len(paths.weights) not in (1, frames) or paths.weights.shape[2] != antennas:
        raise InputError(f"expected weights [{frames} or 1, paths, {antennas}], found {list(paths.weights.shape)}")
    if (paths.grid.sent_shape, paths.grid.centred) != (grid.sent_shape, grid.centred):
        raise InputError("they lie on another grid than the link's; build them on link.scenario.grid")
    delay, doppler, weights = (x.expand(frames, *x.shape[1:]) for x in (paths.delay, paths.doppler, paths.weights))
    return Paths(
        grid, delay, doppler, weights, paths.rays, None if paths.stream is None else paths.stream.expand_as(delay)
    )


def check_true_paths(paths: Paths, grid: Grid) -> None:
    """Without a prefix on each slot, the operator spans the search window and little more."""
    if (paths.grid.blocks, paths.grid.pulsed, paths.grid.streams) != (grid.blocks, grid.pulsed, grid.streams):
        raise InputError("they lie on another frame than the link's; build them on link.scenario.grid")
    if not (grid.format.slots_apart or paths.weights.is_meta) and (complaint := paths.outside_window(MARGIN)):
        raise InputError(complaint)


def check_sender(own: Transmitter, seen: Transmitter) -> None:
    """An estimator must get the frames that it was built for."""
    if (own.pilot_name, own.grid.sent_shape) != (seen.pilot_name, seen.grid.sent_shape):
        raise InputError(
            f"expected the pilot '{own.pilot_name}' on a grid of {own.grid.sent_shape}, found "
            f"'{seen.pilot_name}' on {seen.grid.sent_shape}; simulate with this link, and the same seed"
        )
    if own.grid.frame != seen.grid.frame:
        raise InputError(f"expected the frame {own.grid.frame}, found {seen.grid.frame}; simulate with this link")


def checked_estimate(paths: Any, observation: Observation) -> Paths:
    """What an estimator returned, in the observation's precision."""
    if not isinstance(paths, Paths):
        raise InputError(f"forward must return Paths, found {type(paths).__name__}")
    frames, count, antennas = paths.weights.shape
    if (frames, antennas) != (observation.frames, observation.antennas) or not count:
        raise InputError(
            f"expected weights of shape [{observation.frames}, paths, {observation.antennas}], "
            f"found {[frames, count, antennas]}"
        )
    if paths.grid.streams != observation.grid.streams:
        raise InputError(f"expected paths of {observation.grid.streams} stream(s); build them on observation.grid")
    return paths if paths.weights.dtype == observation.dtype else paths.to(observation.device, observation.dtype)


def checked_detection(found: Any, observation: Observation) -> Detection:
    """What a detector returned, in the observation's precision."""
    if not (isinstance(found, tuple) and len(found) == 2 and all(isinstance(x, Tensor) for x in found)):
        raise InputError(f"forward must return the tensors (symbols, variance), found {type(found).__name__}")
    symbols, variance = found
    shape = observation.frames, observation.transmitter.data_bins
    if symbols.shape != shape or not symbols.is_complex():
        raise InputError(
            f"expected complex symbols of shape [frames, data symbols] = {list(shape)}, "
            f"found {symbols.dtype} of shape {list(symbols.shape)}"
        )
    if variance.shape not in (shape[:1], shape) or variance.is_complex():
        raise InputError(
            f"expected a real variance of shape {list(shape[:1])} or {list(shape)}, "
            f"found {variance.dtype} of shape {list(variance.shape)}"
        )
    return Detection(symbols.to(observation.dtype), variance.to(observation.dtype.to_real()))


def checked_llr(llr: Any, observation: Observation) -> Tensor:
    """What a `Receiver` returned, in the observation's precision. A sure bit's infinite LLR becomes a large one."""
    shape = observation.frames, observation.transmitter.bits_per_frame
    if not isinstance(llr, Tensor) or llr.shape != shape or not llr.is_floating_point():
        found = f"{llr.dtype} of shape {list(llr.shape)}" if isinstance(llr, Tensor) else type(llr).__name__
        raise InputError(
            f"forward must return real LLRs [frames, bits] = {list(shape)}, or (llr, paths); found {found}"
        )
    if not llr.is_meta and (broken := int(llr.isnan().any(1).sum())):
        raise InputError(f"it gave NaN LLRs in {broken} frame(s); check its divisions and roots")
    return llr.to(observation.dtype.to_real()).clamp(-_SUREST_LLR, _SUREST_LLR)
