"""Small operations on complex tensors, with finite gradients at zero."""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache, reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

Parts = TypeVar("Parts", bound=tuple)
EIGH_AT_ONCE = 1024
TINY = 1e-30
EMPTY = 1e-10  # a power that counts as none, in a frame scaled to power 1
_SHORT_AXIS = 6
_EXTRA_RIDGES = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0)


class Message(NamedTuple):
    """A Gaussian belief: a `mean` `[frames, streams or antennas, N, M]`, and a `variance` that broadcasts to it."""

    mean: Tensor
    variance: Tensor


def of_frames(parts: Parts, frames: Tensor) -> Parts:
    """A named tuple of tensors, for the frames with these indices."""
    return type(parts)(*(part[frames] for part in parts))


def one_row(values: Tensor) -> Tensor:
    """Only the first row, if it was expanded to all frames."""
    return values if values.stride(0) else values[:1]


def pooled(values: Tensor) -> Tensor:
    """The mean over the last two axes, which are kept."""
    return values.mean((-2, -1), keepdim=True)


def power(x: Tensor) -> Tensor:
    """|x|², elementwise."""
    return torch.add(*_parts(x).square().unbind(-1))


def summed(x: Tensor, axis: int) -> Tensor:
    """`x.sum(axis)`. On a CPU, adding a few complex slices is twice as fast."""
    if not 1 < x.shape[axis] <= _SHORT_AXIS:
        return x.squeeze(axis) if x.shape[axis] == 1 else x.sum(axis)
    first, second, *others = x.unbind(axis)
    return reduce(Tensor.add_, others, first + second)


