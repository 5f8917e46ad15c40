"""The base of every module here."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from otfs_torch.inputs.plugins import Remembering


class Block(Remembering, nn.Module):
    """An `nn.Module` whose complex parameters and buffers follow its precision, and stay complex.

    A plain module's `.double()` passes over them, and its `.to(torch.float32)` drops their imaginary parts.
    """

    def _apply(self, fn: Callable[[Tensor], Tensor], *arguments: Any, **keywords: Any) -> Self:
        def as_pairs(tensor: Tensor) -> Tensor:
            if not tensor.is_complex():
                return fn(tensor)
            pairs = fn(torch.view_as_real(tensor.resolve_conj()))
            return fn(tensor) if pairs.is_complex() else torch.view_as_complex(pairs.contiguous())

        return super()._apply(as_pairs, *arguments, **keywords)
