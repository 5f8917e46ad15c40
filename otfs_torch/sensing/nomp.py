"""Newtonised orthogonal matching pursuit (Mamandipoor, Ramasamy and Madhow, IEEE Trans. Signal Process., 2016)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from otfs_torch.channel.array import steering
from otfs_torch.inputs import values
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import TINY, identity, of_frames, power, solve, steps, total_power
from otfs_torch.receivers.observation import Observation
from otfs_torch.sensing.correlator import Correlator, strongest_beam, threshold, wrapped_sine
from otfs_torch.sensing.sensor import Sensor
from otfs_torch.sensing.targets import Targets

_GROUPS = 4
_WORTH_REFINING = 0.8  # of the threshold: the map's cells miss a peak by less
_DYNAMIC_RANGE = 1e-9  # of the frame's energy. Under it, single precision leaves what looks like targets
_DIFFERENCE = 0.01  # bins, for the slopes
_LONGEST_STEP = 0.3  # bins or beams
_MOST_STEPS = 30
_SETTLED = 0.02  # of the noise level: what another step would still gain


class Fit(NamedTuple):
    """Targets with their least-squares gains.

    Attributes:
        places: `[frames, 3, targets]`: delay and Doppler in bins, and the angle's sine.
        residual: `[frames, antennas, N·M]`, with its `energy` `[frames]`.
        step: Gauss and Newton's, of the `places`; and the `promise` `[frames]`, the energy that it should take out.
    """

    places: Tensor
    gains: Tensor
    residual: Tensor
    energy: Tensor
    step: Tensor
    promise: Tensor


class Nomp(Sensor):
    """It adds the residual's strongest peak as a target, and refines all together, until a new one gains little.

    A target stays if it passes the likelihood ratio test for an unknown noise level. So that level is never told, and
    whatever the targets leave unexplained counts as noise.

    Args:
        most: the most targets in a frame.
    """

    def __init__(self, most: int = 16) -> None:
        super().__init__()
        self.most = values.whole(1, 256)(most)

    def forward(self, observation: Observation, sent: Tensor, pfa: float) -> Targets:
        return self.fit(observation, sent, pfa)[0]

    @torch.no_grad()
    def fit(self, observation: Observation, sent: Tensor, pfa: float) -> tuple[Targets, Tensor]:
        """The targets, and the power `[frames]` of what they leave. It waits for the device at every step."""
        grid, antennas = observation.grid, observation.antennas
        (heard, heard_energy), (sent, sent_energy) = _normalised(observation.samples), _normalised(sent)
        echo, correlator = (
            _Echo(grid, heard.flatten(2), torch.fft.fft(grid.as_blocks(sent))),
            Correlator(grid, sent, _GROUPS),
        )
        height, frames = threshold(grid, sent, antennas, pfa), torch.arange(len(sent), device=sent.device)
        places, residual, left = height.new_zeros(len(sent), 3, 0), echo.heard, torch.ones_like(height)
        table = height.new_zeros(len(sent), 5, self.most or 1)
        for count in range(1, min(table.shape[2], grid.size // 4) + 1):
            # The energy that a new target must take out. Each one so far has used two complex degrees of freedom.
            level = left[frames] * -(height[frames] / -(antennas * grid.size - 2 * count + 1)).expm1()
            level = level + _DYNAMIC_RANGE * height[frames]
            peak, place = _strongest(correlator.of(frames), residual.unflatten(2, grid.shape))
            (tried,) = (peak > _WORTH_REFINING * level).nonzero(as_tuple=True)
            if not len(tried):
                break
            fit = echo.of(frames[tried]).refined(torch.cat([places, place], 2)[tried])
            (kept,) = (left[frames[tried]] - fit.energy > level[tried]).nonzero(as_tuple=True)
            if not len(kept):
                break
            frames, fit = frames[tried[kept]], of_frames(fit, kept)
            places, residual, left[frames] = fit.places, fit.residual, fit.energy
            table[frames, :, :count] = torch.cat([places, torch.stack([power(fit.gains), places[:, 0] * 0 + 1], 1)], 1)
        delay, doppler, sines, powers, present = table[..., : max(int(table[:, 4].sum(1).max()), 1)].unbind(1)
        levels = 10 * (powers * (heard_energy / sent_energy).unsqueeze(1) + TINY).log10()
        angles = wrapped_sine(sines).asin().rad2deg() if antennas > 1 else None
        return Targets(grid, delay, doppler, present > 0, angles, levels), left * heard_energy / heard[0].numel()


class _Echo(NamedTuple):
    """What was `heard` `[frames, antennas, N·M]`, and the DFT of each block that was sent."""

    grid: Grid
    heard: Tensor
    spectrum: Tensor

    def of(self, frames: Tensor) -> "_Echo":
        return _Echo(self.grid, self.heard[frames], self.spectrum[frames])

    def refined(self, places: Tensor) -> Fit:
        """Each frame steps until it has settled. A step that raises the energy is tried again, a third as long."""
        best, grid, samples = self.fitted(places), self.grid, self.heard[0].numel()
        lowest = places.new_tensor([[grid.min_delay], [-grid.max_doppler], [-math.inf]])
        highest = places.new_tensor([[grid.max_delay], [grid.max_doppler], [math.inf]])
        reach, gained = torch.ones_like(best.energy), best.promise.clone()
        for _ in range(_MOST_STEPS):
            worth = _SETTLED * (best.energy / samples + _DYNAMIC_RANGE)
            (moving,) = (torch.minimum(best.promise * reach, gained) > worth).nonzero(as_tuple=True)
            if not len(moving):
                break
            moved = best.places[moving] + best.step[moving] * reach[moving, None, None]
            tried = self.of(moving).fitted(moved.clamp(lowest, highest))
            change = best.energy[moving] - tried.energy
            gained[moving] = change.abs().nan_to_num(1.0)
            reach[moving] = torch.where(change > 0, (2 * reach[moving]).clamp_max(1), reach[moving] / 3)
            for own, new in zip(best, tried, strict=True):
                own[moving[change > 0]] = new[change > 0]
        return best

    def fitted(self, places: Tensor) -> Fit:
        """The gains are solved for, and projected out of the step (Kaufman, 1975)."""
        antennas, count = self.heard.shape[1], places.shape[2]
        signals = self._signals(places[:, 0], places[:, 1])
        vectors = steering(places[:, 2], antennas)
        # Four kinds of column: the echoes, and their slopes by delay, by Doppler and by the angle's sine.
        turned = vectors * (1j * math.pi * steps(antennas, places))
        vectors = torch.cat([vectors, vectors, vectors, turned], 1)
        index = torch.arange(4 * count, device=places.device) % (3 * count)
        gram = ((signals.conj() @ signals.mT)[:, index][:, :, index] * (vectors.conj() @ vectors.mT)).to(
            torch.complex128
        )

        def correlations(samples: Tensor) -> Tensor:
            return torch.linalg.vecdot(vectors, (signals.conj() @ samples.mT)[:, index]).to(torch.complex128)

        own, mixed = gram[:, :count, :count], gram[:, :count, count:]
        right = torch.cat([correlations(self.heard)[:, :count, None], mixed], 2)
        gains, along = solve(own + 1e-9 * identity(own), right).split([1, 3 * count], 2)
        weights = (vectors[:, :count] * gains.to(vectors.dtype)).mT
        residual = torch.baddbmm(self.heard, weights, signals[:, :count], alpha=-1)

        each, left = gains.repeat(1, 3, 1), correlations(residual).unsqueeze(2)
        slope = (each.conj() * (left[:, count:] - along.mH @ left[:, :count])).real
        curvature = (each.conj() * (gram[:, count:, count:] - mixed.mH @ along) * each.mT).real
        ridge = 1e-6 * curvature.diagonal(dim1=1, dim2=2).abs() + 1e-20
        step = solve(curvature + ridge.diag_embed(), slope)
        promise, step = (slope * step).sum((1, 2)).abs().to(places), step.to(places).view_as(places)
        in_bins = step.abs() * step.new_tensor([[1], [1], [antennas / 2]])
        step = step / (in_bins.amax((1, 2), keepdim=True) / _LONGEST_STEP).clamp_min(1)
        return Fit(places, gains[..., 0].to(signals.dtype), residual, total_power(residual, 2), step, promise)

    def _signals(self, delay: Tensor, doppler: Tensor) -> Tensor:
        """`[frames, 3·targets, N·M]`: the echoes at a gain of 1, and their slopes by delay and by Doppler."""
        grid = self.grid
        ramp, turn = grid.block_ramp(delay), grid.doppler_ramp(doppler)
        by_delay = (grid.block_ramp(delay + _DIFFERENCE) - ramp) * (1 / _DIFFERENCE)
        by_doppler = (grid.doppler_ramp(doppler + _DIFFERENCE) - turn) * (1 / _DIFFERENCE)
        ramps = torch.cat([ramp, by_delay], 1).unsqueeze(2)
        delayed, sloped = grid.as_slots(torch.fft.ifft(self.spectrum.unsqueeze(1) * ramps)).chunk(2, 1)
        return torch.cat([delayed * turn, sloped * turn, delayed * by_doppler], 1).flatten(2)


def _normalised(frames: Tensor) -> tuple[Tensor, Tensor]:
    """Each at an energy of 1, and the energies that they had."""
    energy = total_power(frames.flatten(1)) + TINY
    return frames * energy.rsqrt().view(-1, *[1] * (frames.ndim - 1)), energy


def _strongest(correlator: Correlator, residual: Tensor) -> tuple[Tensor, Tensor]:
    """The energy `[frames]` in the map's strongest cell, and its place `[frames, 3, 1]`."""
    powers, sines = strongest_beam(correlator(residual))
    peak, cell = powers.flatten(1).max(1, keepdim=True)
    delay = correlator.delays[cell % powers.shape[2]].clamp_max(correlator.grid.max_delay)
    return peak[:, 0], torch.stack(
        [delay, correlator.dopplers[cell // powers.shape[2]], sines.flatten(1).gather(1, cell)], 1
    )
