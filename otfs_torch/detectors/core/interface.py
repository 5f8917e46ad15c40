"""What a detector is."""

from typing import NamedTuple

from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.frontend.observation import Observation
from otfs_torch.phy.block import Block


class Detection(NamedTuple):
    """Unbiased `symbols` `[frames, data bins]`, and their noise `variance`: `[frames]`, or one for each symbol."""

    symbols: Tensor
    variance: Tensor


class Detector(Block):
    """Subclass this, and write `forward`. The constructor's arguments are options, as in `:detector.rounds=5`.

    Attributes:
        waveforms: those that it can detect. `observation.transmitter.symbols` and `spectrum` serve them all.
    """

    waveforms: tuple[str, ...] = ("otfs", "ofdm", "dft_s_ofdm")

    def forward(self, observation: Observation, paths: Paths) -> tuple[Tensor, Tensor]:
        """The data symbols in `observation`, given the channel `paths`, true or estimated.

        In a turbo round it may use `observation.prior`, but must leave each symbol's own prior out of its output.

        Returns:
            The symbols `[frames, data bins]`, with the pilot taken out, and their noise variance, `[frames]` or
            `[frames, data bins]`. They are unbiased: a point of the unit-power constellation plus noise.
        """
        raise NotImplementedError(f"{type(self).__name__} must define forward(observation, paths)")
