"""From sent samples to an observation: the sender's hardware, the paths, the noise, and the receiver's hardware."""

import math

import torch
from torch import Tensor

from otfs_torch.channel.array import combine, steering
from otfs_torch.channel.models.common import Rays
from otfs_torch.channel.paths import Paths
from otfs_torch.channel.sampling import draw_channel
from otfs_torch.channel.scenario import Scenario
from otfs_torch.impairments.chain import place_at, through_stages
from otfs_torch.phy import hardware
from otfs_torch.phy.draws import Draws
from otfs_torch.phy.maths import identity, phasor, pick, power
from otfs_torch.phy.transmitter import Transmitter
from otfs_torch.phy.zak import to_spectrum
from otfs_torch.receivers.observation import NoiseEstimator, Observation


def propagate(
    scenario: Scenario,
    transmitter: Transmitter,
    sent: Tensor,
    noise_var: Tensor,
    draws: Draws,
    noise_estimator: NoiseEstimator | None = None,
    tell_noise: bool = False,
    given: Paths | None = None,
) -> tuple[Paths, Observation]:
    """The true paths and what is observed of `sent` `[frames, slots, samples]`, with σ² `[frames]`.

    The receiver is told σ² where the scenario's `doa` is "known", or with `tell_noise`. `given` paths stand in
    for the scenario's, and have no angles to tell.
    """
    rays, paths = draw_channel(scenario, draws) if given is None else (None, given)
    by_stream = sent.reshape(len(sent), -1, *scenario.grid.shape)
    sent = through_stages(scenario.stages.sender, by_stream, place_at("sender", scenario, draws)).view_as(sent)
    known, oscillator = scenario.doa == "known", None
    if scenario.phase_noise_hz:
        phase = hardware.phase_noise(draws, scenario.grid, scenario.phase_noise_hz * scenario.bins_per_hz)
        oscillator = phasor(phase).unsqueeze(1)
    if known and rays and not (scenario.channel.dense or scenario.angle_error_deg or scenario.grid.streams > 1):
        observation = _observe_beams(scenario, transmitter, rays, paths, sent, noise_var, draws, oscillator)
    else:
        noise = draws.normal("noise", scenario.antennas, *scenario.grid.shape)
        signal = paths.forward(sent) if oscillator is None else paths.forward(sent) * oscillator
        observation = Observation(
            transmitter,
            scenario.antennas,
            samples=signal.addcmul_(noise, noise_var.sqrt()[:, None, None, None]),
            angles=_told_angles(rays, scenario, draws) if known and rays else None,
            noise_var=noise_var if known or tell_noise else None,
            max_beams=scenario.max_beams,
            crowded=scenario.crowded,
            noise_estimator=noise_estimator,
        )
    if scenario.antenna_phase_error_deg:
        # The phases become part of the true channel. Adding their effect leaves the noise as it was.
        phases = hardware.antenna_phases(draws, scenario.antennas, scenario.antenna_phase_error_deg)
        change = paths.forward(sent) * (phases - 1)[..., None, None] * (1 if oscillator is None else oscillator)
        paths, observation = (
            paths.scaled(phases.unsqueeze(1)),
            observation.replace(samples=observation.samples + change),
        )
    if stages := scenario.stages.receiver:
        observation = observation.replace(
            samples=through_stages(stages, observation.samples, place_at("receiver", scenario, draws))
        )
    return paths, observation


def _observe_beams(
    scenario: Scenario,
    transmitter: Transmitter,
    rays: Rays,
    paths: Paths,
    sent: Tensor,
    noise_var: Tensor,
    draws: Draws,
    oscillator: Tensor | None,
) -> Observation:
    """The beams hold all that there is of the signal, so draw them alone, with their correlated noise."""
    assert rays.sines is not None
    former = (steering(rays.sines, scenario.antennas) * rays.present.unsqueeze(-1)).conj() / scenario.antennas
    gram = former.to(torch.complex128) @ former.mH.to(torch.complex128)
    colour = torch.linalg.cholesky_ex(gram + 1e-14 * identity(gram))[0].to(sent.dtype)
    noise = draws.normal("beam noise", len(gram[0]), *scenario.grid.shape)
    noise = combine(colour * noise_var.sqrt()[:, None, None] * rays.present.unsqueeze(-1), noise)
    beams = paths.spread(to_spectrum(sent), former @ paths.weights.mT, onto=noise if oscillator is None else None)
    observation = Observation(
        transmitter,
        scenario.antennas,
        beams=beams if oscillator is None else noise + beams * oscillator,
        angles=(rays.sines, rays.present),
        noise_var=noise_var,
        draws=draws.branch("outside the beams"),
        crowded=scenario.crowded,
    )
    paths.on_beams = rays.gain, observation.steering
    return observation


def _told_angles(rays: Rays, scenario: Scenario, draws: Draws) -> tuple[Tensor, Tensor]:
    assert rays.sines is not None
    sines, active = rays.sines, rays.present
    if scenario.channel.dense:
        sines, active = _strongest_directions(sines, power(rays.gain), scenario)
    if scenario.angle_error_deg:
        error = draws.normal("angle error", sines.shape[1]).real * math.sqrt(2)
        sines = torch.sin(sines.asin() + error * math.radians(scenario.angle_error_deg))
    return sines, active


def _strongest_directions(sines: Tensor, powers: Tensor, scenario: Scenario) -> tuple[Tensor, Tensor]:
    """What "known angles" means for a dense channel: its strongest rays, at least half a beam apart."""
    chosen, active = [], []
    for _ in range(min(scenario.max_beams, scenario.antennas, sines.shape[1])):
        best = powers.argmax(1)
        chosen.append(pick(sines, best))
        active.append(pick(powers, best) > 0)
        powers = powers * ((sines - chosen[-1].unsqueeze(1)).abs() >= 1 / scenario.antennas)
    return torch.stack(chosen, 1), torch.stack(active, 1)
