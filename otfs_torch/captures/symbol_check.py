"""Whether a capture's symbols lie on their constellation, and under which other settings they would."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from otfs_torch.estimators.bayesian.safe_start import safe_start
from otfs_torch.inputs.errors import InputError
from otfs_torch.phy.bpsk import constellation
from otfs_torch.phy.frames import FRAMES
from otfs_torch.phy.maths import power, total_power
from otfs_torch.phy.qam import QAM
from otfs_torch.phy.transmitter import Transmitter
from otfs_torch.phy.waveforms import WAVEFORMS
from otfs_torch.phy.zak import to_spectrum
from otfs_torch.receivers.beams import form_beams
from otfs_torch.receivers.detectors.core.interface import Detection
from otfs_torch.receivers.detectors.ep import Ep
from otfs_torch.receivers.observation import Observation

# The symbols' mean squared distance from their nearest points, over half the spacing squared. Chance gives 2/3 or more.
ON_THEIR_POINTS = 0.33
GUESSES = 0.52
FEW_ANTENNAS = 4  # on these, the noise level may be a misfit in disguise
_UNEVEN = 0.2  # of an amplitude bit's mean from 1/2
_AMPLE_SNR = 6.0  # half the spacing squared over the noise, at which any working receiver finds the points
_LEAST_SNR = 2.0  # likewise, under which no receiver does
_DEEPEST_FADES = 0.05
_BEAMS = 3
_JUDGED = 0.25
_ORDERS = (2, 4, 16, 64)
_LOWEST_NOISE = 0.01  # of the frame's power, in trials of other settings


def scatter(qam: QAM, symbols: Tensor, variance: Tensor) -> Tensor:
    """`[frames]`: on the scale of `GUESSES`. Symbols that shun some of the amplitudes count as guesses too.

    Where each symbol has its own `variance`, as in OFDM, only those outside the fades are judged.
    """
    if variance.ndim == 2:
        symbols = symbols.gather(1, variance.topk(math.ceil(_JUDGED * symbols.shape[1]), largest=False).indices)
    bits = qam.decide(symbols).unflatten(1, (-1, qam.bits_per_symbol)).float()
    uneven = (bits[..., 2:].mean(1) - 0.5).abs().gt(_UNEVEN + symbols.shape[1] ** -0.5).any(1)
    # A symbol far outside counts no more than one in its cell's corner.
    distance = (power(symbols - qam.nearest(symbols)) / qam.half_spacing**2).clamp_max(2).mean(1)
    if qam.order == 4:  # BPSK's points are two of these
        uneven = (bits[..., 0] != bits[..., 1]).float().mean(1) < _UNEVEN / 2
        uneven &= (bits.mean((1, 2)) - 0.5).abs() < _UNEVEN
    return torch.where(uneven, 1, distance)


def essence(seen: Observation, count: int) -> tuple[Observation, Tensor]:
    """The `count` least noisy frames on their strongest beams, which is enough to judge by; and their indices."""
    beams = form_beams(seen)[0]
    frames = beams.noise.flatten().argsort()[:count]
    strongest = total_power(beams.samples, 2).topk(min(_BEAMS * seen.grid.streams, beams.samples.shape[1])).indices
    samples = beams.samples.take_along_dim(strongest[..., None, None], 1)[frames]
    noise = beams.noise.flatten()[frames]
    return Observation(seen.transmitter, samples.shape[1], samples=samples, noise_var=noise, crowded=True), frames


def plain_detection(seen: Observation) -> Detection:
    """The symbols of a receiver that works with any pilot, array and channel."""
    return Ep()(seen, safe_start(seen, use_constellation=True))


def has_ample_snr(seen: Observation, least: float = _AMPLE_SNR) -> Tensor:
    """`[frames]`: whether the points should show."""
    beams, transmitter = form_beams(seen)[0], seen.transmitter
    heard = total_power(seen.samples, 3) / seen.grid.size
    noise = (beams.noise * beams.scale).flatten()
    # Each stream has its share of the power, and separating them costs about as much again.
    signal = (heard - seen.antennas * noise) * transmitter.symbol_energy / seen.grid.streams**2
    return signal * transmitter.qam.half_spacing**2 > least * noise


def fades_below_the_noise(seen: Observation) -> Tensor:
    """`[frames]`: whether the channel's deepest fades hold far less than the noise level, which is then a misfit."""
    paths, cells = safe_start(seen), power(to_spectrum(seen.samples)).mean(1).flatten(1)
    by_slot = paths.weights.mT.unsqueeze(2) * seen.grid.slot_ramp(paths.doppler).mT.unsqueeze(1)
    strength = power(by_slot @ seen.grid.delay_ramp(paths.delay).unsqueeze(1)).sum(1).flatten(1)
    deepest = strength.topk(max(round(_DEEPEST_FADES * cells.shape[1]), min(32, cells.shape[1])), largest=False).indices
    return 2 * cells.gather(1, deepest).mean(1) < seen.noise_var


def better_setting(seen: Observation) -> str | None:
    """The change under which the symbols do lie on their points, if there is one."""
    seen, knows_noise = essence(seen, 1)[0], seen.antennas > FEW_ANTENNAS
    noise = torch.minimum(seen.noise_var, _LOWEST_NOISE * total_power(seen.samples, 3) / seen.samples[0].numel())
    seen = seen if knows_noise else seen.replace(noise_var=noise)
    others = {f"with {option}": seen.replace(transmitter=x) for option, x in _other_transmitters(seen.transmitter)}
    for slots, word in ((1, "earlier"), (-1, "later")):
        others[f"if each frame is cut one slot {word}"] = seen.replace(samples=seen.samples.roll(slots, 2))
    scores = {
        change: float(scatter(other.transmitter.qam, *plain_detection(other)))
        for change, other in others.items()
        if not knows_noise or has_ample_snr(other, _LEAST_SNR)
    }
    return min((change for change in scores if scores[change] < ON_THEIR_POINTS), key=scores.__getitem__, default=None)


def _other_transmitters(own: Transmitter) -> Iterator[tuple[str, Transmitter]]:
    for order in _ORDERS:
        if order != own.qam.order:
            yield f"--qam {order}", own.mapping_to(constellation(order))
    if own.guarded:  # each waveform and frame has another guard, so its pilot would not have been found
        return
    grids = {f":frame={frame}": replace(own.grid, frame=frame) for frame in FRAMES if frame != own.grid.frame}
    choices = {option: (grid, own.waveform) for option, grid in grids.items() if not grid.pulsed}
    for name, kind in WAVEFORMS.items():
        if not isinstance(own.waveform, kind):
            choices[f":waveform={name}"] = replace(own.grid, frame=kind.needs_frame or own.grid.frame), kind()
    for option, (grid, waveform) in choices.items():
        with suppress(InputError):
            other = Transmitter(grid, own.qam, own.pilot.detach(), own.pdr_db or 0, waveform.on(grid))
            yield option, other.to(own.pilot.device, own.pilot.dtype.to_real())
