"""What a detector is."""

from typing import Any, NamedTuple

from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.phy.block import Part
from otfs_torch.phy.waveforms import WAVEFORMS, Waveform
from otfs_torch.receivers.observation import Observation


class Detection(NamedTuple):
    """Unbiased `symbols` `[frames, data bins]`, and their noise `variance`: `[frames]`, or one for each symbol."""

    symbols: Tensor
    variance: Tensor


class Detector(Part):
    """Subclass this, and write `forward`. The constructor's arguments are options, as in `:detector.rounds=5`.

    Attributes:
        waveforms: the names of those that it can detect; by default any, a user's own too.
            `observation.transmitter.symbols` and `spectrum` serve them all.
        uses_prior: whether it reads `observation.prior`. If not, feedback from the decoder gets a warning.
        calls_hardware: whether it calls `observation.hardware` in each round, as `:compensate=known` needs.
        one_path_a_beam: whether it assumes that each path has a beam of its own. If so, a link warns where not.
        alternative: what a warning advises where it floors.
        told: what it knows beyond the observation and the paths, in words, for the report.
    """

    waveforms: tuple[str, ...] = tuple(WAVEFORMS)
    uses_prior: bool = True
    calls_hardware: bool = False
    one_path_a_beam: bool = False
    alternative: str = ":detector=ep"
    told: str = ""

    def can_detect(self, waveform: Waveform) -> bool:
        """Whether `waveforms` allows this one."""
        return self.waveforms is Detector.waveforms or (waveform.name in self.waveforms and waveform.data_cells is None)

    def loop(self, observation: Observation, paths: Paths) -> Any:
        """Its rounds as a `receivers.turbo.Loop`, which can have the decoder as a step. Else `None`."""
        return None

    def forward(self, observation: Observation, paths: Paths) -> tuple[Tensor, Tensor]:
        """The data symbols in `observation`, given the channel `paths`, true or estimated.

        In a turbo round it may use `observation.prior`, but must leave each symbol's own prior out of its output.

        Returns:
            The symbols `[frames, data bins]`, with the pilot taken out, and their noise variance, `[frames]` or
            `[frames, data bins]`. They are unbiased: a point of the unit-power constellation plus noise.
        """
        raise NotImplementedError(f"{type(self).__name__} must define forward(observation, paths)")
