"""What a receiver is: an estimator with a detector, or one module from samples to LLRs."""

import math
from collections.abc import Sequence
from typing import Any, Self

from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.channel.scenario import Scenario
from otfs_torch.inputs.errors import InputError
from otfs_torch.phy.block import Part
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.waveforms import Waveform
from otfs_torch.receivers.detectors import Detector
from otfs_torch.receivers.observation import Observation


class FirstStage(Part):
    """What an `Estimator` and a `Receiver` share: what they have the transmitter send, and what they assume.

    Attributes:
        pilot: a name ("cross", "chirp_cross", "lattice", "single", "guarded", "full_guard", "spread", "dmrs",
            "none"), a tensor `[doppler bins, delay bins]`, a `Pilot`, or a method from the `Grid` to one of these two.
            A tensor that is an `nn.Parameter`, or is made from one, is learned at constant energy.
        pdr_db: the pilot-to-data energy ratio to send where the user names none.
        detector: the default detector on channels of separate paths.
        dense_detector: that on dense ones. A class that sets neither gets `ep` wherever paths may share a beam.
        default_waveform: the name of the waveform to send where the user names none.
        uses_prior: whether it reads `observation.prior`, and so runs again in each turbo round. A user's class does.
        calls_hardware: whether it calls `observation.hardware` in each round. If not, it runs again on cleaner samples.
        default_turbo: the rounds of feedback where the user names none. With any, it needs a code.
        one_path_a_beam: whether it assumes that each path has a beam of its own. If so, a link warns where not.
        weakest_pilot: the pilot energy under the data, in symbol energies, below which it loses frames and warns.
        has_floor: whether it floors by design on the paper's scenario. That is a result there, and gets no warning.
        any_array: whether its weights serve any number of antennas, so that none is far from its training range.
        trained_up_to_qam: the densest constellation that its weights have seen, where a checkpoint says so.
        trained_up_to_streams: the most streams on random channels, likewise.
        free_options: the options that may differ from those that its weights were trained with.
        alternative: the method that a warning advises where its estimate is poor.
        told: what it knows of the channel beyond the observation, in words, for the report.
        reads_only: the name of the one pilot that it can read, if `:pilot=` must not change it.
        for_any_pilot: the method that its refusal of another pilot advises.
        only_detector: the class of the one detector that it takes, if any.
    """

    pilot: Any = "cross"
    pdr_db: float = -5.0
    detector: str = "mrc_ic"
    dense_detector: str = "lmmse"
    default_waveform: str = "otfs"
    uses_prior: bool = False
    calls_hardware: bool = False
    default_turbo: int = 0
    one_path_a_beam: bool = False
    weakest_pilot: float = 20.0
    has_floor: bool = False
    any_array: bool = False
    trained_up_to_qam: float = math.inf
    trained_up_to_streams: float = math.inf
    free_options: tuple[str, ...] = ()
    reads_only: str | None = None
    for_any_pilot: str = "iterative or sbl"
    only_detector: type[Detector] | None = None
    told: str = ""
    alternative: str = "unfolded_ep"
    _overridable = ("pilot",)

    def default_pdr_db(self, antennas: int, qam: int) -> float:
        """`pdr_db`. Override this where the best PDR depends on the array or the QAM order."""
        return self.pdr_db

    def pdr_for_grid(self, pdr_db: float, grid: Grid) -> float:
        """The default `pdr_db`, adapted to the grid. It is not asked where an earlier release has fixed the default."""
        return pdr_db

    def pilot_for(
        self, scenario: Scenario, waveform: Waveform, qam: int, code_rate: float | None, asked: Any
    ) -> tuple[Any, float] | None:
        """The pilot and its default PDR, if it chooses both by the link. `asked` is any pilot that the user names."""
        return None

    def loop(self, observation: Observation, detector: Detector) -> Any:
        """With this detector, a `receivers.turbo.Loop`, which can have the decoder as a step. Else `None`."""
        return None

    def for_scenario(self, scenario: Scenario) -> Self:
        """The one for a link in this scenario. One that takes anything from it must say so in `told`."""
        return self

    def side_information(self, scenario: Scenario) -> str:
        """`told`. Override this where that depends on the scenario."""
        return self.told

    def as_oracle(self) -> Any:
        """Itself, if it is a reference that estimates with a part of the true channel."""
        return None

    def learn_statistics(self, scenarios: Sequence[Scenario]) -> None:
        """Called once before it is trained on these scenarios, and not when it is trained on random channels."""

    def floor_warning(self, scenario: Scenario, qam: int, snr_db: float) -> str | None:
        """Why it floors at this SNR, if it is known to, and what to use instead."""
        return None

    def refuse_unfit(self, grid: Grid) -> None:
        """Raise an `InputError` that says what to use instead, if it cannot work on this frame or these pulses."""
        if self.one_path_a_beam and grid.pulsed:
            raise InputError("it takes each path as unitary, and with a roll-off none is; use unfolded_ep or sbl")


class OwnDetector(Detector):
    """Holds the detector's place in the link of a `Receiver`, which needs none."""

    handles_streams = True


class Receiver(FirstStage):
    """A whole receiver. Subclass this, and write `forward`. Set `pilot` and `pdr_db` as on an `Estimator`.

    It goes wherever an estimator does, and takes no detector. Its default loss is the bits' cross-entropy.
    """

    def forward(self, observation: Observation) -> Tensor | tuple[Tensor, Paths]:
        """LLRs `[frames, bits]`, log(P(1)/P(0)); or those and the channel, which gives it an NMSE.

        In a turbo round it may use `observation.prior`, but must leave each bit's own prior out of its output.
        """
        raise NotImplementedError(f"{type(self).__name__} must define forward(observation)")
