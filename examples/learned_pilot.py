"""A pilot that is learned. The link holds its energy constant, and the checkpoint holds the pilot.

python train.py --method learned_pilot.py:Example --loss bits
python eval.py --methods learned_pilot.py:Example,perfect_csi@learned_pilot.py:Example --ckpt
"""

import torch

import otfs_torch as otfs
from otfs_torch.estimators.iterative import Iterative


class Example(Iterative):
    """The paper's cross as a parameter, under the first stage of `iterative`, which reads any pilot."""

    pdr_db = -10.0

    def __init__(self, passes: int = 0) -> None:
        super().__init__(passes)
        cross = otfs.load_method("cross_mf", "paper").transmitter.pilot  # [doppler bins, delay bins], complex
        self.pilot = torch.nn.Parameter(cross / cross.abs().max() / 4)  # its scale only sets how fast it moves
