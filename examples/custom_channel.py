"""Your own channel model, in one file. Its constructor's arguments are the other keys under `channel:`.

python eval.py --scenario siso --set channel.kind=custom_channel.py:Example --set channel.rice_db=0,10 --snr 10
"""

import torch

import otfs_torch as otfs


class Example(otfs.Channel):
    """A train's channel: a line of sight at the full Doppler, and echoes whose power falls with their delay."""

    def __init__(self, rice_db: float = 6.0, echoes: int = 8) -> None:
        self.rice, self.echoes = 10 ** (rice_db / 10), echoes

    def draw(self, scenario: otfs.Scenario, frames: int, generator: torch.Generator) -> otfs.Paths:
        grid, shape = scenario.grid, (frames, 1 + self.echoes)
        delay, heading, angle = torch.rand(3, *shape, generator=generator)
        delay[:, 0] = heading[:, 0] = 0  # the line of sight
        echoes = torch.softmax(-4 * delay[:, 1:], 1)
        power = torch.cat([torch.full((frames, 1), self.rice), echoes], 1) / (1 + self.rice)
        gain = torch.randn(shape, dtype=torch.cfloat, generator=generator)
        gain[:, 0] = gain[:, 0].sgn()  # it does not fade
        steering = torch.exp(1j * torch.pi * (2 * angle - 1).unsqueeze(2) * torch.arange(scenario.antennas))
        doppler = grid.max_doppler * torch.cos(2 * torch.pi * heading)  # in bins, as the delay is
        return otfs.Paths(grid, delay * grid.max_delay, doppler, (power.sqrt() * gain).unsqueeze(2) * steering)
