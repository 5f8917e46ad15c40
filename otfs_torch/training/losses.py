"""The losses. Each is a mean of the frames' logarithms, which weighs every SNR alike."""

from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from otfs_torch.channel.paths import Paths, squared_error


def log_nmse(estimate: Paths, truth: Paths) -> Tensor:
    """Each frame's NMSE in dB, averaged."""
    return 10 * (squared_error(estimate, truth) / truth.energy + 1e-7).log10().mean()


def log_cross_entropy(llr: Tensor, bits: Tensor) -> Tensor:
    """Each frame's mean binary cross-entropy in dB, averaged. Under about one wrong bit a frame, it levels off."""
    each = binary_cross_entropy_with_logits(llr, bits.to(llr.dtype), reduction="none").mean(1)
    return 10 * (each + 1e-3).log10().mean()
