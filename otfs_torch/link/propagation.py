"""From sent samples to an observation: draw the paths, apply them, add noise."""

import math

import torch
from torch import Tensor

from otfs_torch.channel.array import combine, steering
from otfs_torch.channel.models.common import Rays
from otfs_torch.channel.paths import Paths
from otfs_torch.channel.sampling import draw_channel
from otfs_torch.channel.scenario import Scenario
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
    known, wobble = scenario.doa == "known", None
    if scenario.amplifier_backoff_db is not None:
        sent = hardware.amplify(sent, scenario.grid, scenario.amplifier_backoff_db, scenario.amplifier_smoothness)
    if scenario.phase_noise_hz:
        wobble = phasor(hardware.phase_noise(draws, scenario.grid, scenario.phase_noise_hz * scenario.bins_per_hz))[
            :, None
        ]
    if known and rays and not (scenario.channel.dense or scenario.angle_error_deg or scenario.grid.streams > 1):
        observation = _observe_beams(scenario, transmitter, rays, paths, sent, noise_var, draws, wobble)
    else:
        noise = draws.normal("noise", scenario.antennas, *scenario.grid.shape)
        signal = paths.forward(sent) if wobble is None else paths.forward(sent) * wobble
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
    if not scenario.antenna_phase_error_deg:
        return paths, observation
    # The phases become part of the true channel. Adding their effect leaves the noise as it was.
    phases = hardware.antenna_phases(draws, scenario.antennas, scenario.antenna_phase_error_deg)
    change = paths.forward(sent) * (phases - 1)[..., None, None] * (1 if wobble is None else wobble)
    return paths.scaled(phases.unsqueeze(1)), observation.replace(samples=observation.samples + change)


def _observe_beams(
    scenario: Scenario,
    transmitter: Transmitter,
    rays: Rays,
    paths: Paths,
    sent: Tensor,
    noise_var: Tensor,
    draws: Draws,
    wobble: Tensor | None,
) -> Observation:
    """The beams hold all that there is of the signal, so draw them alone, with their correlated noise."""
    assert rays.sines is not None
    former = (steering(rays.sines, scenario.antennas) * rays.present.unsqueeze(-1)).conj() / scenario.antennas
    gram = former.to(torch.complex128) @ former.mH.to(torch.complex128)
    colour = torch.linalg.cholesky_ex(gram + 1e-14 * identity(gram))[0].to(sent.dtype)
    noise = draws.normal("beam noise", len(gram[0]), *scenario.grid.shape)
    noise = combine(colour * noise_var.sqrt()[:, None, None] * rays.present.unsqueeze(-1), noise)
    beams = paths.spread(to_spectrum(sent), former @ paths.weights.mT, onto=noise if wobble is None else None)
    observation = Observation(
        transmitter,
        scenario.antennas,
        beams=beams if wobble is None else noise + beams * wobble,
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
