"""The base of every module here."""

import functools
from collections.abc import Callable
from typing import Any, Self, TypeVar, cast

import torch
from torch import Tensor, nn

from otfs_torch.inputs.plugins import Remembering, is_ours

Function = TypeVar("Function", bound=Callable[..., Any])


def eager(function: Function) -> Function:
    """Keep `torch.compile` out of a function. It has no kernels for complex tensors, and misreads views of them.

    `torch.compiler.disable` alone would load the compiler with the package, which takes a second.
    """

    @functools.wraps(function)
    def wrapped(*arguments: Any, **keywords: Any) -> Any:
        return (torch.compiler.disable(function) if torch.compiler.is_compiling() else function)(*arguments, **keywords)

    return cast(Function, wrapped)


class Block(Remembering, nn.Module):
    """An `nn.Module` whose complex parameters and buffers follow its precision, and stay complex.

    A plain module's `.double()` passes over them, and its `.to(torch.float32)` drops their imaginary parts.
    """

    _overridable: tuple[str, ...] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if is_ours(cls) and "forward" in vars(cls):
            cls.forward = eager(cls.forward)

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        """As in `nn.Module`, but a parameter may take the place of a class's default, as a learned `pilot` does."""
        if name in self._overridable and param is not None:
            self._parameters[name] = vars(self)[name] = param
        else:
            super().register_parameter(name, param)

    def _apply(self, fn: Callable[[Tensor], Tensor], *arguments: Any, **keywords: Any) -> Self:
        def as_pairs(tensor: Tensor) -> Tensor:
            if not tensor.is_complex():
                return fn(tensor)
            pairs = fn(torch.view_as_real(tensor.resolve_conj()))
            return fn(tensor) if pairs.is_complex() else torch.view_as_complex(pairs.contiguous())

        super()._apply(as_pairs, *arguments, **keywords)
        vars(self).update({name: self._parameters[name] for name in self._overridable if name in self._parameters})
        return self
