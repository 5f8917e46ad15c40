"""Fitting one path a beam against a reference frame: the pilot, or the whole frame as rebuilt.

The work is in time and frequency. Once a beam is rid of the Doppler turn inside a slot, its path only
multiplies the frame by a ramp along each axis, and a small change of Doppler needs no new transform.
That needs a prefix on each slot. Without one, only the slopes take it so: `search` and `align` are exact.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from otfs_torch.channel.array import combine
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import identity, phasor, pick, power, ratio, solve, steps
from otfs_torch.phy.zak import to_samples, to_spectrum
from otfs_torch.receivers.observation import Observation

_ZERO_FORCING_RIDGE = 0.05
_DELAYS_BY_PRODUCT = 128  # up to here a matrix product beats the padded FFT, whose cost grows more slowly
_COLUMN_GROUP = 4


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
    return combine(forcing, observation.beams), noise_gain * observation.noise_var[:, None] / observation.antennas


def slot_spectra(grid: Grid, beams: Tensor, doppler: Tensor) -> Tensor:
    """`[frames, beams, slots, subcarriers]`: each slot's spectrum, less the turn about the slot's middle."""
    if not grid.format.slots_apart:
        return to_spectrum(beams)
    ramp = grid.sample_ramp(-doppler) * (phasor(_half_slot(grid) * doppler) * grid.delay_bins**-0.5).unsqueeze(-1)
    return torch.fft.fft(beams * ramp.unsqueeze(-2))


def align(grid: Grid, spectra: Tensor, fit: Fit) -> Tensor:
    """`slot_spectra` with the fit's delay and Doppler undone."""
    if not grid.format.slots_apart:
        return grid.match(to_samples(spectra), fit.delay, fit.doppler)
    by_slot = _mid_slot_ramp(grid, -fit.doppler).unsqueeze(-1)
    return (spectra * grid.delay_ramp(-fit.delay).unsqueeze(-2)).mul_(by_slot)


@torch.no_grad()
def search(grid: Grid, spectra: Tensor, reference: Tensor, fine: int) -> Fit:
    """The peak of each beam's cross-ambiguity with `reference` `[frames, slots, subcarriers]`.

    The window is searched at `fine` points a bin. The returned `gain` is the correlation there, not yet divided
    by the reference's energy.
    """
    reach, first = round(grid.max_doppler * fine), round(grid.min_delay * fine)
    dopplers = (steps(2 * reach + 1, spectra) - reach) / fine
    delays = (steps(round(grid.max_delay * fine) - first + 1, spectra) + first) / fine
    whole_delays, whole_dopplers = grid.whole_shifts
    if whole_delays:
        delays, fine = steps(len(whole_delays), spectra) + whole_delays[0], 1
    if whole_dopplers:
        dopplers = steps(len(whole_dopplers), spectra) + whole_dopplers[0]
    if len(delays) <= _DELAYS_BY_PRODUCT:  # a matrix product is faster by a third on whole groups of columns
        delays = torch.cat([delays, delays[-1:].expand(-len(delays) % _COLUMN_GROUP)])
    if grid.format.slots_apart:
        products, turns = spectra * reference.conj().unsqueeze(1), _mid_slot_ramp(grid, -dopplers)
        if 2 * len(dopplers) < grid.doppler_bins:  # few Dopplers leave less work for the delays
            surface = _at_delays(grid, turns @ products, delays, fine).flatten(-2)
        else:
            surface = (turns @ _at_delays(grid, products, delays, fine)).flatten(-2)
    else:
        surface = cross_ambiguity(grid, to_samples(spectra), reference[:, None, None], delays, dopplers).mT.flatten(-2)
    best = power(surface).argmax(-1)
    return Fit(delays[best % len(delays)], dopplers[best // len(delays)], pick(surface, best))


def _at_delays(grid: Grid, spectra: Tensor, delays: Tensor, fine: int) -> Tensor:
    """`[..., subcarriers]` to `[..., delays]`, where many `delays` must ascend in steps of 1/`fine` bins."""
    if len(delays) <= _DELAYS_BY_PRODUCT:
        return spectra @ grid.delay_ramp(-delays).mT
    size, lowest = grid.delay_bins, grid.lowest_subcarrier
    ascending = (spectra * grid.delay_ramp(-delays[0])).roll(-lowest, -1)
    padded = torch.fft.ifft(ascending, fine * size, norm="forward")[..., : len(delays)]
    return padded * phasor((delays - delays[0]) * (2 * math.pi * lowest / size))


def cross_ambiguity(grid: Grid, signals: Tensor, reference: Tensor, delays: Tensor, dopplers: Tensor) -> Tensor:
    """`[..., delays, dopplers]`: `[..., slots, samples]` against each shift of `reference` `[slots, subcarriers]`."""
    turned = to_spectrum(grid.as_blocks(grid.turn(signals.unsqueeze(-3), -dopplers)))
    return grid.block_ramp(-delays) @ (turned * grid.to_blocks(reference).conj()).sum(-2).mT


def gauss_newton(grid: Grid, aligned: Tensor, reference: Tensor) -> Step:
    """The step toward the best fit, from spectra that are `aligned` with the current one.

    About the reference's centre of energy, delay, Doppler and phase decouple.
    """
    frequency = grid.subcarriers(aligned) * (2 * math.pi / grid.delay_bins)
    time = _slot_times(grid, aligned)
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
    """Move a fit, within half a bin of the window, and keep its phase at the centre of energy. Whole shifts stay."""
    by_delay, by_doppler = by_delay * (not grid.whole_delays), by_doppler * (not grid.whole_dopplers)
    delay = (fit.delay + by_delay).clamp(grid.min_delay - 0.5, grid.max_delay + 0.5)
    doppler = (fit.doppler + by_doppler).clamp(-grid.max_doppler - 0.5, grid.max_doppler + 0.5)
    turn = step.turn_per_delay * (delay - fit.delay) + step.turn_per_doppler * (doppler - fit.doppler)
    return Fit(delay, doppler, fit.gain * phasor(turn))


def acquire(grid: Grid, beams: Tensor, pilot: Tensor, polish: int = 1) -> tuple[Fit, Tensor]:
    """Search against the `pilot` `[slots, subcarriers]`, then take `polish` Gauss–Newton steps.

    Also returns the `slot_spectra` of the last step.
    """
    reference, spectra = pilot.unsqueeze(0), torch.fft.fft(beams)
    fit = search(grid, spectra, reference * grid.delay_bins**-0.5, fine=4)
    for _ in range(polish):
        spectra = slot_spectra(grid, beams, fit.doppler)
        step = gauss_newton(grid, align(grid, spectra, fit), reference)
        fit = moved(grid, fit._replace(gain=ratio(step.correlation, step.energy)), step, step.delay, step.doppler)
    return fit, spectra


def _half_slot(grid: Grid) -> float:
    """The turn from a slot's start to its middle, in radians for each Doppler bin."""
    return math.pi * (grid.delay_bins - 1) * grid.sample_time / grid.doppler_bins


def _slot_times(grid: Grid, like: Tensor) -> Tensor:
    return steps(grid.doppler_bins, like) * (2 * math.pi / grid.doppler_bins) + _half_slot(grid)


def _mid_slot_ramp(grid: Grid, doppler: Tensor) -> Tensor:
    return phasor(doppler.unsqueeze(-1) * _slot_times(grid, doppler))
