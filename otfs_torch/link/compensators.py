"""`:compensate` and `:assume`: from their values to a link's compensator."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from otfs_torch.channel.scenario import Scenario
from otfs_torch.impairments.chain import STAGES, Hardware
from otfs_torch.impairments.oscillator import PhaseNoise
from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.link.pairing import name_or_class
from otfs_torch.receivers.compensation import Compensator
from otfs_torch.receivers.learned_step import LearnedStep
from otfs_torch.receivers.remedies import Remedies
from otfs_torch.runtime.plugins import construct, import_class

COMPENSATORS: dict[str, type[Compensator]] = {"learned": LearnedStep}
BY_THE_STAGES = ("none", "textbook", "known", "blind")


def build_compensator(spec: Any, options: Mapping[str, Any], seed: int = 0) -> Compensator | str:
    """One that needs no scenario, untrained. Of the others it gives the name."""
    name = spec if isinstance(spec, Compensator) else name_or_class(spec, values.choice(*BY_THE_STAGES, *COMPENSATORS))
    if isinstance(name, Compensator) or name in BY_THE_STAGES:
        if options:
            raise InputError(f"{getattr(name, 'shown_as', name)} takes no options here; leave out {', '.join(options)}")
        return name
    with inside(name):
        return construct(COMPENSATORS.get(name) or import_class(name, Compensator), options, seed)[0]


def compensator_for(scenario: Scenario, chosen: Compensator | str, assumed: Any) -> Compensator | None:
    """From what `build_compensator` gave, and the option `assume`."""
    if assumed and chosen not in ("textbook", "blind"):
        raise InputError("assume names the kinds for :compensate=blind or textbook; add one of those")
    if isinstance(chosen, Compensator) or chosen == "none":
        return chosen if isinstance(chosen, Compensator) else None
    with inside("assume"):
        hardware = Hardware.assumed(assumed) if assumed else _with_phase_noise(scenario)
    blind = chosen == "blind" or bool(assumed)
    with inside("compensate"):
        for _, stage in hardware:
            if type(stage) not in STAGES.values():
                raise InputError(
                    f"{chosen} has no remedy for the user's stage {stage.kind}; name the nearest kinds, as in "
                    ":compensate=blind:assume=impulses+adc, or use learned or a Compensator of your own"
                )
            if not blind:
                stage.require_keys()
    return Remedies(hardware, scenario.clock.rate_hz, blind, every_round=chosen != "textbook")


def _with_phase_noise(scenario: Scenario) -> Hardware:
    stages = scenario.stages
    if not scenario.phase_noise_hz:
        return stages
    return replace(stages, receiver=(PhaseNoise(scenario.phase_noise_hz), *stages.receiver))
