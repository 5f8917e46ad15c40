"""Keeping the caller's speed-ups out of the link: its results must not depend on them."""

import functools
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, TypeVar, cast

import torch

Function = TypeVar("Function", bound=Callable[..., Any])


def exact(function: Function) -> Function:
    """Run a function in `full_precision`, and keep `torch.compile` out of it.

    The compiler has no kernels for complex tensors, and misreads views of them. `torch.compiler.disable` alone would
    load it with the package, which takes a second.
    """

    def precise(*arguments: Any, **keywords: Any) -> Any:
        with full_precision():
            return function(*arguments, **keywords)

    @functools.wraps(function)
    def wrapped(*arguments: Any, **keywords: Any) -> Any:
        return (torch.compiler.disable(precise) if torch.compiler.is_compiling() else precise)(*arguments, **keywords)

    return cast(Function, wrapped)


@contextmanager
def full_precision() -> Iterator[None]:
    """Switch off autocast and TF32. Their ten bits are too few for a channel's Gram matrix."""
    backends: Any = torch.backends
    switches = backends.cuda.matmul, backends.mkldnn.matmul, backends.cudnn.conv, backends.mkldnn.conv
    with ExitStack() as stack:
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        if lowered := [(x, x.fp32_precision) for x in switches if x.fp32_precision not in ("ieee", "none")]:
            for switch, value in lowered:
                stack.callback(setattr, switch, "fp32_precision", value)
            # Torch has an older switch too, and refuses to read that while the two disagree.
            with suppress(RuntimeError):
                if (older := torch.get_float32_matmul_precision()) != "highest":
                    stack.callback(torch.set_float32_matmul_precision, older)
                    torch.set_float32_matmul_precision("highest")
            with suppress(RuntimeError):
                if backends.cudnn.allow_tf32:
                    stack.callback(setattr, backends.cudnn, "allow_tf32", True)
                    backends.cudnn.allow_tf32 = False
            for switch, _ in lowered:
                switch.fp32_precision = "ieee"
        yield
