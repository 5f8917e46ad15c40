"""`:compensate=textbook`, `known` and `blind`: each stage's remedy, from the last stage back to the first."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from otfs_torch.impairments.chain import Hardware
from otfs_torch.impairments.remedy import Evidence, Remedy
from otfs_torch.impairments.stage import Clock
from otfs_torch.phy.maths import TINY, Message, fixed_phases, pooled, power
from otfs_torch.phy.zak import inverse_zak
from otfs_torch.receivers.compensation import Belief, Compensator, signal_level
from otfs_torch.receivers.observation import Observation


class Remedies(Compensator):
    """The belief goes forward through the stages, and what was heard goes back through them.

    A stage's remedy rests on its own output, which shows only once the later stages are undone. So a chain of several
    is swept once without the belief, and then twice with it.
    """

    def __init__(self, hardware: Hardware, rate_hz: float, blind: bool, every_round: bool) -> None:
        super().__init__()
        self.hardware, self.rate_hz, self.blind, self.every_round = hardware, rate_hz, blind, every_round
        self.doubles_the_window = blind and any(stage.hides_the_window for _, stage in hardware)
        self.is_idle, self.needs_patience = not hardware, bool(hardware)
        if hardware:
            self.told = "the kinds of the hardware's stages" if blind else "the hardware's stages and their keys"

    @property
    def shown_as(self) -> str:
        return "textbook" if not self.every_round else "blind" if self.blind else "known"

    def forward(self, observation: Observation, belief: Belief | None) -> tuple[Tensor, Tensor]:
        return self.with_keys(observation, belief)[0]

    def with_keys(self, observation: Observation, belief: Belief | None) -> tuple[Any, dict[str, Tensor]]:
        stages, unit = list(self.hardware), observation.unit
        first = _evidence(observation, belief, self.blind)
        sweeps = [first]
        if len(stages) > 1:
            sweeps = [first] * 2 if belief is None else [_evidence(observation, None, self.blind), first, first]
        heard = [first.heard] * (len(stages) + 1)
        for evidence in sweeps:
            remedies = self._forward(evidence, heard[1:], Clock(observation.grid, self.rate_hz))
            for index in reversed(range(len(stages))):
                heard[index] = remedies[index].undo(heard[index + 1])
        keys = {
            f"{end}.{stage.kind}.{key}": value.detach()
            for (end, stage), remedy in zip(stages, remedies, strict=True)
            for key, value in remedy.keys.items()
        }
        return (heard[0].mean * unit.sqrt(), (heard[0].variance + first.noise) * unit), keys

    def _forward(self, evidence: Evidence, outputs: list[Message], clock: Clock) -> list[Remedy]:
        remedies = []
        for (end, stage), heard in zip(self.hardware, outputs, strict=True):
            if end == "receiver":
                stays = evidence.through and torch.positive
                unit = torch.ones_like(evidence.gain)
                evidence = evidence._replace(
                    soft=evidence.belief, through=stays, back=stays, gain=unit, at_sender=False
                )
            remedies.append(remedy := stage.remedy(evidence._replace(heard=heard), clock))
            evidence = evidence._replace(belief=remedy.belief, soft=remedy.soft)
        return remedies


def _evidence(observation: Observation, belief: Belief | None, blind: bool) -> Evidence:
    """At the sender's first stage, and in units of the mean signal power."""
    sender, grid, unit = observation.transmitter, observation.grid, observation.unit
    heard, noise = observation.samples * unit.rsqrt(), observation.noise_var[:, None, None, None] / unit
    pilot = inverse_zak(sender.pilot).view(1, -1, *grid.shape)
    probe = sender.waveform.to_samples(fixed_phases(1, *pilot.shape[1:]).to(pilot, non_blocking=True))
    level, through, back = (signal_level(observation) / unit - noise).clamp_min(TINY), None, None
    if belief is None:
        prior = Message(torch.zeros_like(heard), _first_variance(observation, pilot, heard, level) + noise)
        soft = Message(
            pilot.expand(len(heard), -1, -1, -1), torch.full_like(noise, 1 - sender.pilot_energy / grid.size)
        )
    else:
        prior = Message(belief.mean * unit.rsqrt(), belief.variance / unit + noise)
        soft = Message(
            *(x.reshape(len(heard), grid.streams, *x.shape[-2:]) for x in (belief.sent, belief.sent_variance))
        )
        through, back = (lambda sent: belief.through(sent) * unit.rsqrt()), belief.back
    known = Message(heard, torch.zeros_like(noise))
    return Evidence(known, prior, soft, through, back, level, level, noise, pilot, probe, blind, at_sender=True)


def _first_variance(observation: Observation, pilot: Tensor, heard: Tensor, level: Tensor) -> Tensor:
    """The signal's power in each sample. A strong slot, and a pilot's peaks, must not pass for impulses."""
    grid = observation.grid
    by_slot = torch.maximum(level, power(heard.detach()).median(3, keepdim=True).values / math.log(2))
    early, late = math.ceil(max(1 - grid.min_delay, 0)), math.ceil(grid.max_delay + 1)
    late = min(late, grid.blocks[1])
    peaks = pad(grid.as_blocks(power(pilot.detach()).mean(1)), (late, early), "circular")
    peaks = grid.as_slots(max_pool1d(peaks, early + late + 1, 1))
    return by_slot * (1 + (peaks - 4 * pooled(power(pilot.detach()).mean(1)).clamp_min(0.1)).clamp_min(0))
