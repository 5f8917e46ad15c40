"""BPSK as in 3GPP TS 38.211 §5.1.2: d = (1 − 2b)·(1 + j)/√2."""

import torch
from torch import Tensor

from otfs_torch.inputs.values import qam_order
from otfs_torch.phy.maths import power
from otfs_torch.phy.qam import QAM

_POINT = (1 + 1j) / 2**0.5


class Bpsk(QAM):
    """`QAM`'s interface for two points on the diagonal. A `variance` is still that of complex noise.

    >>> Bpsk().modulate(torch.tensor([[0, 1]])) * 2**0.5
    tensor([[ 1.0000+1.0000j, -1.0000-1.0000j]])
    """

    name = "bpsk"

    def __init__(self) -> None:
        self.order, self.bits_per_symbol, self.half_spacing = 2, 1, 1.0

    def modulate(self, bits: Tensor, dtype: torch.dtype = torch.float32) -> Tensor:
        return (1 - 2 * bits.to(dtype)) * _POINT

    def decide(self, symbols: Tensor) -> Tensor:
        return _along(symbols.detach()).signbit().to(torch.int8)

    def soften(self, symbols: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        mean, doubt = self.posterior(symbols, variance.unsqueeze(1))
        return mean, doubt.mean(1)

    def posterior(self, symbols: Tensor, variance: Tensor, odds: Tensor | None = None) -> tuple[Tensor, Tensor]:
        llr = -4 * _along(symbols) / variance
        mean = 1 - 2 * (llr if odds is None else llr + odds).sigmoid()
        return mean * _POINT, 1 - mean.square()

    def level_odds(self, llr: Tensor) -> Tensor:
        """A symbol is one bit, so these are the LLRs themselves."""
        return llr

    def nearest(self, symbols: Tensor) -> Tensor:
        return self.modulate(self.decide(symbols), symbols.dtype.to_real())

    def distance(self, symbols: Tensor) -> Tensor:
        return power(symbols - self.nearest(symbols)).mean(-1)

    def fit_variance(self, symbols: Tensor, floor: Tensor, rounds: int = 12) -> Tensor:
        """Only the noise along the diagonal counts, since the other half decides nothing."""
        along, shape = _along(symbols), floor.clamp_min(1e-12).view(len(floor), -1)
        sign = along.sign()
        for _ in range(rounds + 1):
            factor = (2 * (along.square() + 1 - 2 * along * sign) / shape).mean(1, keepdim=True).clamp_min(1)
            sign = 2 * (4 * along / (shape * factor)).sigmoid() - 1
        return (shape * factor).view_as(floor)

    def llr(self, symbols: Tensor, variance: Tensor, prior: Tensor | None = None) -> Tensor:
        return -4 * _along(symbols) / variance.view(len(symbols), -1)


def constellation(order: int) -> QAM:
    """BPSK for an order of 2, and else square QAM."""
    return Bpsk() if qam_order(order) == 2 else QAM(order)


def _along(symbols: Tensor) -> Tensor:
    return (symbols.real + symbols.imag) * 0.5**0.5
