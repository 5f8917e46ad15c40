"""From sent samples to an observation: draw the paths, apply them, add noise."""

import math

import torch
from torch import Tensor

from otfs_torch.channel.array import combine, steering
from otfs_torch.channel.models.base import Rays
from otfs_torch.channel.observation import Observation
from otfs_torch.channel.paths import Paths
from otfs_torch.channel.scenario import Scenario
from otfs_torch.phy.draws import Draws
from otfs_torch.phy.maths import identity, pick, power
from otfs_torch.phy.transmitter import Transmitter
from otfs_torch.phy.zak import to_spectrum


def propagate(
    scenario: Scenario, transmitter: Transmitter, sent: Tensor, noise_var: Tensor, draws: Draws
) -> tuple[Paths, Observation]:
    """The true paths and what is observed of `sent` `[frames, slots, samples]`, with σ² `[frames]`."""
    grid, antennas = scenario.grid, scenario.antennas
    rays = scenario.channel.draw(draws, scenario.site)
    delay, doppler = rays.delay_us * scenario.bins_per_us, rays.doppler_hz * scenario.bins_per_hz
    if scenario.whole_bins:
        delay, doppler = delay.round().clamp_max(grid.delay_taps[-1]), doppler.round()
    vectors = steering(rays.sines, antennas) * rays.present.unsqueeze(-1)
    paths = Paths(grid, delay, doppler, rays.gain.unsqueeze(-1) * vectors, scenario.channel.run)
    deviation = noise_var.sqrt()[:, None, None]

    if scenario.doa == "known" and not (scenario.channel.dense or scenario.angle_error_deg):
        # The beams hold all that there is of the signal, so draw them alone, with their correlated noise.
        former = vectors.conj() / antennas
        gram = former.to(torch.complex128) @ former.mH.to(torch.complex128)
        colour = torch.linalg.cholesky_ex(gram + 1e-14 * identity(gram))[0].to(sent.dtype)
        noise = draws.normal("beam noise", len(gram[0]), *grid.shape)
        noise = combine(colour * deviation * rays.present.unsqueeze(-1), noise)
        beams = paths.spread(to_spectrum(sent), former @ paths.weights.mT, onto=noise)
        observation = Observation(
            transmitter,
            antennas,
            beams=beams,
            angles=(rays.sines, rays.present),
            noise_var=noise_var,
            draws=draws.branch("outside the beams"),
        )
        paths.on_beams = rays.gain, observation.steering
        return paths, observation

    samples = paths.forward(sent).addcmul_(draws.normal("noise", antennas, *grid.shape), deviation.unsqueeze(-1))
    if scenario.doa == "estimated":
        return paths, Observation(transmitter, antennas, samples=samples, max_beams=scenario.max_beams)
    sines, active = _strongest_directions(rays, scenario) if scenario.channel.dense else (rays.sines, rays.present)
    if scenario.angle_error_deg:
        error = draws.normal("angle error", sines.shape[1]).real * math.sqrt(2)
        sines = torch.sin(sines.asin() + error * math.radians(scenario.angle_error_deg))
    return paths, Observation(transmitter, antennas, samples=samples, angles=(sines, active), noise_var=noise_var)


def _strongest_directions(rays: Rays, scenario: Scenario) -> tuple[Tensor, Tensor]:
    """What "known angles" means for a dense channel: its strongest rays, at least half a beam apart."""
    left = power(rays.gain)
    sines, active = [], []
    for _ in range(min(scenario.max_beams, scenario.antennas, scenario.channel.size)):
        best = left.argmax(1)
        sines.append(pick(rays.sines, best))
        active.append(pick(left, best) > 0)
        left = left * ((rays.sines - sines[-1].unsqueeze(1)).abs() >= 1 / scenario.antennas)
    return torch.stack(sines, 1), torch.stack(active, 1)
