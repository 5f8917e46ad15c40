"""What a model saw in training, and whether a use lies far outside that."""

import math
from dataclasses import dataclass

from otfs_torch.channel.scenario import Scenario
from otfs_torch.inputs import values
from otfs_torch.inputs.settings import Settings, setting
from otfs_torch.phy.transmitter import Transmitter

_FAR_DB = 10
_FAR_FACTOR = 4

_span = values.span(values.number())


@dataclass(frozen=True)
class TrainingRange(Settings):
    """What a model saw in training, each as (low, high). The array's SNR is SNR + 10·log10(antennas)."""

    array_snr_db: tuple[float, float] = setting((-1e3, 1e3), _span)
    pdr_db: tuple[float, float] | None = setting(None, _span)
    qam: tuple[float, float] = setting((4, 256), _span)
    frame_bins: tuple[float, float] = setting((1, 1e9), _span)
    antennas: tuple[float, float] = setting((1, 1e9), _span)

    def complaint(self, scenario: Scenario, transmitter: Transmitter, snr_db: float | None) -> str | None:
        """What lies far outside the range, if anything does."""
        gain_db = 10 * math.log10(scenario.antennas)
        in_decibels = [
            ("an SNR", snr_db, tuple(end - gain_db for end in self.array_snr_db), _FAR_DB),
            ("a PDR", transmitter.pdr_db, self.pdr_db, _FAR_DB / 2),
        ]
        for what, value, ends, margin in in_decibels:
            if value is not None and ends and not ends[0] - margin <= value <= ends[1] + margin:
                return f"{what} of {value:.3g} dB, against {ends[0]:.0f} to {ends[1]:.0f} dB"
        counts = [
            ("QAM points", transmitter.qam.order, self.qam),
            ("bins a frame", scenario.grid.size, self.frame_bins),
            ("antennas", scenario.antennas, self.antennas),
        ]
        for what, count, (low, high) in counts:
            if not low / _FAR_FACTOR < count <= high * _FAR_FACTOR:
                return f"{count} {what}, against {low:g} to {high:g}"
        return None
