"""Your own head on the paper's two profiles. Train it with: python train.py --method profile_head.py:Example"""

import torch
from torch import nn

import otfs_torch as otfs


class Example(otfs.ProfileHead):
    def __init__(self, width: int = 64) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(4 * (64 + 16), width), nn.SiLU(), nn.Linear(width, 4))

    def refine(self, profiles: otfs.Profiles) -> torch.Tensor:
        own = torch.view_as_real(torch.cat([profiles.u, profiles.v], -1)).flatten(2).asinh()
        shared = (own * profiles.spread.pow(-2).softmax(1).unsqueeze(-1)).mean(1, keepdim=True)
        return self.net(torch.cat([own, shared.expand_as(own)], -1))
