"""Algorithm 1 of the paper: matched filters on the integrated delay and Doppler profiles."""

import math

import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.estimators.base import Estimator
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import phasor, pick, power, ratio, steps
from otfs_torch.phy.pilots import centre
from otfs_torch.phy.zak import to_samples
from otfs_torch.receivers.observation import Observation

_FINE_POINTS = 33


def integrated_profiles(beams: Tensor) -> tuple[Tensor, Tensor]:
    """The delay profile u `[..., M]` and the Doppler profile v `[..., N]` of `[..., slots, samples]`.

    They are the Zak transform's means along each axis, and need no more than the first slot and
    each slot's mean.
    """
    return beams[..., 0, :] * beams.shape[-2] ** -0.5, torch.fft.fft(beams.mean(-1), norm="ortho")


class CrossMF(Estimator):
    """Algorithm 1 of Marchese and Savazzi (arXiv 2602.21801): one path in each beam, from the cross pilot alone.

    A beam's grid Y is averaged to a delay profile u and a Doppler profile v. Then k̂ = argmax_k abs(g(k)ᴴ·v) and
    l̂ = argmax_l abs(g(l, k̂)ᴴ·u), for the pilot's own profiles g at each shift in bins. The gain is the pilot's
    least-squares fit. Gradients pass through both maxima.
    """

    detector = dense_detector = "mrc"
    one_path_a_beam = has_floor = True
    reads_only = "cross"

    def forward(self, observation: Observation) -> Paths:
        return observation.paths(*self.estimate(observation))

    def estimate(self, observation: Observation) -> tuple[Tensor, Tensor, Tensor]:
        """Delay, Doppler and gain, each `[frames, beams]`."""
        grid, beams, pilot = observation.grid, observation.beams, observation.transmitter.pilot_spectrum
        slots, samples = grid.shape
        u, v = integrated_profiles(beams)
        (pilot_doppler, pilot_delay), (whole_delays, whole_dopplers) = centre(grid), grid.whole_shifts
        delays = range(math.floor(grid.min_delay), math.ceil(grid.max_delay - 1e-9) + 1)

        # g_v(k)ᴴv and g_u(l, k)ᴴu are sums of phasors, with the pilot's DC subcarrier and first slot as weights.
        doppler = _maximise(
            torch.fft.ifft(v) * pilot[:, 0].conj(),
            steps(slots, v) * (-2 * math.pi / slots),
            _coarse_peak(v, pilot_doppler, whole_dopplers or grid.doppler_taps),
            grid.whole_dopplers,
        )
        delay = _maximise(
            torch.fft.fft(u * grid.sample_ramp(-doppler)) * pilot[0].conj(),
            grid.subcarriers(u) * (2 * math.pi / samples),
            _coarse_peak(u, pilot_delay, whole_delays or delays),
            grid.whole_delays,
        )
        return delay, doppler, _correlation(grid, beams, pilot, delay, doppler) / observation.transmitter.pilot_energy


def _correlation(grid: Grid, beams: Tensor, pilot: Tensor, delay: Tensor, doppler: Tensor) -> Tensor:
    """Each beam's inner product with the pilot as its path delivers it.

    The cross has rank two: a pulse in every slot, and a constant. So only two slots need delaying, if slots are apart.
    """
    if not grid.format.slots_apart:
        return (grid.match(beams, delay, doppler) * pilot.conj()).sum((2, 3))
    pulse = grid.delay_ramp(delay.new_full((), centre(grid)[1]))
    pulses = pilot[:, 1] * pulse[1].conj()
    by_slot = torch.stack([pulses, pilot[:, 0] - pulses]) * grid.slot_ramp(doppler).unsqueeze(-2)
    delayed = to_samples(pulse * grid.delay_ramp(delay))
    arms = torch.stack([delayed, torch.full_like(delayed, grid.delay_bins**-0.5)], -2)
    return torch.linalg.vecdot(arms * grid.sample_ramp(doppler).unsqueeze(-2), by_slot.conj() @ beams).sum(-1)


def _coarse_peak(profile: Tensor, origin: int, shifts: range) -> Tensor:
    """The shift from `origin` at which the profile is strongest."""
    window = profile.detach().roll(-origin - shifts[0], -1)[..., : len(shifts)]
    return (power(window).argmax(-1) + shifts[0]).to(profile.dtype.to_real())


def _maximise(weights: Tensor, rates: Tensor, start: Tensor, whole: bool = False) -> Tensor:
    """The x within half a bin of `start` that maximises |Σ weights·exp(j·rates·x)|. A `whole` one is `start`."""
    if whole:
        return start
    rates = rates - rates.mean()  # the same magnitude, with less rounding in the derivatives
    spacing = 1 / (_FINE_POINTS - 1)
    with torch.no_grad():
        offsets = steps(_FINE_POINTS, rates) * spacing - 0.5
        surface = power((weights * phasor(start.unsqueeze(-1) * rates)) @ phasor(rates[:, None] * offsets))
        peak = start + pick(offsets.expand_as(surface), surface.argmax(-1))
        peak = (peak + _newton_step(weights, rates, peak).clamp(-spacing, spacing)).clamp(start - 0.5, start + 0.5)
    if not weights.requires_grad:
        return peak
    # At a maximum Newton's step is zero, and its gradient is the implicit function theorem's.
    step = _newton_step(weights, rates, peak) * ((peak - start).abs() < 0.5)
    return peak + (step - step.detach())


def _newton_step(weights: Tensor, rates: Tensor, x: Tensor) -> Tensor:
    orders = torch.stack([torch.ones_like(rates), rates, rates.square()], -1).to(weights.dtype)
    moments = (weights * phasor(x.unsqueeze(-1) * rates)) @ orders
    value, first, second = moments.unbind(-1)
    return ratio((value * first.conj()).imag, (value * second.conj()).real - power(first))
