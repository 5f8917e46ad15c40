"""From an observation to a `Result`: the two kinds of receiver, and the decoder's feedback to either."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths, join_frames
from otfs_torch.estimators.lmmse_ce import Oracle
from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.link.batches import Result
from otfs_torch.link.checks import check_sender, checked_detection, checked_estimate, checked_llr
from otfs_torch.link.pairing import detector_name
from otfs_torch.phy.coding import TransportCode
from otfs_torch.phy.transmitter import Transmitter
from otfs_torch.receivers.compensation import Compensator, HardwareStep
from otfs_torch.receivers.detectors.core.interface import Detection, Detector
from otfs_torch.receivers.layers import Layer, LayeredDetector, LayeredEstimator, shows_layers
from otfs_torch.receivers.observation import Observation
from otfs_torch.receivers.receiver import FirstStage
from otfs_torch.receivers.turbo import Ended, Loop, decode_in_the_loop
from otfs_torch.runtime.plugins import blaming, is_ours


@dataclass(frozen=True)
class ReceivingHalf:
    """The receiving half of a link, with the parts that `Link` describes. Any `paths` are a reference's true ones."""

    name: str
    transmitter: Transmitter
    estimator: FirstStage | None
    oracle: Oracle | None
    detection: Detector
    code: TransportCode | None
    compensator: Compensator | None = None

    def estimate(self, observation: Observation) -> Paths:
        """The channel alone."""
        raise NotImplementedError

    def once(self, observation: Observation, paths: Paths | None, last: Result | None = None) -> Result:
        """One pass. In a turbo round, `last` is the result of the one before."""
        raise NotImplementedError

    def layers(self, observation: Observation, paths: Paths | None) -> list[Layer]:
        """The start, and the state after each layer."""
        raise InputError(f"{self.name} has no layers to show; unfolded_ep, unfolded, joint, ep and oamp_net have")

    def receive(self, observation: Observation, paths: Paths | None, turbo: int) -> Result:
        """With `turbo` rounds of feedback from the decoder."""
        observation, step = self.cleaned(observation)
        if turbo and self.code and (loop := self.loop(observation, paths)):
            return self._joined(list(decode_in_the_loop(loop, self.code, observation.transmitter, turbo)), observation)
        result = self.once(observation, paths)
        if observation.hardware and (self.oracle or (self.estimator and not self.estimator.calls_hardware)):
            observation = observation.hardware.observation()
            result = self.once(observation, paths)
        found: dict[str, Any] = {"hardware_keys": step.keys, "cleaned": step.last.mean} if step else {}
        return replace(self._feed_back(observation, paths, result, turbo) if turbo else result, **found)

    def loop(self, observation: Observation, paths: Paths | None) -> Loop | None:
        """One that can have the decoder as a step. Without it, each round of feedback receives the frames anew."""
        return None

    def _joined(self, parts: list[Ended], observation: Observation) -> Result:
        order = torch.cat([part.frames for part in parts]).argsort()
        rows = ((*part.detection, part.prior, part.payload) for part in parts)
        symbols, variance, prior, payload = (torch.cat(column)[order] for column in zip(*rows, strict=True))
        paths = join_frames([part.paths for part in parts]).of(order)
        return Result(paths, Detection(symbols, variance), observation.transmitter, self.code, prior, _payload=payload)

    def cleaned(self, observation: Observation) -> tuple[Observation, HardwareStep | None]:
        """After the compensator's first call, and its step. The observation carries that if it is for every round."""
        if self.compensator is None:
            return observation, None
        observation = HardwareStep.start(self.compensator, observation)
        step, observation.hardware = (
            observation.hardware,
            observation.hardware if self.compensator.every_round else None,
        )
        return observation, step

    def _feed_back(self, observation: Observation, paths: Paths | None, last: Result, rounds: int) -> Result:
        """A frame whose checks hold is received once more, with its bits known, and then left out."""
        assert self.code is not None
        feedback = self.code.feedback(last.llr)
        observation = observation.with_prior(feedback.extrinsic)
        result = self.once(observation, paths, last)
        if rounds == 1 or last.llr.is_meta or not self.detection.uses_prior or feedback.settled.all():
            return result
        (left,) = (~feedback.settled).nonzero(as_tuple=True)
        further = self._feed_back(observation.of(left), paths and paths.of(left), result.of(left), rounds - 1)
        return result.with_frames(left, further)

    def _first_stage(self, observation: Observation) -> object:
        if self.estimator is None:
            raise InputError("it is a reference and needs the true channel; pass paths=frames.paths")
        check_sender(self.transmitter, observation.transmitter)
        with blaming(type(self.estimator)):
            return self.estimator(observation)


