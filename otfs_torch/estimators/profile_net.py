"""Learned heads that refine Algorithm 1 from the two integrated profiles."""

import math

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d

from otfs_torch.estimators.cross_mf import CrossMF, integrated_profiles
from otfs_torch.estimators.networks import correction_net
from otfs_torch.frontend.observation import Observation
from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import phasor, power, ratio, total_power
from otfs_torch.phy.zak import to_spectrum

_BANDS = 8
_PER_PATH = 2 * (2 * _BANDS + 1) + 2
_PER_FRAME = 3


class ProfileNet(CrossMF):
    """Aligns u and v to the matched filter's estimate, and corrects it from what is left over.

    The profiles are pooled into a fixed number of bands and scaled by their expected spread, so one
    network serves every grid. Untrained, or with `heads=False`, it equals `cross_mf`.
    """

    dense_detector = "lmmse"

    def __init__(self, heads: bool = True, hidden: int = 96) -> None:
        super().__init__()
        self.heads = correction_net(2 * _PER_PATH + _PER_FRAME, values.whole(1, 1024)(hidden), 4) if heads else None

    def refuse_unfit(self, grid: Grid) -> None:
        super().refuse_unfit(grid)
        if self.heads is not None and not grid.format.slots_apart:
            raise InputError("its heads read profiles with a prefix on each slot; use :frame=cp, cross_mf or unfolded")

    def estimate(self, observation: Observation) -> tuple[Tensor, Tensor, Tensor]:
        delay, doppler, gain = super().estimate(observation)
        if self.heads is None:
            return delay, doppler, gain
        transmitter, grid = observation.transmitter, observation.grid
        features, spread = _features(observation, delay, doppler, gain)
        to_delay, to_doppler, to_level, to_phase = (self.heads(features) * spread.unsqueeze(-1)).unbind(-1)
        # Each correction is in units of its estimate's standard deviation, roughly.
        row = total_power(transmitter.pilot_spectrum[0]).rsqrt()
        whole = transmitter.pilot_energy**-0.5
        gain = gain * (to_level * whole).clamp(-4, 2).exp() * phasor(2 * to_phase * whole)
        to_delay, to_doppler = to_delay * (not grid.whole_delays), to_doppler * (not grid.whole_dopplers)
        return delay + to_delay * row / 2, doppler + to_doppler * whole / 2, gain


def _features(observation: Observation, delay: Tensor, doppler: Tensor, gain: Tensor) -> tuple[Tensor, Tensor]:
    """`[frames, beams, features]`, and the expected spread of data and noise in an aligned profile."""
    grid, transmitter = observation.grid, observation.transmitter
    (slots, samples), pilot = grid.shape, transmitter.pilot_spectrum
    u, v = integrated_profiles(observation.beams)
    first_slot = to_spectrum(u * grid.sample_ramp(-doppler)) * grid.delay_ramp(-delay) * slots**0.5
    mean_turn = grid.sample_ramp(-doppler).mean(-1, keepdim=True)
    dc_subcarrier = torch.fft.ifft(v, norm="ortho") * grid.slot_ramp(-doppler) * mean_turn * samples**0.5

    strength = power(gain)
    noise = observation.noise_var[:, None] / observation.antennas
    # The floor bounds every feature of an empty or silent beam.
    usable = strength + 0.01 * noise + 1e-6 * strength.sum(1, keepdim=True)
    unit = ratio(gain.conj(), usable).unsqueeze(-1)
    spread = (transmitter.symbol_energy + ratio(noise, usable)).sqrt()
    share = ratio(strength, strength.sum(1, keepdim=True)).unsqueeze(-1)
    per_path = torch.cat(
        [
            _pooled(first_slot * unit, pilot[0], spread, -grid.lowest_subcarrier),
            _pooled(dc_subcarrier * unit, pilot[:, 0], spread, 0),
            spread.log().unsqueeze(-1),
            share,
        ],
        -1,
    )
    # The same data disturbs every beam, so the other beams tell the network about this one.
    common = (per_path * share).sum(1, keepdim=True).expand_as(per_path)
    setting = (math.log(slots / samples) / 2, math.log(transmitter.pilot_energy / 250) / 2, float(grid.centred))
    per_frame = [torch.full_like(share, value) for value in setting]
    return torch.cat([per_path, common, *per_frame], -1), spread


def _pooled(aligned: Tensor, pilot: Tensor, spread: Tensor, rotation: int) -> Tensor:
    """A profile less its pilot, in the pilot's phase: its mean in each band, and its log power."""
    length = aligned.shape[-1]
    residual = ((aligned - pilot) * pilot.sgn().conj() / spread.unsqueeze(-1)).roll(rotation, -1)
    parts = torch.view_as_real(residual).mT.flatten(1, 2)
    bands = adaptive_avg_pool1d(parts, _BANDS).unflatten(1, (-1, 2)).flatten(2) * math.sqrt(length / _BANDS)
    level = (total_power(residual) / length + 0.01).log().unsqueeze(-1) * math.sqrt(length) / 2
    return torch.cat([bands, level], -1).asinh()
