"""What a column of the results is called on a chart."""

import re
from collections.abc import Iterable
from typing import Any

from otfs_torch.benchmark.measures.rows import ADAPTED
from otfs_torch.inputs.files import file_name
from otfs_torch.inputs.values import NAMED_CONSTELLATIONS
from otfs_torch.phy.bpsk import Bpsk
from otfs_torch.phy.qam import QAM

_NAMES = {
    "snr_db": "SNR per antenna",
    "ebn0_db": "Eb/N0 per antenna",
    "data_snr_db": "Data SNR, Es/N0",
    "pilot_snr_db": "Pilot SNR",
    "pdr_db": "Pilot-to-data energy ratio",
    "cp_us": "Cyclic prefix",
    "carrier_ghz": "Carrier frequency",
    "subcarrier_khz": "Subcarrier spacing",
    "doppler_bins": "Doppler bins",
    "amplifier_backoff_db": "Input back-off",
    "phase_noise_hz": "Phase noise linewidth",
    "doa": "Angles",
    "tx_antennas": "Transmit antennas",
    "scenario": "",
}
_SHORT = {"snr_db": "SNR", "ebn0_db": "Eb/N0", "pdr_db": "PDR", "data_snr_db": "data SNR", "pilot_snr_db": "pilot SNR"}
_UNITS = {"db": "dB", "kmh": "km/h", "ns": "ns", "us": "µs", "hz": "Hz", "khz": "kHz", "ghz": "GHz", "deg": "°"}
_UNITS |= {"m": "m", "mps": "m/s"}


def unit_of(key: str) -> str:
    """The unit that a key's name ends in, if any."""
    return _UNITS.get(key.rpartition("_")[2], "") if "_" in key else ""


def axis_label(key: str) -> str:
    """Its name, with its unit in brackets.

    >>> axis_label("channel.delay_spread_ns"), axis_label("antennas")
    ('Delay spread (ns)', 'Antennas')
    """
    name = _NAMES.get(key, _plain_name(key).capitalize())
    return f"{name} ({unit_of(key)})" if unit_of(key) else name


def in_words(key: str, value: Any) -> str:
    """A value that a chart holds fixed, for its title."""
    if key == "scenario":
        return str(value)
    if value == ADAPTED:
        return "link adaptation" * (key == "qam")
    if key == "qam":
        if isinstance(value, str):
            return re.sub(r"\d+", r"\g<0>-", value).upper()
        return "BPSK" if value == 2 else f"{value}-QAM" if value in (4, 16, 64, 256) else f"{value} points"
    if key == "code_rate":
        return f"code rate {value:.3g}" if value else "uncoded"
    return f"{_SHORT.get(key, _plain_name(key))} {as_tick(value)} {unit_of(key)}".rstrip()


def modulation_in_words(order: Any, names: Iterable[str | None]) -> str:
    """What curves with these constellations share: one of them, or only the number of points."""
    shared = {name or QAM.name for name in names}
    if order == ADAPTED or shared <= {QAM.name, Bpsk.name}:
        return in_words("qam", order)
    return in_words("qam", *shared) if len(shared) == 1 and shared <= {*NAMED_CONSTELLATIONS} else f"{order} points"


def as_tick(value: Any) -> str:
    """A cell as text."""
    return f"{value:g}" if isinstance(value, int | float) else "none" if value is None else str(value)


def slug(key: str, value: Any = "") -> str:
    """A key and its value as part of a file's name."""
    name = "" if key == "scenario" and value else file_name(key.removesuffix("_db").replace(".", "_"))
    if value == ADAPTED:
        return ADAPTED
    if isinstance(value, int | float):
        return f"{name}{value:.{4 if key == 'code_rate' else 10}g}".replace(".", "p")
    return "-".join(filter(None, [name, value != "" and file_name(as_tick(value))]))


def _plain_name(key: str) -> str:
    name = re.sub(r"^(channel|hardware)\.|\.\d+(?=\.)", "", key).replace(".", " ")
    return (name.rpartition("_")[0] if unit_of(key) else name).replace("_", " ")