class TwoStages(ReceivingHalf):
    """An estimator, or the true channel, and then a detector."""

    def estimate(self, observation: Observation) -> Paths:
        with inside(self.name):
            return checked_estimate(self._first_stage(observation), observation)

    def once(self, observation: Observation, paths: Paths | None, last: Result | None = None) -> Result:
        ignores_prior = self.estimator is not None and is_ours(type(self.estimator)) and not self.estimator.uses_prior
        paths = last.paths if last and ignores_prior else self._channel(observation, paths)
        return Result(paths, self._detect(observation, paths), observation.transmitter, self.code, observation.prior)

    def layers(self, observation: Observation, paths: Paths | None) -> list[Layer]:
        if isinstance(self.estimator, LayeredEstimator) and shows_layers(self.estimator):
            check_sender(self.transmitter, observation.transmitter)
            estimates = self.estimator.each_estimate(observation)
            return [Layer(own, self._detect(observation, own).symbols, learned) for own, learned in estimates]
        if isinstance(self.detection, LayeredDetector) and shows_layers(self.detection):
            paths = self._channel(observation, paths)
            found = [
                Layer(paths, x.symbols, learned) for x, learned in self.detection.each_detection(observation, paths)
            ]
            return [Layer(paths, torch.zeros_like(found[0].symbols), {}), *found]
        return super().layers(observation, paths)

    def loop(self, observation: Observation, paths: Paths | None) -> Loop | None:
        if self.oracle or not all(is_ours(type(part)) for part in (self.estimator or self.detection, self.detection)):
            return None
        if self.estimator is not None and self.estimator.uses_prior:
            check_sender(self.transmitter, observation.transmitter)
            return self.estimator.loop(observation, self.detection)
        return (
            self.detection.loop(observation, self._channel(observation, paths))
            if self.detection.calls_hardware
            else None
        )

    def _channel(self, observation: Observation, true: Paths | None) -> Paths:
        if true is None:
            return self.estimate(observation)
        return self.oracle.estimate(observation, true) if self.oracle else true

    def _detect(self, observation: Observation, paths: Paths) -> Detection:
        with inside(detector_name(self.detection)):
            with blaming(type(self.detection)):
                found = self.detection(observation, paths)
            return checked_detection(found, observation)


class Whole(ReceivingHalf):
    """A `Receiver`."""

    def estimate(self, observation: Observation) -> Paths:
        if (paths := self._received(observation)[1]) is None:
            raise InputError(
                f"{self.name} returns no paths, so it has no NMSE; return (llr, paths), or use --loss bits"
            )
        return paths

    def once(self, observation: Observation, paths: Paths | None, last: Result | None = None) -> Result:
        llr, paths = self._received(observation)
        return Result(paths, llr, observation.transmitter, self.code)

    def _received(self, observation: Observation) -> tuple[Tensor, Paths | None]:
        own = type(self.estimator).__name__
        with inside(self.name if own in self.name else f"{self.name} ({own})"):
            found = self._first_stage(observation)
            llr, paths = found if isinstance(found, tuple) and len(found) == 2 else (found, None)
            return checked_llr(llr, observation), None if paths is None else checked_estimate(paths, observation)
