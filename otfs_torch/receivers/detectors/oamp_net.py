"""The usual unfolded detector: OAMP-Net2 of He, Wen, Jin and Li (IEEE Trans. Signal Process., 2020)."""

from collections.abc import Iterator

import torch
from torch import nn

from otfs_torch.channel.paths import Paths
from otfs_torch.inputs import values
from otfs_torch.phy.maths import total_power
from otfs_torch.receivers.detectors.core.equaliser import STEPS, Equaliser
from otfs_torch.receivers.detectors.core.interface import Detection, Detector
from otfs_torch.receivers.detectors.core.system import LinearSystem
from otfs_torch.receivers.layers import LayeredDetector, Learned, last
from otfs_torch.receivers.messages import Message, first_message, prior_odds
from otfs_torch.receivers.observation import Observation

_FAMILIES = 3  # sets of constants, by `QAM.density`
_LEAST_VARIANCE = 1e-4


class OampNet(Detector, LayeredDetector):
    """Orthogonal approximate message passing, with four learned scalars (γ, θ, φ, ξ) a layer:

        r = x + γ·W·(y − H·x),   τ² = (1 − θ)²·v² + θ²·τ₁²,   x ← φ·(E[x | r, τ²] − ξ·r).

    W is the LMMSE filter for the variance v², scaled so that tr(I − W·H) = 0, and τ₁² is its output's variance.
    v² = (‖y − H·x‖² − noise)/tr(HᴴH). Untrained, γ = θ = φ = 1 and ξ = 0. Conjugate gradients apply W.

    Args:
        layers: each with constants of its own for up to 4-QAM, for 16-QAM, and for above.
    """

    def __init__(self, layers: int = 10) -> None:
        super().__init__()
        self.offsets = nn.Parameter(torch.zeros(_FAMILIES, values.whole(1, 100)(layers), 4))

    def forward(self, observation: Observation, paths: Paths) -> Detection:
        return last(self.each_detection(observation, paths))[0]

    def each_detection(self, observation: Observation, paths: Paths) -> Iterator[tuple[Detection, Learned]]:
        transmitter, system = observation.transmitter, LinearSystem(observation, paths)
        qam, waveform, odds = transmitter.qam, transmitter.waveform, prior_odds(observation)
        equaliser = Equaliser(system.channel, system.received, STEPS[qam.density])
        noise = system.disturbance
        gain = system.channel.strength.mean((-2, -1), keepdim=True) + 1e-9
        estimate, variance = first_message(transmitter, odds, equaliser.matched)
        variance = variance.mean((-2, -1), keepdim=True)
        for gamma, theta, phi, xi in self.offsets[min(qam.density, _FAMILIES - 1)]:
            linear = equaliser(Message(estimate, variance), noise)
            seen = waveform.from_spectrum(estimate + (1 + gamma) * (linear.mean - estimate))
            spread = theta.square() * variance + (1 + theta).square() * linear.variance
            soft = (1 + phi) * (qam.posterior(seen, spread, odds)[0] - xi * seen)
            estimate = waveform.to_spectrum(soft * transmitter.data_mask)
            left = total_power(system.received - system.channel(estimate), 3).view_as(noise) / system.grid.size
            variance = ((left - observation.antennas * noise) / gain).clamp(_LEAST_VARIANCE, 4)
            values = {"gamma": 1 + gamma, "theta": 1 + theta, "phi": 1 + phi, "xi": xi}
            learned = {name: value.expand(observation.frames) for name, value in values.items()}
            yield Detection(transmitter.off_grid(seen), spread.flatten()), learned
