"""Your own receiver, from samples to LLRs.

Train it with: python train.py --method custom_receiver.py:Example --scenario epa --data.qam 4 --learning_rate 0.01
"""

import torch
from torch import nn

import otfs_torch as otfs


class Example(otfs.Receiver):
    """A learned filter smooths the pilot's response, one tap equalises each cell, and a network gives the LLRs."""

    pilot, pdr_db = "spread", -3.0

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.smooth = nn.Conv2d(1, 1, (9, 25), padding="same", padding_mode="replicate", bias=False)
        nn.init.constant_(self.smooth.weight, 1 / (9 * 25))
        self.demap = nn.Sequential(nn.Linear(3, width), nn.SiLU(), nn.Linear(width, 8))

    def forward(self, observation: otfs.Observation) -> torch.Tensor:
        sender, noise = observation.transmitter, observation.noise_var[:, None, None]
        cells = torch.fft.fft(observation.samples, norm="ortho")  # [frames, antennas, slots, subcarriers]
        raw = cells * sender.pilot_spectrum.conj() * (observation.grid.size / sender.pilot_energy)
        parts = (self.smooth(x.flatten(0, 1).unsqueeze(1)).view_as(x) for x in (raw.real, raw.imag))
        channel = torch.complex(*parts)
        strength = (channel.conj() * channel).real.sum(1) + noise
        symbols = sender.symbols((channel.conj() * cells).sum(1) / strength)
        level = (noise / strength).mean((1, 2)).log().unsqueeze(1).expand_as(symbols.real)
        llr = 4 * self.demap(torch.stack([symbols.real, symbols.imag, level / 4], -1))
        return llr[..., : sender.qam.bits_per_symbol].flatten(1)
