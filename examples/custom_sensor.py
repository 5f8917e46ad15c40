"""Your own sensor, from the echo of a known frame to targets.

Train it with: python train.py --method custom_sensor.py:Example
"""

import torch
from torch import nn

import otfs_torch as otfs


class Example(otfs.Sensor):
    """The matched filter on half bins gives the peaks, and a small network places each between its neighbours."""

    most = 4

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.place = nn.Sequential(nn.Linear(9, width), nn.SiLU(), nn.Linear(width, 2))

    def forward(self, observation: otfs.Observation, sent: torch.Tensor, pfa: float) -> otfs.Targets:
        grid, samples = observation.grid, observation.samples  # [frames, antennas, N, M]
        delays = torch.arange(grid.min_delay - 0.5, grid.max_delay + 1, 0.5).to(sent.real)
        dopplers = torch.arange(-grid.max_doppler - 0.5, grid.max_doppler + 1, 0.5).to(sent.real)
        echoes = grid.delayed(torch.fft.fft(sent, norm="ortho").unsqueeze(1), delays).flatten(2)
        turned = (samples.unsqueeze(2) * grid.doppler_ramp(-dopplers)).flatten(3)
        powers = (turned @ echoes.unsqueeze(1).mH).abs().square().mean(1)  # [frames, dopplers, delays]
        powers = powers / (samples.abs().square().mean((1, 2, 3)) * grid.size)[:, None, None]  # noise has about 1

        around = nn.functional.unfold(powers.unsqueeze(1), 3).mT  # each cell with its eight neighbours
        heights = around[..., 4] * (around.argmax(2) == 4)
        heights, cells = heights.topk(self.most)
        around = around.gather(1, cells.unsqueeze(2).expand(-1, -1, 9))
        across, along = self.place((around / around.amax(2, keepdim=True)).sqrt()).unbind(2)
        delay, doppler = delays[1 + cells % (len(delays) - 2)], dopplers[1 + cells // (len(delays) - 2)]
        is_high = heights > torch.tensor(powers[0].numel() / pfa).log()
        return otfs.Targets(grid, delay + across, doppler + along, is_high & (heights > heights[:, :1] / 10))
