"""Fitting one path a beam against a reference frame: the pilot, or the whole frame as rebuilt."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from otfs_torch.channel.array import combine
from otfs_torch.channel.observation import Observation
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import identity, phasor, pick, power, ratio, solve, steps
from otfs_torch.phy.zak import to_spectrum

_POINTS_PER_BIN = 4
_ZERO_FORCING_RIDGE = 0.05


class Fit(NamedTuple):
    """One path a beam, each entry `[frames, beams]`."""

    delay: Tensor
    doppler: Tensor
    gain: Tensor


class Step(NamedTuple):
    """A Gauss–Newton step, `[frames, beams]`, and the reference's centre of energy, `[frames, 1]`."""

    delay: Tensor
    doppler: Tensor
    correlation: Tensor
    energy: Tensor
    turn_per_delay: Tensor
    turn_per_doppler: Tensor


def separate_beams(observation: Observation) -> tuple[Tensor, Tensor]:
    """Zero-forced beams, regularised where angles are close, and their noise power `[frames, beams]`."""
    leakage = observation.leakage
    forcing = solve(leakage + _ZERO_FORCING_RIDGE * identity(leakage), identity(leakage).expand_as(leakage))
    forcing = ratio(forcing, (forcing * leakage.mT).sum(-1, keepdim=True).real)
    noise_gain = ((forcing @ leakage) * forcing.conj()).sum(-1).real
    return combine(forcing, observation.beams), noise_gain * observation.noise_var[
        :, None
    ] / observation.antennas


def search(grid: Grid, beams: Tensor, reference: Tensor) -> Fit:
    """The peak of each beam's cross-ambiguity with `reference` `[frames, slots, subcarriers]`.

    The window is searched in quarter bins, ignoring the Doppler turn inside a slot. The returned
    `gain` is the correlation there, not yet divided by the reference's energy.
    """
    size, lowest = grid.delay_bins, grid.lowest_subcarrier
    reach = math.ceil(grid.max_doppler * _POINTS_PER_BIN)
    first, last = math.floor(grid.min_delay * _POINTS_PER_BIN), math.ceil(grid.max_delay * _POINTS_PER_BIN)
    dopplers = (steps(2 * reach + 1, beams) - reach) / _POINTS_PER_BIN
    products = to_spectrum(beams) * reference.conj().unsqueeze(1)
    with torch.no_grad():
        start = grid.delay_ramp(dopplers.new_full((), -first / _POINTS_PER_BIN))
        by_doppler = grid.slot_ramp(-dopplers) @ (products * start)
        ascending = by_doppler.roll(-lowest, -1) if lowest else by_doppler
        surface = torch.fft.ifft(ascending, _POINTS_PER_BIN * size, norm="forward")[..., : last - first + 1]
        best = power(surface).flatten(-2).argmax(-1)
        delay = (best % surface.shape[-1] + first).to(dopplers.dtype) / _POINTS_PER_BIN
        doppler = pick(dopplers.expand(*best.shape, -1), best // surface.shape[-1])
    by_subcarrier = (grid.slot_ramp(-doppler).unsqueeze(-2) @ products).squeeze(-2)
    half_slot = math.pi * (size - 1) * grid.sample_time / grid.doppler_bins
    return Fit(
        delay, doppler, (by_subcarrier * grid.delay_ramp(-delay)).sum(-1) * phasor(-half_slot * doppler)
    )


def gauss_newton(grid: Grid, aligned: Tensor, reference: Tensor) -> Step:
    """The step toward the best fit, from beams that `Grid.unshift` has `aligned` with the current one.

    About the reference's centre of energy, delay, Doppler and phase decouple.
    """
    slots, size = grid.shape
    frequency = grid.subcarriers(aligned) * (2 * math.pi / size)
    time = (steps(slots, aligned) + (size - 1) * grid.sample_time / 2) * (2 * math.pi / slots)
    weight = power(reference)
    energy = weight.sum((1, 2)).unsqueeze(1)
    products = aligned * reference.conj().unsqueeze(1)
    by_slot = products.sum(-1)
    correlation = by_slot.sum(-1)
    unit = ratio(correlation.conj(), power(correlation)).unsqueeze(-1)

    def slope(sums: Tensor, mass: Tensor, axis: Tensor) -> tuple[Tensor, Tensor]:
        """The phase's slope along an axis, and the centre of energy on it."""
        share = ratio(mass, energy)
        middle = (share @ axis).unsqueeze(1)
        spread = (share * (axis - middle).square()).sum(1, keepdim=True)
        return ratio((sums * unit).imag @ axis, spread).clamp(-0.5, 0.5), middle

    per_frequency, mid_frequency = slope(products.sum(-2), weight.sum(1), frequency)
    per_time, mid_time = slope(by_slot, weight.sum(2), time)
    return Step(-per_frequency, per_time, correlation, energy, mid_frequency, -mid_time)


def moved(grid: Grid, fit: Fit, step: Step, by_delay: Tensor, by_doppler: Tensor) -> Fit:
    """Move a fit, within half a bin of the window, and keep its phase at the centre of energy."""
    delay = (fit.delay + by_delay).clamp(grid.min_delay - 0.5, grid.max_delay + 0.5)
    doppler = (fit.doppler + by_doppler).clamp(-grid.max_doppler - 0.5, grid.max_doppler + 0.5)
    turn = step.turn_per_delay * (delay - fit.delay) + step.turn_per_doppler * (doppler - fit.doppler)
    return Fit(delay, doppler, fit.gain * phasor(turn))


def acquire(grid: Grid, beams: Tensor, pilot: Tensor, polish: int = 1) -> Fit:
    """Search against the `pilot` `[slots, subcarriers]`, then take `polish` Gauss–Newton steps."""
    reference = pilot.unsqueeze(0)
    fit = search(grid, beams, reference)
    for _ in range(polish):
        step = gauss_newton(grid, grid.unshift(beams, fit.delay, fit.doppler), reference)
        fit = moved(
            grid, fit._replace(gain=ratio(step.correlation, step.energy)), step, step.delay, step.doppler
        )
    return fit
