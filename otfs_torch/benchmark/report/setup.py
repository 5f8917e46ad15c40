"""A run's set-up in words that could go into a paper."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

from otfs_torch.benchmark.measures.rows import Row, is_adapted
from otfs_torch.benchmark.report.axes import axis_label, modulation_in_words
from otfs_torch.channel.models import KINDS
from otfs_torch.channel.models.common import listed
from otfs_torch.channel.scenario import Scenario
from otfs_torch.channel.scenario_file import stored_scenario
from otfs_torch.link.link import Link
from otfs_torch.link.radar import KNOWLEDGE, Radar
from otfs_torch.phy.frames import FRAMES

_TRUE_CHANNEL = "the true channel"
_DEFINITIONS = (
    "The SNR is the mean power of the sent samples, pilot included and prefixes left out, over the noise power σ² at "
    "one antenna; the channel, or a target of 0 dB, has a mean power of 1. The data SNR is Es/σ², and the pilot SNR "
    "the pilot's whole energy over σ². The pilot-to-data ratio (PDR) is the pilot's energy over the data's in a frame. "
    "The NMSE is ‖Ĥ − H‖²/‖H‖² over the whole channel matrix, with each summed over the frames."
)


def told_of(link: Link) -> str:
    """What a method knows beyond what every receiver does."""
    if isinstance(link, Radar):
        told = [KNOWLEDGE[link.knows]]
    elif source := link.estimator or link.oracle:
        told = [source.side_information(link.scenario)]
    else:
        told = [_TRUE_CHANNEL, link.detection.told]
    return _listed(filter(None, [*told, None if link.compensator is None else link.compensator.told]))


def describe(scenarios: Sequence[tuple[dict[str, Any], Sequence[Row]]], keys: Sequence[str] = ()) -> list[str]:
    """A paragraph for each named scenario, from its stored content and rows. `keys` are those that were set."""
    by_name: dict[str, list[tuple[dict[str, Any], Sequence[Row]]]] = defaultdict(list)
    for content, rows in scenarios:
        by_name[content["name"]].append((content, rows))
    paragraphs = []
    for name, variants in by_name.items():
        content, rows = variants[0][0], [row for _, own in variants for row in own]
        scenario, swept = stored_scenario(content), [axis_label(key) or key for key in keys] * (len(variants) > 1)
        varied = f"That is the first of {len(variants)} variants, which differ in: {_listed(swept)}." * bool(swept)
        parts = _link(scenario, rows), _channel(scenario, content["channel"]), varied, _knowledge(scenario, rows)
        paragraphs.append(f"Scenario {name}. " + " ".join(filter(None, parts)))
    return [*paragraphs[:-1], f"{paragraphs[-1]} {_DEFINITIONS}"] if paragraphs else []


def _link(scenario: Scenario, rows: Sequence[Row]) -> str:
    grid = scenario.grid
    frames = _listed((f"{FRAMES[row['frame']].in_words} ({row['frame']})" for row in rows), "or")
    orders = _listed((modulation_in_words(row["qam"], [row.get("constellation")]) for row in rows), "or")
    rates = _listed((f"{row['code_rate']:.3g}" for row in rows if row["code_rate"]), "or")
    free = any(row.get("mcs_table") == "all" for row in rows)
    table = "among all QAM orders and rates" if free else "of 3GPP TS 38.214 Table 5.1.3.1-2"
    adapted = f" The scheme is the one {table} with the most throughput on other frames."
    adapted *= any(map(is_adapted, rows))
    pulses = (
        f" Pulses are matched root-raised cosines, with roll-offs of {grid.rolloff:g} in delay and "
        f"{grid.doppler_rolloff:g} in Doppler."
    )
    return (
        f"A frame has M = {grid.delay_bins} delay bins and N = {grid.doppler_bins} Doppler bins at a spacing of "
        f"{scenario.subcarrier_khz:g} kHz, with {frames}, of {grid.prefix:.3g} samples. It carries "
        f"{orders}{f', coded by 5G LDPC at rate {rates},' if rates else ' without coding'} on the waveform "
        f"{_listed((row['waveform'] for row in rows), 'or')}, to {scenario.antennas} receive "
        f"antenna{'s' * (scenario.antennas > 1)}.{_senders(scenario)}{adapted}{pulses * grid.pulsed}"
    )


def _senders(scenario: Scenario) -> str:
    if scenario.grid.streams == 1:
        return ""
    powers = f", at relative powers of {listed(scenario.user_power_db)} dB" if scenario.user_power_db else ""
    return (
        f" {scenario.users} user(s) with {scenario.tx_antennas} antenna(s) each send {scenario.grid.streams} "
        "independent "
        f"streams without precoding{powers}. Together they arrive with a mean power of 1."
    )


def _channel(scenario: Scenario, stored: dict[str, Any]) -> str:
    model = scenario.channel
    if not model.can_be_drawn:
        words = "that of a file" if stored["kind"] in KINDS else f"the model {stored['kind']}"
    else:
        words = model.in_words()
    moving = f", at {scenario.speed_kmh:.4g} km/h and {scenario.carrier_ghz:g} GHz" * (not model.in_bins)
    if model.moves_by_itself:
        site = scenario.site
        moving = (
            f", at {scenario.carrier_ghz:g} GHz. A bin is {site.metres_per_bin:.4g} m by {site.mps_per_bin:.4g} m/s"
        )
    shifts = {True: "Delays and Dopplers are integers", "delay": "Delays are integers, and Dopplers fractional"}
    phases = [f"antenna phase errors of {scenario.antenna_phase_error_deg:g}°"] * bool(scenario.antenna_phase_error_deg)
    hardware = _listed([*scenario.hardware_faults(), *phases])
    return (
        f"The channel is drawn anew for each frame: {words}{moving}. "
        f"{shifts.get(scenario.whole_bins, 'Delays and Dopplers are fractional')}."
        + f" The radios add {hardware}."
        * bool(hardware)
    )


def _knowledge(scenario: Scenario, rows: Sequence[Row]) -> str:
    grid, known = scenario.grid, scenario.doa == "known"
    facts = {
        f"the search window (delays of {grid.min_delay:.3g} to {grid.max_delay:.3g} bins, Dopplers within "
        f"±{grid.max_doppler:.3g})": True,
        "its pilot": True,
        "the noise level": known,
        "the paths' angles": known
        and scenario.antennas > 1
        and scenario.channel.has_angles
        and not rows[0].get("knows"),
        "which shifts are integers": grid.whole_delays,
    }
    by_knowledge: dict[str, list[str]] = defaultdict(list)
    for row in rows:
        by_knowledge[_told(row)].append(row["method"])
    more = "".join(
        f" {_listed(methods)} {'is' if len(set(methods)) == 1 else 'are'} also given {told}."
        for told, methods in by_knowledge.items()
        if told
    )
    if more and (plain := by_knowledge.get("")):
        more += f" Nothing more is given to {_listed(plain)}."
    return f"Every receiver is told {_listed(fact for fact, told in facts.items() if told)}.{more}"


def _told(row: Row) -> str:
    """Rows of the first releases do not say. Of those, only a reference has no NMSE."""
    if row.get("told") is not None:
        return str(row["told"])
    return _TRUE_CHANNEL if row["nmse_db"] is None else ""


def _listed(items: Iterable[str], joiner: str = "and") -> str:
    *first, last = list(dict.fromkeys(items)) or [""]
    return f"{', '.join(first)} {joiner} {last}" if first else last
