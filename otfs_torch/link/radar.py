"""A link whose receiver is a sensor."""

import copy
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.link.batches import Frames
from otfs_torch.link.checkpoints.training_range import TrainingRange
from otfs_torch.link.link import Link
from otfs_torch.phy.precision import exact
from otfs_torch.phy.zak import inverse_zak
from otfs_torch.receivers.observation import Observation
from otfs_torch.receivers.receiver import OwnDetector
from otfs_torch.runtime.plugins import blaming
from otfs_torch.sensing.nomp import Nomp
from otfs_torch.sensing.sensor import Sensor
from otfs_torch.sensing.targets import Targets, checked_targets

USUAL_PFA = 1e-2
KNOWLEDGE = {
    "frame": "the whole frame that was sent",
    "pilot": "the pilot of the frame that was sent",
    "decoded": "the frame as the sender's own receiver decides it",
}
parse_pfa = values.number(1e-12, 0.5)


class Radar(Link):
    """A `Sensor`, as its `estimator`, on the frames of another link. `load_method` builds one for a sensor's name.

    Attributes:
        sender: that link, where its receiver is to decide the frames. Else `None`.
        knows: what the sensor is given of each frame: "frame", "pilot" or "decoded".
        pfa: the chance that a frame of noise is to give any detection.
    """

    def __init__(
        self, name: str, sensor: Sensor, sender: Link, knows: str = "frame", trained_on: TrainingRange | None = None
    ) -> None:
        scenario = sender.scenario
        if scenario.grid.streams > 1:
            raise InputError("a sensor takes one stream; set tx_antennas and users to 1")
        super().__init__(name, scenario, sender.transmitter, sensor, OwnDetector(), sender.code, trained_on)
        with inside("knows"):
            self.knows = values.choice(*KNOWLEDGE)(knows)
        if self.knows == "pilot" and not sender.transmitter.pilot_energy:
            raise InputError("knows=pilot needs a pilot; add :sender=NAME, such as unfolded_ep or ofdm")
        if self.knows == "decoded" and sender.estimator is None:
            raise InputError("knows=decoded needs a receiver; add :sender=NAME, such as unfolded_ep or ofdm_ici")
        self.sender = sender if self.knows == "decoded" else None
        self.compensator, self.pfa, self._turbo = sender.compensator, USUAL_PFA, sender.turbo

    @property
    def estimates(self) -> bool:
        return False

    @property
    def has_layers(self) -> bool:
        return False

    def at_pdr(self, pdr_db: float) -> Self:
        changed = super().at_pdr(pdr_db)
        changed.sender = self.sender and self.sender.at_pdr(pdr_db)
        return changed

    def with_sensor(self, sensor: Sensor) -> Self:
        """The same frames for another sensor."""
        changed = copy.copy(self)
        vars(changed)["_modules"] = self._modules | {"estimator": sensor}
        return changed

    def respond(self, frames: Frames) -> Targets:  # type: ignore[override]
        """The targets in simulated frames, of which the sensor is given what it `knows`."""
        heard = frames.observation.replace(angles=None)
        if self.sender is None:
            pilot = inverse_zak(self.transmitter.pilot).expand_as(frames.sent)
            return self.sense(heard, frames.sent if self.knows == "frame" else pilot)
        self.sender.turbo = self.turbo
        with torch.no_grad():
            decided = self.sender.receive(heard)
            payload = decided.payload
            bits = decided.bits if self.code is None or payload is None else self.code.encode(payload)
        return self.sense(heard, self.transmitter(bits))

    @exact
    def sense(self, observation: Observation, sent: Tensor) -> Targets:
        """The targets in an observation of `sent` `[frames, N, M]`. A compensator has its first call only."""
        observation = self._receiving.cleaned(observation)[0]
        observation = observation.replace(noise_estimator=lambda seen: Nomp().fit(seen, sent, USUAL_PFA)[1])
        assert self.estimator is not None
        with inside(self.name):
            with blaming(type(self.estimator)):
                found = self.estimator(observation, sent, self.pfa)
            return replace(checked_targets(found, observation.frames), scenario=self.scenario)

    def receive(self, observation: Observation, paths: Paths | None = None) -> Targets:  # type: ignore[override]
        raise InputError(f"{self.name} is a sensor; call its respond(frames), or sense(observation, sent)")

    forward = sense  # type: ignore[assignment]

    def broken_assumptions(self, snr_db: float | None = None) -> list[str]:
        most = getattr(self.estimator, "most", None)
        if most is not None and most < self.scenario.channel.size and not self.scenario.channel.dense:
            return [f"it reports at most {most} of up to {self.scenario.channel.size} targets; raise :most"]
        return []

    def wasted_options(self) -> list[str]:
        return self.broken_assumptions()
