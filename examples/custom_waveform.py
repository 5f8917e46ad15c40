"""Your own waveform, in one file. Every pilot under the data, estimator and detector works on it.

python eval.py --scenario siso --methods unfolded_ep,unfolded_ep:waveform=custom_waveform.py:Example --snr 10
python train.py --scenario siso --method no_pilot:waveform=custom_waveform.py:Example
"""

import torch

import otfs_torch as otfs


class Example(otfs.Waveform):
    """OTFS with a chirp over the slots, whose rate differs by delay bin. Any phases keep it unitary, so they train."""

    def __init__(self) -> None:
        super().__init__()
        self.rates = torch.nn.Parameter(torch.tensor([1.0, 0.5]))

    def to_samples(self, bins: torch.Tensor) -> torch.Tensor:
        return otfs.inverse_zak(bins) * self._chirp(bins)

    def from_samples(self, samples: torch.Tensor) -> torch.Tensor:
        return otfs.zak(samples * self._chirp(samples).conj())

    def _chirp(self, like: torch.Tensor) -> torch.Tensor:
        slot, sample = (torch.arange(size).to(self.rates) for size in like.shape[-2:])
        rate = self.rates[0] + self.rates[1] * sample
        return torch.exp(1j * torch.pi * rate * slot[:, None] ** 2 / len(slot))
