"""Assumptions of a method that its settings already break, before any frame is received."""

import math

from otfs_torch.channel.scenario import Scenario
from otfs_torch.estimators.base import Estimator
from otfs_torch.estimators.joint import Joint
from otfs_torch.link.pairing import PATH_BY_PATH
from otfs_torch.phy.transmitter import Transmitter

_WEAKEST_GUARDED_PILOT = 8  # in symbol energies
_JOINT_FLOORS_UP_TO = {2: 1, 4: 1, 16: 2, 64: 8, 256: math.inf}  # antennas, by QAM order
_JOINT_FLOORS_ABOVE_DB = 15  # SNR, with the array's gain


class AssumptionWarning(UserWarning):
    """A result is poor because an assumption fails. The message names it, and what to use instead."""


def broken_assumptions(
    scenario: Scenario, transmitter: Transmitter, estimator: Estimator | None, detector: str, snr_db: float | None
) -> list[str]:
    """One sentence for each. Without `snr_db`, those that depend on it are left out."""
    found = []
    if scenario.shares_beams and estimator and estimator.one_path_a_beam:
        found.append("it assumes one path a beam, and here paths share a beam; use unfolded_ep, sbl or joint")
    elif scenario.shares_beams and detector in PATH_BY_PATH:
        found.append(f"its detector {detector} assumes one path a beam, and here paths share a beam; use :detector=ep")
    if estimator and transmitter.pilot_energy:
        found += _weak_pilot(transmitter, estimator)
    if isinstance(estimator, Joint) and snr_db is not None and _joint_floors(scenario, transmitter.qam.order, snr_db):
        found.append("it assumes an array that averages the data out of its pilot, and floors here; use unfolded_ep")
    return found


def _joint_floors(scenario: Scenario, qam: int, snr_db: float) -> bool:
    high = snr_db + 10 * math.log10(scenario.antennas) > _JOINT_FLOORS_ABOVE_DB
    return high and scenario.shares_beams and scenario.antennas <= _JOINT_FLOORS_UP_TO[qam]


def _weak_pilot(transmitter: Transmitter, estimator: Estimator) -> list[str]:
    grid = transmitter.grid
    needed = _WEAKEST_GUARDED_PILOT if transmitter.guarded else estimator.weakest_pilot
    if transmitter.pilot_energy >= needed * transmitter.symbol_energy:
        return []
    pdr_db = math.ceil(10 * math.log10(needed / transmitter.data_bins))
    return [
        f"its pilot is too weak for a grid of {grid.delay_bins} × {grid.doppler_bins} bins, so frames get lost; "
        f"use :pdr_db={pdr_db} or more, or a larger grid"
    ]