def sum_of_products(firsts: Iterable[Tensor], seconds: Iterable[Tensor]) -> Tensor:
    """Σ first·second, with no temporary beside the sum."""
    pairs = zip(firsts, seconds, strict=True)
    return reduce(lambda total, pair: total.addcmul_(*pair), pairs, torch.mul(*next(pairs)))


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh` in pieces, since cuSOLVER takes a workspace for each matrix, and refuses too many at once."""
    if matrices.shape[:-2].numel() <= EIGH_AT_ONCE:
        return torch.linalg.eigh(matrices)
    values, vectors = zip(*map(torch.linalg.eigh, matrices.flatten(0, -3).split(EIGH_AT_ONCE)), strict=True)
    return torch.cat(values).view(matrices.shape[:-1]), torch.cat(vectors).reshape(matrices.shape)


def blend(old: Tensor, new: Tensor, share: Tensor | float) -> Tensor:
    """old + share·(new − old), for complex values and a real `share`. A complex `lerp` is eight times slower."""
    weight: Any = share.unsqueeze(-1) if isinstance(share, Tensor) else share
    return torch.view_as_complex(torch.lerp(_parts(old), _parts(new), weight))


def total_power(x: Tensor, axes: int = 1) -> Tensor:
    """Σ|x|² over the last `axes` axes."""
    parts = _parts(x).flatten(-axes - 1)
    return torch.linalg.vector_norm(parts, dim=-1).square()  # one pass, and no temporary


def phasor(angle: Tensor) -> Tensor:
    """exp(j·angle). Several times faster on a CPU than `torch.polar` or a complex `exp`."""
    return torch.complex(angle.cos(), angle.sin())


def dirichlet(angle: Tensor, length: int) -> Tensor:
    """The mean of `length` phasors, 2·angle apart and centred on zero."""
    angle = angle + 1e-11  # steps off the removable singularities
    return (angle * length).sin_() / angle.sin().mul_(length)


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


def whitening(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """L⁻¹ for L·Lᴴ = `matrix` + extra·I, and that `extra` `[..., 1]`. It waits for the device.

    The extra is 0 unless rounding has left the matrix short of positive definite. It then grows until L exists.
    """
    unit, largest = identity(matrix), matrix.diagonal(dim1=-2, dim2=-1).real.detach().amax(-1, keepdim=True)
    (factor, failed), extra = torch.linalg.cholesky_ex(matrix), torch.zeros_like(largest)
    for share in _EXTRA_RIDGES:
        if matrix.is_meta or not failed.any():
            break
        extra = torch.where(failed.unsqueeze(-1) > 0, share * largest, extra)
        factor, failed = torch.linalg.cholesky_ex(matrix + extra.unsqueeze(-1) * unit)
    return torch.linalg.solve_triangular(factor, unit, upper=False), extra


def steps(count: int, like: Tensor) -> Tensor:
    """0…count−1, real, on `like`'s device and in its precision."""
    return torch.arange(count, dtype=like.dtype.to_real(), device=like.device)


def sent_to(numbers: Sequence[Any], like: Tensor) -> Tensor:
    """On the real tensor `like`'s device and in its precision. Unlike `new_tensor`, it does not wait for the device."""
    return torch.tensor(numbers, dtype=like.dtype).to(like.device, non_blocking=True)


def fixed_phases(*shape: int, seed: int = 0) -> Tensor:
    """Pseudo-random phasors that are the same in every call, on the CPU. Treat them as immutable."""
    return torch.from_numpy(_phases(shape, seed))


@lru_cache(maxsize=32)
def _phases(shape: tuple[int, ...], seed: int) -> np.ndarray:
    return np.exp(2j * np.pi * np.random.RandomState(seed).random_sample(shape))


def pick(table: Tensor, index: Tensor) -> Tensor:
    """`table[..., index]` with an index of its own for each leading position."""
    return table.gather(-1, index.unsqueeze(-1)).squeeze(-1)


def real_dot(first: Tensor, second: Tensor, axes: int | tuple[int, ...] = 1) -> Tensor:
    """Re(firstᴴ·second) over the last `axes` axes, or over the listed ones. They are kept with a length of 1."""
    if isinstance(axes, tuple):
        return (as_pairs(first) * as_pairs(second)).sum(axes, keepdim=True)
    parts = (torch.view_as_real(x).flatten(-axes - 1) for x in (first, second))
    return torch.linalg.vecdot(*parts)[(..., *[None] * axes)]


def by_frame(values: Tensor, like: Tensor) -> Tensor:
    """One value for each frame, with as many axes as `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def conjugate_gradients(
    gram: Callable[[Tensor], Tensor],
    ridge: Tensor,
    scaling: Tensor | Callable[[Tensor], Tensor],
    rest: Tensor,
    steps: int,
    tiny: Tensor | float,
    axes: tuple[int, ...],
    until_solved: bool = False,
    start: tuple[Tensor, Tensor] | None = None,
    adjoint: Callable[[Tensor], Tensor] | None = None,
) -> tuple[Tensor, Tensor]:
    """x and gram(x), after `steps` toward (gram + ridge)·x = `rest`, with the preconditioner `scaling`.

    A system spans the `axes`, which count from the last. `tiny` is the size of a residual of which only rounding is
    left. `until_solved` stops each system there, and returns once all have stopped. It waits for the device.
    `start` is such a pair from an earlier call. With an `adjoint`, the system is adjoint(gram(x)) + ridge·x, and the
    last step needs only the first of the two maps.
    """
    # On pairs of reals: a CPU multiplies a complex tensor by a real one several times more slowly.
    rest, ridge, axes = _parts(rest), _for_parts(ridge), (*(axis - 1 for axis in axes), -1)
    scaling = _for_parts(scaling) if isinstance(scaling, Tensor) else scaling
    tiny = tiny.unsqueeze(-1) if isinstance(tiny, Tensor) else tiny

    def precondition(x: Tensor) -> Tensor:
        return x * scaling if isinstance(scaling, Tensor) else _parts(scaling(torch.view_as_complex(x)))

    def dot(first: Tensor, second: Tensor) -> Tensor:
        return (first * second).sum(axes, keepdim=True)

    solution, image = (rest.new_zeros(()),) * 2 if start is None else map(_parts, start)
    if start is not None:
        rest = (rest - image).addcmul_(ridge, solution, value=-1)
    direction = precondition(rest)
    size = dot(rest, direction)
    for step in range(steps):
        mapped = _parts(gram(torch.view_as_complex(direction)))
        if adjoint and step + 1 == steps:
            curvature = dot(mapped, mapped) + dot(direction, ridge * direction)
        else:
            whole = _parts(adjoint(torch.view_as_complex(mapped))) if adjoint else mapped
            bent = torch.addcmul(whole, ridge, direction)
            curvature = dot(direction, bent).clamp_min(0)
        length = size / (curvature + tiny)
        if until_solved:
            length = length * (size > tiny)
        solution, image = torch.addcmul(solution, length, direction), torch.addcmul(image, length, mapped)
        if step + 1 < steps:
            rest = torch.addcmul(rest, length, bent, value=-1)
            scaled = precondition(rest)
            size, last = dot(rest, scaled), size
            direction = torch.addcmul(scaled, size / (last + tiny), direction)
        if until_solved and step % 8 == 7 and (size.is_meta or not (size > tiny).any()):
            break
    return torch.view_as_complex(solution), torch.view_as_complex(image)


def as_pairs(x: Tensor) -> Tensor:
    """Complex `[..., n]` as real `[..., 2n]`, with the real and imaginary parts in turn."""
    return _parts(x).flatten(-2)


def from_pairs(x: Tensor) -> Tensor:
    """The inverse of `as_pairs`."""
    return torch.view_as_complex(x.contiguous().unflatten(-1, (-1, 2)))


def _parts(x: Tensor) -> Tensor:
    return torch.view_as_real(x.resolve_conj())


def _for_parts(factor: Tensor) -> Tensor:
    """A real factor for `_parts`. One that varies along the last axis is repeated, so that the product vectorises."""
    return factor.unsqueeze(-1) if factor.shape[-1] == 1 else torch.view_as_real(torch.complex(factor, factor))
