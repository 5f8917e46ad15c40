"""Amplifiers: Rapp's model, and the blind fit that serves any."""

from dataclasses import dataclass
from functools import cache
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from otfs_torch.impairments.remedy import Evidence, Remedy, beside, cancelling, fitted_terms, in_decibels
from otfs_torch.impairments.stage import Clock, Stage
from otfs_torch.inputs import values
from otfs_torch.inputs.settings import setting
from otfs_torch.phy import hardware
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import TINY, pooled, power, sent_to

_BLIND_OVERSAMPLING = 3
_LINEAR_TERMS = 9
_ORDERS = 3
_KNEE = 2.0  # the power at which the blind fit's envelope is half way to its limit
# A channel estimate can take up part of the linear response. If all of it were cancelled, the two would drift together.
_LINEAR_SHARE = 0.9
_SURE = 0.005  # the soft frame's variance. With more, its own shrinkage in the fades would pass for a response
_UNSURE = 0.25  # likewise, from which its shrinkage toward zero would pass for distortion
_SLOPE = 3  # third-order distortion moves by so many times the power of its input's error


@dataclass(frozen=True)
class Amplifier(Stage):
    """Blind, it is a small memory polynomial in a bounded envelope, fitted to the residual of each frame."""

    has_memory: ClassVar[bool] = True

    def remedy(self, evidence: Evidence, clock: Clock) -> Remedy:
        if not evidence.blind:
            return super().remedy(evidence, clock)
        soft = evidence.soft
        if evidence.through is None:
            return cancelling(evidence, torch.zeros_like(soft.mean), torch.zeros_like(evidence.noise))
        linear, bent = _memory_polynomial(soft.mean, clock.grid, self.has_memory)
        prior = [0.01 / (1 + order) for order in range(len(linear))] + [1.0] * _ORDERS + [0.02] * (len(bent) - _ORDERS)
        weights = fitted_terms(evidence, torch.cat([linear, bent]), sent_to(prior, evidence.noise))
        response, distortion = (weights[1 : len(linear)] * linear[1:]).sum(0), (weights[len(linear) :] * bent).sum(0)
        level, doubt = pooled(power(soft.mean)) + TINY, pooled(soft.variance)
        response = response * (_LINEAR_SHARE / (1 + (doubt / (_SURE * level)).square()))
        distortion = distortion / (1 + (doubt / (_UNSURE * level)) ** 4)
        share = pooled(power(distortion)) / level
        remedy = cancelling(evidence, response + distortion, share * torch.minimum(_SLOPE * doubt, level))
        shows = (doubt < _UNSURE / 2 * level).flatten(1).all(1)
        return remedy._replace(keys={key: x.where(shows, torch.nan) for key, x in self.keys_for(share).items()})

    def keys_for(self, distortion: Tensor) -> dict[str, Tensor]:
        """What a blind fit shows, from the `distortion` over the signal."""
        return {"distortion_db": in_decibels(distortion)}


@dataclass(frozen=True)
class Rapp(Amplifier):
    """`phy.hardware.rapp` at four times oversampling. What falls outside the band is dropped."""

    kind: ClassVar[str] = "rapp"
    has_memory: ClassVar[bool] = False
    needs: ClassVar[tuple[str, ...]] = ("backoff_db",)
    backoff_db: float = setting(None, values.number(-30, 100))
    smoothness: float = setting(2.0, values.number(0.1, 100))

    def model(self, samples: Tensor, clock: Clock) -> Tensor:
        return hardware.amplify(samples, clock.grid, self.backoff_db, self.smoothness)

    def on_air(self, samples: Tensor, clock: Clock) -> tuple[Tensor, Tensor]:
        drive = hardware.oversample(samples, clock.grid, hardware.OVERSAMPLING)
        return drive, hardware.rapp(drive, self.backoff_db, self.smoothness)

    def keys_for(self, distortion: Tensor) -> dict[str, Tensor]:
        """The back-off is that at which a Gaussian signal would have this distortion, with a smoothness of 2."""
        keys, (backoffs, levels) = super().keys_for(distortion), (sent_to(x, distortion) for x in _rapp_levels())
        return keys | {"backoff_db": backoffs[(keys["distortion_db"].unsqueeze(1) - levels).abs().argmin(1)]}


def _memory_polynomial(frame: Tensor, grid: Grid, memory: bool) -> tuple[Tensor, Tensor]:
    """The linear terms, the frame itself first; and the others, each orthogonal to the frame. All lie in the band."""
    drive = hardware.oversample(frame, grid, _BLIND_OVERSAMPLING)
    envelope = power(drive) / (power(drive) + _KNEE * pooled(power(frame)) + TINY)
    bends = [drive * envelope**order for order in range(1, _ORDERS + 1)]
    if not memory:
        return frame[None], beside(hardware.in_band(torch.stack(bends), grid), frame)
    early, late, slope = envelope.roll(-1, -1), envelope.roll(1, -1), drive.roll(-1, -1) - drive.roll(1, -1)
    bends += [drive * (early - late), drive * (early + late - 2 * envelope), slope * envelope]
    bent = beside(hardware.in_band(torch.stack(bends), grid), frame)
    length = grid.blocks[1]
    frequency = (grid.subcarriers(frame.real, length) - grid.lowest_bin(length) + 0.5) * (2 / length) - 1
    orders = torch.arange(_LINEAR_TERMS, device=frame.device).unsqueeze(1)
    filters = (orders * frequency.acos()).cos()[:, None, None, None]  # Chebyshev's polynomials
    return grid.as_slots(torch.fft.ifft(torch.fft.fft(grid.as_blocks(frame)) * filters)), bent


@cache
def _rapp_levels() -> tuple[list[float], list[float]]:
    """Back-offs, and the distortion in dB at each. Two thirds of it lie in the band."""
    powers, shares = map(torch.from_numpy, np.polynomial.laguerre.laggauss(64))
    backoffs = np.arange(-10, 20, 0.05).tolist()
    outputs = torch.stack([hardware.rapp(powers.sqrt() + 0j, backoff, 2.0).real for backoff in backoffs])
    distortion = outputs.square() @ shares / ((outputs * powers.sqrt()) @ shares).square() - 1
    return backoffs, (10 * (distortion * 2 / 3).log10()).tolist()
