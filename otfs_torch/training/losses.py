"""The losses. Ours are means of the frames' logarithms, which weighs every SNR alike."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from otfs_torch.channel.paths import Paths, squared_error
from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.link.batches import Frames, Result
from otfs_torch.runtime.plugins import blaming
from otfs_torch.sensing.targets import Targets, distances

Loss = Callable[[Any, Frames], Tensor]
# What ours are logged as, beside `loss`.
TAGS = {"nmse": "nmse_db", "bits": "cross_entropy_db", "targets": "target_error_db", "samples": "sample_error_db"}


def parse_loss(value: Any) -> Any:
    """The name of one of ours, a function, or `FILE.py:function`."""
    return value if callable(value) or ":" in values.text(value) else values.choice(*TAGS)(value)


def stored_function(function: Any) -> str:
    """What a checkpoint calls a loss, an optimiser or a metric. It never holds a file, so it cannot load one."""
    if isinstance(function, str):
        return f"user:{function.rpartition(':')[2]}" if ":" in function else function
    function = getattr(function, "func", function)
    return f"user:{getattr(function, '__name__', type(function).__name__)}"


def log_nmse(estimate: Paths, truth: Paths) -> Tensor:
    """Each frame's NMSE in dB, averaged."""
    return 10 * (squared_error(estimate, truth) / truth.energy + 1e-7).log10().mean()


def log_cross_entropy(llr: Tensor, bits: Tensor) -> Tensor:
    """Each frame's mean binary cross-entropy in dB, averaged. Under about one wrong bit a frame, it levels off."""
    each = binary_cross_entropy_with_logits(llr, bits.to(llr.dtype), reduction="none").mean(1)
    return 10 * (each + 1e-3).log10().mean()


def log_target_error(found: Targets, truth: Targets) -> Tensor:
    """Each true target's squared distance in bins to its nearest detection, in dB, averaged. A miss counts as 0 dB."""
    apart = distances(found, truth).square().sum(3).masked_fill(~found.present.unsqueeze(1), 1).amin(2).clamp_max(1)
    return (10 * (apart + 1e-8).log10() * truth.present).sum() / truth.present.sum().clamp_min(1)


OURS: dict[str, Loss] = {
    "nmse": lambda result, frames: log_nmse(result.paths, frames.paths),
    "bits": lambda result, frames: log_cross_entropy(result.llr, frames.bits),
    "targets": lambda found, frames: log_target_error(found, Targets.of_paths(frames.paths)),
}


def checked_loss(function: Loss, result: Result, frames: Frames) -> Tensor:
    """What a user's loss gives, as a scalar."""
    with inside(f"the loss {stored_function(function).removeprefix('user:')}"):
        with blaming(function):
            loss = function(result, frames)
        if not isinstance(loss, Tensor) or loss.numel() != 1 or not loss.is_floating_point():
            found = f"{loss.dtype} of shape {list(loss.shape)}" if isinstance(loss, Tensor) else type(loss).__name__
            raise InputError(f"it must return one real number as a tensor, found {found}; take a mean")
    return loss.reshape(())
