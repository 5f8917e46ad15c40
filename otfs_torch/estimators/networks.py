"""The small networks of the learned methods."""

import math

import torch
from torch import Tensor, nn

from otfs_torch.receivers.observation import Observation


def correction_net(inputs: int, hidden: int, outputs: int) -> nn.Sequential:
    """A small network that starts at zero, so that untrained it leaves the classical algorithm as it is."""
    last = nn.Linear(hidden, outputs)
    nn.init.zeros_(last.weight)
    nn.init.zeros_(last.bias)
    return nn.Sequential(nn.Linear(inputs, hidden), nn.SiLU(), nn.Linear(hidden, hidden), nn.SiLU(), last)


class LayerNets(nn.ModuleList):
    """A tiny network for each layer, from scale-free features of a frame to that layer's constants."""

    def __init__(self, layers: int, outputs: int) -> None:
        super().__init__(correction_net(5, 32, outputs) for _ in range(layers))

    def forward(self, index: int, observation: Observation, thermal: Tensor, distance: Tensor) -> Tensor:
        """`[frames, outputs]`, from the symbols' noise variance and distance from the constellation."""
        transmitter = observation.transmitter
        cell = transmitter.qam.half_spacing**2
        # The clamps hold the features to the range that training covers.
        noise, miss = ((x / cell).clamp(3e-3, 30).log() for x in (thermal, distance))
        order = max(transmitter.qam.bits_per_symbol, 2) / 2 - 2
        pilot = min(max(math.log(transmitter.pilot_energy / 100), -2), 3)
        constants = [torch.full_like(noise, value) for value in (order, pilot)]
        features = torch.stack([noise / 2 + 0.5, miss + 1, (miss - noise).clamp(-3, 3), *constants], -1)
        return 4 * torch.tanh(self[index](features) / 4)
