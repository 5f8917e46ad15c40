"""`otfs.sense`: the targets in a user's own samples."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel.scenario_file import ScenarioSource
from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.link.catalogue.loading import load_method
from otfs_torch.link.catalogue.naming import MethodSource
from otfs_torch.link.radar import USUAL_PFA, Radar, parse_pfa
from otfs_torch.phy.block import evaluating
from otfs_torch.phy.maths import TINY, power
from otfs_torch.receivers.samples import as_samples, count_frames, noise_per_frame
from otfs_torch.sensing.targets import Targets

_SAMPLES_AT_ONCE = 2**17


def sense(
    samples: Any,
    sent: Any,
    scenario: ScenarioSource,
    method: MethodSource = "nomp",
    pfa: float = USUAL_PFA,
    noise_var: Any = None,
    **settings: Any,
) -> Targets:
    """Find the targets in the echoes of known frames, in batches. Both come without prefixes, at any scale.

    Args:
        samples: complex, `[frames, antennas, N·M]`. One frame or one antenna may come without its axis.
        sent: complex, `[frames, N·M]`, or one frame for all.
        scenario: as for `load_method`, and so are any further keywords. It gives the grid, the frame and the window.
        method: a sensor.
        pfa: the chance that a frame of noise gives any detection.
        noise_var: one antenna's noise power, a number or `[frames]`, for a sensor that reads it. Else estimated.

    >>> frames = load_method("no_pilot", {"base": "radar", "channel": {"ranges_m": [90]}}).simulate(1, snr_db=10.0)
    >>> round(float(sense(frames.observation.samples, frames.sent, "radar").range_m[0, 0]), 1)
    90.0
    """
    radar = load_method(method, scenario, **settings)
    if not isinstance(radar, Radar):
        raise InputError(f"{radar.name} is no sensor; use nomp, periodogram or an otfs.Sensor")
    with inside("pfa"):
        radar.pfa = parse_pfa(pfa)
    grid, antennas = radar.scenario.grid, radar.scenario.antennas
    samples = _finite(samples, "samples")
    samples = samples.reshape(frames := count_frames(tuple(samples.shape), radar.scenario), antennas, *grid.shape)
    sent = _finite(sent, "sent")
    has_whole_frames = sent.shape[-1:] == (grid.size,) or sent.shape[-2:] == grid.shape
    if not has_whole_frames or sent.numel() // grid.size not in (1, frames):
        raise InputError(f"expected sent of shape [frames, N·M] = [{frames}, {grid.size}], found {list(sent.shape)}")
    sent = sent.reshape(-1, *grid.shape).expand(frames, -1, -1)
    if not sent.flatten(1).any(1).all():
        raise InputError("a frame of sent is all zeros; give the samples that were sent")
    # At a mean power of 1, as sensors are trained, and as single precision holds any scale.
    heard_power, sent_power = (power(x.to(torch.complex128)).mean() + TINY**2 for x in (samples, sent))
    noise = None if noise_var is None else noise_per_frame(noise_var, frames) / heard_power.cpu()
    pilot, size, parts = radar.to(samples.device).transmitter.pilot, max(1, _SAMPLES_AT_ONCE // samples[0].numel()), []
    with evaluating(radar), torch.no_grad():
        for own in torch.arange(frames).split(size):
            heard = radar.observe((samples[own] / heard_power.sqrt()).to(pilot), None if noise is None else noise[own])
            parts.append(radar.sense(heard, (sent[own] / sent_power.sqrt()).to(pilot)))
    most = max(part.delay.shape[1] for part in parts)
    columns = {
        name: torch.cat([torch.nn.functional.pad(x.columns[name], (0, most - x.delay.shape[1])) for x in parts])
        for name in parts[0].columns
    }
    if "power_db" in columns:
        columns["power_db"] = columns["power_db"] + 10 * float((heard_power / sent_power).log10())
    return parts[0].with_columns(columns)


def _finite(array: Any, name: str) -> Tensor:
    with inside(name):
        samples = as_samples(array if isinstance(array, Tensor) else np.asarray(array))
        if not samples.isfinite().all():
            raise InputError("it holds NaN or infinite values; leave those frames out")
    return samples
