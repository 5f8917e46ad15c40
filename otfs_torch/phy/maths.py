"""Small operations on complex tensors, with finite gradients at zero."""

import torch
from torch import Tensor

TINY = 1e-30


def power(x: Tensor) -> Tensor:
    """|x|², elementwise."""
    return torch.addcmul(x.real.square(), x.imag, x.imag)


def total_power(x: Tensor, axes: int = 1) -> Tensor:
    """Σ|x|² over the last `axes` axes."""
    parts = torch.view_as_real(x.resolve_conj()).flatten(-axes - 1)
    return torch.linalg.vector_norm(parts, dim=-1).square()  # one pass, and no temporary


def phasor(angle: Tensor) -> Tensor:
    """exp(j·angle). Several times faster on a CPU than `torch.polar` or a complex `exp`."""
    return torch.complex(angle.cos(), angle.sin())


def ratio(above: Tensor, below: Tensor) -> Tensor:
    """above / below for a real, non-negative `below`, and 0 where that vanishes."""
    present = below > TINY
    return above * (present / torch.where(present, below, 1))


def identity(like: Tensor) -> Tensor:
    """The identity matrix of the size of `like`'s last axis."""
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def solve(matrix: Tensor, right: Tensor) -> Tensor:
    """matrix⁻¹·right, without the host synchronisation of `torch.linalg.solve`."""
    return torch.linalg.solve_ex(matrix, right)[0]


def steps(count: int, like: Tensor) -> Tensor:
    """0…count−1, real, on `like`'s device and in its precision."""
    return torch.arange(count, dtype=like.dtype.to_real(), device=like.device)


def pick(table: Tensor, index: Tensor) -> Tensor:
    """`table[..., index]` with an index of its own for each leading position."""
    return table.gather(-1, index.unsqueeze(-1)).squeeze(-1)
