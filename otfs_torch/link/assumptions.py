"""Assumptions of a method that its settings already break, before any frame is received."""

import math

from otfs_torch.channel.scenario import Scenario
from otfs_torch.link.pairing import detector_name
from otfs_torch.phy.transmitter import Transmitter
from otfs_torch.receivers.detectors import Detector
from otfs_torch.receivers.receiver import FirstStage

_WEAKEST_GUARDED_PILOT = 8  # in symbol energies
_WEAKEST_FOR_A_TAP = 0.75  # likewise, under the data: for each tap of the window, on one antenna


class AssumptionWarning(UserWarning):
    """A result is poor because an assumption fails. The message names it, and what to use instead."""


def broken_assumptions(
    scenario: Scenario, transmitter: Transmitter, estimator: FirstStage | None, detector: Detector, snr_db: float | None
) -> list[str]:
    """One sentence for each. Without `snr_db`, those that depend on it are left out."""
    found = []
    if scenario.shares_beams and estimator and estimator.one_path_a_beam:
        found.append("it assumes one path a beam, and here paths share a beam; use unfolded_ep, sbl or joint")
    elif scenario.shares_beams and detector.one_path_a_beam:
        name = detector_name(detector)
        found.append(f"its detector {name} assumes one path a beam, and here paths share a beam; use :detector=ep")
    if scenario.grid.streams > scenario.antennas and not detector.told:
        found.append(
            f"{scenario.grid.streams} streams are more than {scenario.antennas} antenna(s) can separate linearly; "
            "use more antennas or fewer streams, or a low code rate"
        )
    if estimator and transmitter.pilot_energy:
        found += _weak_pilot(transmitter, estimator, scenario.antennas)
    if estimator and snr_db is not None and (floor := estimator.floor_warning(scenario, transmitter.qam.order, snr_db)):
        found.append(floor)
    return found


def _weak_pilot(transmitter: Transmitter, estimator: FirstStage, antennas: int) -> list[str]:
    grid = transmitter.grid
    for_window = _WEAKEST_FOR_A_TAP * len(grid.delay_taps) * len(grid.doppler_taps) * grid.streams / antennas
    needed = _WEAKEST_GUARDED_PILOT if transmitter.guarded else max(estimator.weakest_pilot, for_window)
    if transmitter.pilot_energy >= needed * transmitter.symbol_energy:
        return []
    pdr_db = math.ceil(10 * math.log10(needed * grid.streams / transmitter.data_bins))
    return [
        f"its pilot is too weak for a grid of {grid.delay_bins} × {grid.doppler_bins} bins, so frames get lost; "
        f"use :pdr_db={pdr_db} or more, or a larger grid"
    ]
