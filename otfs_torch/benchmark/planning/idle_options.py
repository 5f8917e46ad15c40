"""Options that a sweep takes, but that do nothing beside its other options."""

import warnings
from collections.abc import Mapping, Sequence

from otfs_torch.benchmark.planning.options import Experiment, flag
from otfs_torch.benchmark.planning.plan import Plan
from otfs_torch.channel.scenario import Scenario
from otfs_torch.link.radar import Radar


def warn_of_idle_options(plan: Plan, asked: Experiment) -> None:
    """A warning for each. `asked` is the experiment before its defaults were filled in."""
    methods = [entrant.method for entrant in plan.entrants]
    fixed_pdr = all(p.link.transmitter.pdr_db is None or "pdr_db" in p.entrant.method.common for p in plan.points)
    reasons = {
        "tolerance": ("with a fixed number of frames", plan.experiment.frames),
        "max_frames": ("with a fixed number of frames", plan.experiment.frames),
        "target_bler": ("without --code-rate", not asked.code_rate),
        "interleaver": ("without a code", not (asked.code_rate or asked.adapt)),
        "adapt_rank": ("with one transmit antenna", all(own.tx_antennas == 1 for _, own in plan.variants)),
        "target_ber": ("with --adapt, which ranks by throughput", asked.adapt),
        "pdr": ("where each method has its own PDR, or no pilot", fixed_pdr),
        "pilot_snr": ("where each method has its own PDR, or no pilot", fixed_pdr),
        "detector": (
            "where each method has its own",
            all("detector" in p.entrant.method.common or p.link.detection.told or p.link.is_whole for p in plan.points),
        ),
        "turbo": ("where each method has its own", all("turbo" in method.common for method in methods)),
    }
    if all(isinstance(point.link, Radar) and point.link.sender is None for point in plan.points):
        reasons |= dict.fromkeys(("detector", "turbo"), ("on a sensor without :knows=decoded", True))
    defaults = Experiment()
    for key, (reason, is_idle) in reasons.items():
        if is_idle and getattr(asked, key) != getattr(defaults, key):
            warnings.warn(f"{flag(key)} has no effect {reason}; leave it out", stacklevel=1)
    warn_of_idle_keys(asked.set or {}, [scenario for _, scenario in plan.variants])


def warn_of_idle_keys(changes: Mapping[str, object], scenarios: Sequence[Scenario]) -> None:
    """A warning for each key of `--set` that none of the scenarios reads."""
    idle = [_idle_keys(scenario) for scenario in scenarios]
    for key in changes:
        if all(key in own for own in idle):
            warnings.warn(f"--set {key} has no effect {idle[0][key]}; leave it out", stacklevel=1)


def _idle_keys(scenario: Scenario) -> dict[str, str]:
    channel, knows_angles = scenario.channel, scenario.doa == "known"
    no_angles = scenario.antennas == 1 or not channel.has_angles
    reasons = {
        "amplifier_smoothness": ("without amplifier_backoff_db", scenario.amplifier_backoff_db is None),
        "angle_error_deg": ("unless an array is told the angles", no_angles or not knows_angles),
        "max_beams": (
            "on one antenna, or where each path's angle is known",
            scenario.antennas == 1 or (knows_angles and not (channel.dense or no_angles or scenario.grid.streams > 1)),
        ),
        "speed_kmh": ("on targets, or a channel that is given in bins", channel.window_bins or channel.moves_by_itself),
        "carrier_ghz": (
            "on a channel that is given in bins, or at rest",
            channel.window_bins or not (scenario.speed_kmh or channel.moves_by_itself),
        ),
        "user_power_db": ("with one user", scenario.users == 1),
    }
    return {key: reason for key, (reason, is_idle) in reasons.items() if is_idle}
