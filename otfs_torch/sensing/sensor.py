"""What a sensor is."""

from torch import Tensor

from otfs_torch.receivers.observation import Observation
from otfs_torch.receivers.receiver import FirstStage
from otfs_torch.sensing.targets import Targets


class Sensor(FirstStage):
    """From the echo of a frame to targets. Subclass this, and write `forward`. Its parameters train.

    The method's options say what is sent, and by default that is data alone.

    Attributes:
        most: the most targets that it reports in a frame, if it has a limit.
    """

    pilot = "none"
    any_array = True
    most: int | None = None

    def forward(self, observation: Observation, sent: Tensor, pfa: float) -> Targets:
        """The targets in `observation.samples`, within the search window of `observation.grid`.

        Args:
            observation: it is never told the angles.
            sent: `[frames, N, M]`, the frame's samples as far as they are known: see the option `knows`.
            pfa: the chance that a frame of noise is to give any detection.
        """
        raise NotImplementedError(f"{type(self).__name__} must define forward(observation, sent, pfa)")
