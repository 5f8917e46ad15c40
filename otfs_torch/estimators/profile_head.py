"""The base of a learned head on the paper's two integrated profiles."""

from typing import NamedTuple

import torch
from torch import Tensor

from otfs_torch.estimators.cross_mf import CrossMF, integrated_profiles
from otfs_torch.inputs.errors import InputError
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import phasor, power, ratio, total_power
from otfs_torch.phy.zak import to_spectrum
from otfs_torch.receivers.observation import Observation

_LOG_GAIN_LIMITS = (-4, 2)


class Profiles(NamedTuple):
    """What the matched filter leaves unexplained in each beam's two profiles.

    Its estimate is undone and the pilot taken away, so a perfect estimate leaves data and noise of power 1. An error
    in the gain then shows as a constant, and one in delay or Doppler as a slope in the imaginary part.

    Attributes:
        u: `[frames, beams, subcarriers]`, complex: the delay profile's DFT, from the band's lower edge up.
        v: `[frames, beams, slots]`, complex: the Doppler profile's inverse DFT.
        spread: `[frames, beams]`: the standard deviation of data and noise that u and v were divided by.
        gain: `[frames, beams]`, complex: the matched filter's.
        observation: all that the receiver has.
    """

    u: Tensor
    v: Tensor
    spread: Tensor
    gain: Tensor
    observation: Observation


class ProfileHead(CrossMF):
    """Algorithm 1 of the paper, and then your correction of it. Subclass this, and write `refine`.

    A head that returns zeros equals `cross_mf`.
    """

    def refine(self, profiles: Profiles) -> Tensor:
        """`[frames, beams, 4]`: what to add to the delay, the Doppler, the log of the gain, and its phase.

        Each is in units of roughly its estimate's standard deviation.
        """
        raise NotImplementedError(f"{type(self).__name__} must define refine(profiles)")

    def refuse_unfit(self, grid: Grid) -> None:
        super().refuse_unfit(grid)
        if not grid.format.slots_apart:
            raise InputError("its heads read profiles with a prefix on each slot; use :frame=cp, cross_mf or unfolded")

    def estimate(self, observation: Observation) -> tuple[Tensor, Tensor, Tensor]:
        transmitter, grid = observation.transmitter, observation.grid
        delay, doppler, gain = super().estimate(observation)
        profiles = aligned_profiles(observation, delay, doppler, gain)
        corrections = _checked(self.refine(profiles), gain) * profiles.spread.unsqueeze(-1)
        to_delay, to_doppler, to_level, to_phase = corrections.unbind(-1)
        # The delay rests on the pilot's energy in the first slot, and the others on all of it.
        row, whole = total_power(transmitter.pilot_spectrum[0]).rsqrt(), transmitter.pilot_energy**-0.5
        gain = gain * (to_level * whole).clamp(*_LOG_GAIN_LIMITS).exp() * phasor(2 * to_phase * whole)
        to_delay, to_doppler = to_delay * (not grid.whole_delays), to_doppler * (not grid.whole_dopplers)
        return delay + to_delay * row / 2, doppler + to_doppler * whole / 2, gain


def aligned_profiles(observation: Observation, delay: Tensor, doppler: Tensor, gain: Tensor) -> Profiles:
    """The profiles about an estimate `[frames, beams]`."""
    grid, transmitter = observation.grid, observation.transmitter
    (slots, samples), pilot = grid.shape, transmitter.pilot_spectrum
    u, v = integrated_profiles(observation.beams)
    unturn = grid.sample_ramp(-doppler)
    first_slot = to_spectrum(u * unturn) * grid.delay_ramp(-delay) * slots**0.5
    by_slot = torch.fft.ifft(v, norm="ortho") * grid.slot_ramp(-doppler)
    dc_subcarrier = by_slot * unturn.mean(-1, keepdim=True) * samples**0.5

    strength, noise = power(gain), observation.noise_var[:, None] / observation.antennas
    # The floor bounds the profiles of an empty or silent beam.
    usable = strength + 0.01 * noise + 1e-6 * strength.sum(1, keepdim=True)
    unit = ratio(gain.conj(), usable).unsqueeze(-1)
    spread = (transmitter.symbol_energy + ratio(noise, usable)).sqrt()

    def residual(aligned: Tensor, sent: Tensor) -> Tensor:
        return (aligned * unit - sent) * sent.sgn().conj() / spread.unsqueeze(-1)

    ascending = residual(first_slot, pilot[0]).roll(-grid.lowest_subcarrier, -1)
    return Profiles(ascending, residual(dc_subcarrier, pilot[:, 0]), spread, gain, observation)


def _checked(corrections: object, gain: Tensor) -> Tensor:
    if not isinstance(corrections, Tensor) or corrections.shape != (*gain.shape, 4) or corrections.is_complex():
        found = (
            f"{corrections.dtype} of {list(corrections.shape)}"
            if isinstance(corrections, Tensor)
            else type(corrections).__name__
        )
        raise InputError(f"refine must return real corrections [frames, beams, 4] = {[*gain.shape, 4]}, found {found}")
    return corrections.to(gain.device, gain.dtype.to_real())
