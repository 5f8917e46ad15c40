"""A whole link: simulate frames, and receive them."""

import copy
import warnings
from typing import Any, Self

import torch
from torch import Tensor

from otfs_torch.channel.basis import MARGIN
from otfs_torch.channel.paths import Paths
from otfs_torch.channel.scenario import Scenario
from otfs_torch.estimators.lmmse_ce import Oracle
from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.link.assumptions import AssumptionWarning, broken_assumptions
from otfs_torch.link.batches import Frames, Result
from otfs_torch.link.checkpoints.training_range import TrainingRange
from otfs_torch.link.checks import (
    check_true_paths,
    paths_to_send,
    refuse_streams,
)
from otfs_torch.link.noise import noise_estimator_for
from otfs_torch.link.pairing import build_detector, detector_name
from otfs_torch.link.propagation import propagate
from otfs_torch.link.stages import ReceivingHalf, TwoStages, Whole
from otfs_torch.phy.block import Block, Part
from otfs_torch.phy.coding import TransportCode
from otfs_torch.phy.draws import Draws
from otfs_torch.phy.precision import exact
from otfs_torch.phy.transmitter import Transmitter
from otfs_torch.receivers.compensation import Compensator
from otfs_torch.receivers.detectors.core.interface import Detector
from otfs_torch.receivers.layers import Layer, shows_layers
from otfs_torch.receivers.observation import NoiseEstimator, Observation
from otfs_torch.receivers.receiver import FirstStage, OwnDetector, Receiver
from otfs_torch.receivers.samples import observation_of

__all__ = ["Frames", "Link", "Result", "broken_frames", "refuse_broken"]

parse_turbo = values.whole(0, 100)


