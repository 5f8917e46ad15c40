"""The flagship for coded links: the loop of `unfolded_ep` with the decoder in it, and a pilot that suits the link."""

import math
from contextlib import suppress
from typing import Any

from otfs_torch.channel.paths import Paths
from otfs_torch.channel.scenario import Scenario
from otfs_torch.estimators.base import Estimator
from otfs_torch.estimators.bayesian.coded import JointLoop, joint_loop
from otfs_torch.estimators.bayesian.safe_start import safe_start
from otfs_torch.estimators.unfolded_ep import UnfoldedEp, superimposed_pdr_db
from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.pilots import scattered
from otfs_torch.phy.waveforms import Waveform
from otfs_torch.phy.waveforms.narrowed import can_be_narrowed
from otfs_torch.receivers.beams import form_beams
from otfs_torch.receivers.detectors import Detector
from otfs_torch.receivers.observation import Observation

_SUPERIMPOSED_UP_TO = 4.0  # bits in a cell, over all streams
_MOST_CELLS = 0.3  # of the frame, for a scattered pilot
_BOOST_DB = 0.5
_LOW_RATE_BOOST_DB = 4.0  # more, toward 0 bits a symbol from `_LOW_RATE`
_LOW_RATE = 2.0


class TurboEp(Estimator):
    """Each round estimates the channel, equalises, and takes a few iterations of the decoder, which keeps its messages.

    It needs a code, and has nothing to train. With few bits in a cell its pilot is `spread`, under the data. With more,
    the data would drown that, and it is `scattered`, at about the data's power a cell.

    Args:
        layers: twice the rounds that it takes before the decoder joins.
    """

    pilot = "spread"
    pdr_db = -12.0
    detector = dense_detector = "ep"
    default_turbo = 6
    weakest_pilot = UnfoldedEp.weakest_pilot
    alternative = "ofdm_ici"
    uses_prior = handles_streams = True

    def __init__(self, layers: int = 8) -> None:
        super().__init__()
        self.layers = values.whole(1, 1000)(layers)

    def pilot_for(
        self, scenario: Scenario, waveform: Waveform, qam: int, code_rate: float | None, asked: Any
    ) -> tuple[Any, float]:
        grid, bits = scenario.grid, math.log2(qam)
        share = _scattered_share(grid, waveform)
        is_crowded = bits * grid.streams > _SUPERIMPOSED_UP_TO or bits > 2
        pilot = asked if asked is not None else "scattered" if is_crowded and share < _MOST_CELLS else "spread"
        if isinstance(pilot, str) and values.name(pilot) == "scattered" and share < 1:
            boost_db = _BOOST_DB + _LOW_RATE_BOOST_DB * max(1 - bits * (code_rate or 1) / _LOW_RATE, 0)
            return pilot, round(2 * (10 * math.log10(share / (1 - share)) + boost_db)) / 2
        pdr_db = self.pdr_db + max(bits - 2, 0) - round(math.log2(min(max(scenario.antennas / grid.streams, 1), 4)))
        return pilot, superimposed_pdr_db(pdr_db, grid)

    def forward(self, observation: Observation) -> Paths:
        """Without the decoder, as `:turbo=0` and another detector have it."""
        return safe_start(observation, use_constellation=True)

    def loop(self, observation: Observation, detector: Detector) -> JointLoop | None:
        if not detector.calls_hardware:
            return None
        narrow, *wide = form_beams(observation)
        return joint_loop(observation, narrow, wide[0] if wide else None, self.layers)


def _scattered_share(grid: Grid, waveform: Waveform) -> float:
    """Of the cells that the pilot `scattered` would take. It is 1 where that does not fit."""
    if can_be_narrowed(waveform) or not waveform.spread_axes:
        with suppress(InputError):
            guard = scattered(grid).guard
            return 1.0 if guard is None else float(guard.float().mean())
    return 1.0
