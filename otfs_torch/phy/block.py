"""The base of every module here."""

import functools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import torch
from torch import Tensor, nn

from otfs_torch.phy.precision import exact
from otfs_torch.runtime.plugins import Remembering, is_ours


class Block(Remembering, nn.Module):
    """An `nn.Module` whose complex parameters and buffers follow its precision, and stay complex.

    A plain module's `.double()` passes over them, and its `.to(torch.float32)` drops their imaginary parts.
    """

    _overridable: tuple[str, ...] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if is_ours(cls) and "forward" in vars(cls):
            cls.forward = exact(cls.forward)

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


class Part(Block):
    """An estimator, a detector or a waveform. It notices whether its parameters have moved since it was built.

    Attributes:
        handles_streams: whether it works with several streams. A subclass that overrides `forward` must set it again.
    """

    handles_streams: bool = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if (build := vars(cls).get("__init__")) is None:
            return

        @functools.wraps(build)
        def noting(self: Part, *arguments: Any, **keywords: Any) -> None:
            build(self, *arguments, **keywords)
            vars(self)["_first_sums"] = _sums(self)
            if _is_lazy(self) and _note_laziness not in self._forward_pre_hooks.values():
                self.register_forward_pre_hook(_note_laziness)
                self.register_forward_hook(_note_first_weights)

        cls.__init__ = noting  # type: ignore[assignment,method-assign]

    def takes_streams(self) -> bool:
        """Whether `handles_streams` is set, and not merely inherited from a class with another `forward`."""
        nearest = next(vars(x) for x in (self, *type(self).__mro__) if {"handles_streams", "forward"} & vars(x).keys())
        return "handles_streams" in nearest and bool(self.handles_streams)

    def is_trained(self) -> bool | None:
        """`None` without parameters to train. Override it if the constructor itself loads trained ones."""
        if "_first_sums" not in vars(self) or not (now := _sums(self)):
            return None
        first = vars(self)["_first_sums"]
        if len(now) != len(first) or not all(
            math.isclose(*pair, rel_tol=1e-12) for pair in zip(now, first, strict=True)
        ):
            return True
        return False if any(parameter.requires_grad for parameter in self.parameters()) else None


def _is_lazy(module: nn.Module) -> bool:
    return any(map(nn.parameter.is_lazy, module.parameters()))


def _note_laziness(module: nn.Module, _: Any) -> None:
    vars(module)["_was_lazy"] = _is_lazy(module)


def _note_first_weights(module: nn.Module, *_: Any) -> None:
    """A lazy layer draws its weights in its first call, and not in the constructor."""
    if vars(module).pop("_was_lazy"):
        vars(module)["_first_sums"] = _sums(module)


def _sums(module: nn.Module) -> list[float]:
    """A sum over each parameter, which no change of device or of precision moves."""
    lazy = nn.parameter.UninitializedParameter
    present = (x.detach().cpu() for x in module.parameters() if not (isinstance(x, lazy) or x.is_meta))
    return [float(x.to(torch.complex64).to(torch.complex128).add(1 + 1j).abs().sum()) for x in present]


@contextmanager
def keeping_modes(*parts: nn.Module) -> Iterator[None]:
    """Each module of the `parts` has its own mode back afterwards: training, or evaluation."""
    modes = {module: module.training for part in parts for module in part.modules()}
    try:
        yield
    finally:
        for module, training in modes.items():
            module.training = training


@contextmanager
def evaluating(root: nn.Module) -> Iterator[None]:
    """A module is in evaluation mode inside, and has its modes back afterwards."""
    with keeping_modes(root):
        root.eval()
        yield