class Link(Block):
    """A method in a scenario: bits → s → y = H·s + noise → Ĥ → symbols → bits. `load_method` builds one.

    The samples s have a mean power of 1, and the noise has σ² = 10^(−SNR/10) at each antenna.

    Attributes:
        estimator: the `Estimator`, or a whole `Receiver`. `None` for a reference, which is handed the true channel.
        oracle: of the reference `oracle`, what makes an estimate of the true channel that it is handed.
        detection: the `Detector`, whose name is `detector`.
        compensator: the `Compensator`, whose name is `compensate`; or `None`.
        transmitter: the `Transmitter`.
        scenario: the `Scenario`.
        code: the LDPC code, or `None` on an uncoded link.
        draws_on_cpu: set it for the same frames on a GPU as on a CPU, at some cost in speed.
    """

    def __init__(
        self,
        name: str,
        scenario: Scenario,
        transmitter: Transmitter,
        estimator: FirstStage | None,
        detector: str | Detector,
        code: TransportCode | None = None,
        trained_on: TrainingRange | None = None,
    ) -> None:
        super().__init__()
        self.name, self.scenario, self.code = name, scenario, code
        self.transmitter, self.estimator = transmitter, estimator
        refuse_streams(estimator, name, scenario.grid, "unfolded_ep, sbl, omp, ls, lmmse_ce or ofdm")
        self._take(build_detector(detector) if isinstance(detector, str) else detector)
        self._trained_on, self._turbo = trained_on, 0
        self.oracle: Oracle | None = None
        self.compensator: Compensator | None = None
        self.draws_on_cpu = False
        self._warned: set[str] = set()

    @property
    def detector(self) -> str:
        """The detector's name. Assigning another replaces it."""
        return detector_name(self.detection)

    @detector.setter
    def detector(self, name: str) -> None:
        self._take(build_detector(name))

    def _take(self, detection: Detector) -> None:
        if self.is_whole and not isinstance(detection, OwnDetector):
            raise InputError(f"{self.name} is a whole receiver, and takes no detector")
        refuse_streams(detection, detector_name(detection), self.scenario.grid, "the detector ep, lmmse or one_tap")
        self.detection = detection

    @property
    def compensate(self) -> str:
        """What it does about the hardware: the option's value, or the name of a user's class."""
        return "none" if self.compensator is None else self.compensator.shown_as

    @property
    def turbo(self) -> int:
        """The rounds in which the decoder's extrinsic LLRs go back to the detector and the estimator."""
        return self._turbo

    @turbo.setter
    def turbo(self, rounds: int) -> None:
        with inside("turbo"):
            self._turbo = parse_turbo(rounds)
            if self._turbo and self.code is None:
                raise InputError("feedback from the decoder needs a code; add --code-rate, such as 1/2")

    @property
    def estimates(self) -> bool:
        """Whether its detector works with an estimate of the channel, which gives it an NMSE."""
        return (self.estimator is not None and not self.is_whole) or self.oracle is not None

    @property
    def trained(self) -> bool | None:
        """Whether all of its parts that have parameters have been trained. `None` if none has any."""
        parts = self.estimator, self.detection, self.transmitter.waveform, self.transmitter.qam, self.compensator
        known = [state for part in parts if isinstance(part, Part) and (state := part.is_trained()) is not None]
        return all(known) if known else None

    def at_pdr(self, pdr_db: float) -> Self:
        """The same link with another PDR. It shares the receiver."""
        changed = copy.copy(self)
        vars(changed)["_modules"] = self._modules | {"transmitter": self.transmitter.at_pdr(pdr_db)}
        return changed

    def with_compensator(self, compensator: Compensator | None) -> Self:
        """The same link with another step for the hardware. It shares all other parts."""
        changed = copy.copy(self)
        vars(changed)["_modules"] = dict(self._modules)
        changed.compensator = compensator
        return changed

    def at_rate(self, code_rate: float) -> "Link":
        """The same link with another code rate. It shares all other parts."""
        changed = copy.copy(self)
        changed.code = TransportCode(
            self.transmitter.bits_per_frame, code_rate, self.scenario.users, self.code.nr if self.code else None
        )
        return changed

    @property
    def bits_per_sample(self) -> float:
        """The information bits of a frame over its M·N samples."""
        return (self.code.payload_bits if self.code else self.transmitter.bits_per_frame) / self.scenario.grid.size

    @exact
    def simulate(
        self, frames: int, snr_db: float | Tensor, seed: int | str = 0, start: int = 0, paths: Paths | None = None
    ) -> Frames:
        """Frames `start` to `start + frames` of the seed's sequence, on the link's device.

        `snr_db` is per antenna: a number, or a tensor `[frames]`. With equal seeds, all methods and
        SNRs get the same bits, channels and noise. `paths` are the channels to send through in place of the
        scenario's: one for each frame, or one for all.
        """
        with inside("frames"):
            frames = values.whole(1, 2**31)(frames)
        pilot = self.transmitter.pilot
        draws = Draws(seed, frames, start, pilot.device, pilot.dtype.to_real(), self.draws_on_cpu)
        if isinstance(snr_db, Tensor):
            if snr_db.shape not in ((), (1,), (frames,)) or snr_db.is_complex():
                raise InputError(
                    f"snr_db: expected a number, or a real tensor [{frames}] with one for each frame, found "
                    f"{snr_db.dtype} of shape {list(snr_db.shape)}"
                )
            noise_var = (10 ** (-snr_db.to(draws.device, draws.dtype) / 10)).expand(frames)
        else:
            with inside("snr_db"):
                snr_db = values.number(-200, 200)(snr_db)
            self.warn_outside_training(snr_db)
            self.warn(*self.broken_assumptions(snr_db))
            noise_var = torch.full((frames,), 10 ** (-snr_db / 10), dtype=draws.dtype, device=draws.device)
        payload, bits = self.draw_bits(draws)
        sent = self.transmitter(bits)
        given = None if paths is None else self._given(paths, frames)
        paths, observation = propagate(
            self.scenario,
            self.transmitter,
            sent,
            noise_var,
            draws,
            self._noise_estimator,
            self.estimator is None,
            given,
        )
        paths.sent = sent
        return Frames(bits, paths, observation, sent, payload, self.scenario, self.code.rate if self.code else None)

    def draw_bits(self, draws: Draws) -> tuple[Tensor | None, Tensor]:
        """The payload on a coded link, and the bits that are mapped to symbols."""
        if self.code is None:
            return None, draws.bits("bits", self.transmitter.bits_per_frame)
        payload = draws.bits("bits", self.code.payload_bits)
        return payload, self.code.encode(payload)

    def observe(self, samples: Any, noise_var: Any = None, angles_deg: Any = None) -> Observation:
        """The `Observation` of your own `samples` `[frames, antennas, N·M]`. Gradients reach them.

        `noise_var` is a number or `[frames]`, and `angles_deg` is `[paths]` or `[frames, paths]`, with NaN
        for no path. What is left out is estimated.
        """
        return observation_of(self.scenario, self.transmitter, samples, noise_var, angles_deg, self._noise_estimator)

    @exact
    def receive(self, observation: Observation, paths: Paths | None = None) -> Result:
        """Hand the frames to the receiver. A reference has no estimator, and is handed the true `paths`."""
        self._check_handed(observation, paths)
        self.warn(*self.broken_assumptions())
        return self._receiving.receive(observation, paths, self.turbo)

    forward = receive

    def respond(self, frames: Frames) -> Result:
        """Receive simulated frames. A reference is handed their true channel."""
        return self.receive(frames.observation, None if self.estimator else frames.paths)

    @exact
    def estimate(self, observation: Observation) -> Paths:
        """The estimator's paths alone, checked for their shape."""
        self._check_handed(observation, None)
        return self._receiving.estimate(self._receiving.cleaned(observation)[0])

    @exact
    def layers(self, observation: Observation, paths: Paths | None = None) -> list[Layer]:
        """The start and the state after each layer of its estimator; or, if that has no layers, of its detector.

        An estimator's layer has the symbols that the detector finds with its paths. Restarts are left out.
        """
        self._check_handed(observation, paths)
        return self._receiving.layers(self._receiving.cleaned(observation)[0], paths)

    @property
    def has_layers(self) -> bool:
        """Whether `layers` works."""
        return shows_layers(self.estimator) or shows_layers(self.detection)

    @property
    def is_whole(self) -> bool:
        """Whether its `estimator` is a `Receiver`."""
        return isinstance(self.estimator, Receiver)

    @property
    def _receiving(self) -> ReceivingHalf:
        kind = Whole if self.is_whole else TwoStages
        return kind(
            self.name, self.transmitter, self.estimator, self.oracle, self.detection, self.code, self.compensator
        )

    def _check_handed(self, observation: Observation, paths: Paths | None) -> None:
        if paths is None and self.estimator is None:
            raise InputError(f"{self.name} is a reference and needs the true channel; pass paths=frames.paths")
        if paths is not None and self.estimator is not None:
            raise InputError(f"{self.name} estimates its own paths; use perfect_csi@{self.name} for true ones")
        if paths is not None and paths.sent is None:  # else `simulate` has seen to them
            with inside("paths"):
                check_true_paths(paths, observation.grid)

    def broken_assumptions(self, snr_db: float | None = None) -> list[str]:
        """What the method assumes and its settings do not give, each with what to use instead."""
        broken = broken_assumptions(self.scenario, self.transmitter, self.estimator, self.detection, snr_db)
        return broken + self.wasted_options()

    def wasted_options(self) -> list[str]:
        """What was asked for and has next to no effect."""
        if self.turbo and not self.detection.uses_prior:
            return [f"its detector {self.detector} cannot use feedback from the decoder; use :detector=ep"]
        if self.compensator is not None and self.compensator.is_idle:
            return [f":compensate={self.compensate} has no stage to undo; name some under hardware, or with :assume"]
        return []

    def warn(self, *complaints: str) -> None:
        """Raise each as an `AssumptionWarning`, once in the link's life."""
        for complaint in complaints:
            if complaint not in self._warned:
                self._warned.add(complaint)
                warnings.warn(f"{self.name} on {self.scenario.name}: {complaint}", AssumptionWarning, stacklevel=3)

    def forget_warnings(self) -> None:
        """Let `warn` speak again, as it must for another capture."""
        self._warned.clear()

    def warn_outside_training(self, snr_db: float | None) -> None:
        """Warn, once in the link's life, if its weights were trained far from this use."""
        complaint = self._trained_on and self._trained_on.complaint(self.scenario, self.transmitter, snr_db)
        if complaint:
            self._trained_on = None
            warnings.warn(f"{self.name} is used far outside its training range: {complaint}", stacklevel=3)

    def _given(self, paths: Paths, frames: int) -> Paths:
        """A user's paths on this link's grid and device, checked."""
        grid, pilot = self.scenario.grid, self.transmitter.pilot
        with inside("paths"):
            given = paths_to_send(paths, frames, self.scenario.antennas, grid).to(pilot.device, pilot.dtype)
        if not pilot.is_meta and (complaint := given.outside_window(MARGIN)):
            if self.estimator is not None or not grid.format.slots_apart or grid.streams > 1:
                raise InputError(f"paths: {complaint}")
            self.warn(complaint)
        if self.estimates and not pilot.is_meta and given.off_whole_bins():
            self.warn("it is told that taps are whole, and these paths are not; set whole_bins: false")
        return given

    @property
    def _noise_estimator(self) -> NoiseEstimator | None:
        return noise_estimator_for(self.scenario, self.transmitter)


def broken_frames(result: Result) -> Tensor:
    """`[frames]`: whether the paths or the symbols hold NaN or infinity, or the variance NaN."""
    paths, sums = result.paths, []
    if paths is not None:
        sums.append((paths.power + paths.delay + paths.doppler).sum(1))
    if result.symbols is None:
        return ~torch.stack([*sums, result.llr.sum(1)]).isfinite().all(0)
    sums.append(torch.view_as_real(result.symbols.resolve_conj()).sum((1, 2)))
    unusable = result.variance.isnan().reshape(len(sums[0]), -1).any(1)  # an infinite variance erases its symbol
    return ~torch.stack(sums).isfinite().all(0) | unusable


def refuse_broken(name: str, count: float) -> None:
    """Stop on `count` broken frames: their bits would pass for a result."""
    if count:
        raise InputError(f"{name} gave NaN or infinite values in {int(count)} frame(s); check its divisions and roots")
