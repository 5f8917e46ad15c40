"""Small matrices, one in each time-frequency cell: `[..., rows, columns, slots, subcarriers]`.

They are worked on entry by entry over all cells, which is many times faster than a library call for each.
"""

import torch
from torch import Tensor

from otfs_torch.phy.maths import identity, sum_of_products


def product(first: Tensor, second: Tensor) -> Tensor:
    """first·second."""
    size = first.shape[-3]
    return sum_of_products(first.chunk(size, -3), second.chunk(size, -4))


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """matrix·vector, for a vector `[..., columns, slots, subcarriers]`."""
    return product(matrix, vector.unsqueeze(-3)).squeeze(-3)


def hermitian(matrix: Tensor) -> Tensor:
    """The conjugate transpose."""
    return matrix.transpose(-4, -3).conj().resolve_conj()


def gram(matrix: Tensor) -> Tensor:
    """matrixᴴ·matrix."""
    return product(hermitian(matrix), matrix)


def diagonal(matrix: Tensor) -> Tensor:
    """The real part of the diagonal, as a vector."""
    return matrix.real.diagonal(dim1=-4, dim2=-3).movedim(-1, -3)


def plus_diagonal(matrix: Tensor, vector: Tensor) -> Tensor:
    """matrix + diag(vector)."""
    return matrix + vector.unsqueeze(-3) * _unit(matrix)


def inverse(matrix: Tensor) -> Tensor:
    """By Gauss–Jordan elimination without pivoting, which a positive definite matrix does not need."""
    size = matrix.shape[-3]
    entries = [list(row.unbind(-3)) for row in matrix.unbind(-4)]
    for index, row in enumerate(entries):
        # Nothing is subtracted to clear the pivot's row and column, since rounding would be all that is left.
        pivot = row[index].real.reciprocal().to(matrix.dtype)
        row[:] = (pivot if at == index else entry * pivot for at, entry in enumerate(row))
        for other in entries[:index] + entries[index + 1 :]:
            factor = -other[index]
            other[:] = (
                factor * row[at] if at == index else torch.addcmul(other[at], factor, row[at]) for at in range(size)
            )
    return torch.stack([entry for row in entries for entry in row], -3).unflatten(-3, (size, size))


def log_determinant(matrix: Tensor) -> Tensor:
    """`[..., slots, subcarriers]`, of a positive definite matrix: the natural logarithms of its pivots, summed."""
    pivot = matrix[..., :1, :1, :, :].real
    if matrix.shape[-3] == 1:
        return pivot.log()[..., 0, 0, :, :]
    rest = matrix[..., 1:, 1:, :, :] - matrix[..., 1:, :1, :, :] * (matrix[..., :1, 1:, :, :] / pivot)
    return pivot.log()[..., 0, 0, :, :] + log_determinant(rest)


def _unit(like: Tensor) -> Tensor:
    return identity(like.real.movedim(-3, -1))[..., None, None]
