"""A stage that no built-in kind describes: bursts of impulses, and then a receiver that saturates.

python eval.py --scenario siso --methods no_pilot --set hardware.receiver.0.kind=custom_impairment.py:Example
"""

import torch
from torch.nn.functional import max_pool1d

import otfs_torch as otfs


class Example(otfs.Impairment):
    """Bursts of `length` samples cover about a `share` of the frame. Powers are over the signal's."""

    def __init__(self, share: float = 0.04, length: int = 8, power_db: float = 5.0, ceiling_db: float = 4.0) -> None:
        super().__init__()
        self.share, self.length = share, length
        self.strength, self.ceiling = 10 ** (power_db / 10), 10 ** (ceiling_db / 10)

    def forward(self, samples: torch.Tensor, scenario: otfs.Scenario, generator: torch.Generator) -> torch.Tensor:
        frames, antennas, slots, size = samples.shape
        starts = torch.rand(frames, antennas, slots * size + self.length - 1, generator=generator)
        hit = max_pool1d((starts < self.share / self.length).float(), self.length, 1).view(samples.shape)
        noise = torch.randn(samples.shape, dtype=samples.dtype, generator=generator)
        heard = samples + hit * self.strength**0.5 * noise
        return heard / (1 + (heard.abs().square() / self.ceiling) ** 2) ** 0.25
