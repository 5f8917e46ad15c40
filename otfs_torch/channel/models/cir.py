"""`kind: cir`: channel impulse responses in Sionna's layout."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np

from otfs_torch.channel.models import common
from otfs_torch.channel.models.cir_file import read_responses
from otfs_torch.channel.models.jakes_fit import ends_early, fit_fading
from otfs_torch.channel.models.traces import TracedChannel, Traces
from otfs_torch.inputs.errors import InputError
from otfs_torch.phy.draws import Draws

_FITTED_STEPS = 128  # over a frame, or more if its Dopplers need them
_ROUNDING = 1e-12  # of the power, in single precision
_ONE_TONE = 1e-4  # of the file's power may be left by one Doppler a path


@dataclass(frozen=True)
class CirChannel(TracedChannel):
    """Each pair of a receiver and a transmitter is a channel. The antennas' weights are the file's, on any array.

    A traced path turns at one Doppler, which its time steps show. A fading one, as Sionna's stochastic models give,
    becomes several Dopplers with the Jakes spectrum of the scenario's speed. The time steps of one frame count. If the
    file's end sooner, fading paths go on as a draw from that spectrum, given what the file holds.
    """

    kind: ClassVar[str] = "cir"
    has_angles: ClassVar[bool] = False

    @property
    def antennas(self) -> int:
        return self._as_read().columns["series"].shape[1]

    @staticmethod
    def read(path: Path, tx_antennas: int = 1) -> Traces:
        return read_responses(path, tx_antennas)

    def for_frame(self, traces: Traces, site: common.Site) -> Traces:
        """Keep a frame's time steps, thinned out where they are many, and take each path's power from those."""
        series, rate = traces.columns["series"], traces.columns["rate"]
        steps = min(series.shape[2], max(2, math.ceil(site.frame_s * rate[0]) + 1))
        stride = max(1, steps // max(_FITTED_STEPS, math.ceil(8 * site.max_doppler_hz * site.frame_s)))
        kept = series[..., :steps:stride]
        if kept.shape == series.shape:
            return traces
        share = np.mean(np.abs(kept) ** 2, (1, 2), dtype=float) / np.mean(np.abs(series) ** 2, (1, 2), dtype=float)
        columns = traces.columns | {"series": kept, "rate": rate / stride, "power": traces.columns["power"] * share}
        return Traces(columns, traces.notes).keep(share > 0)

    def with_dopplers(self, traces: Traces, site: common.Site) -> Traces:
        columns = dict(traces.columns)
        series, rate = columns.pop("series"), columns.pop("rate")[0]
        scale = np.sqrt(columns["power"] / np.mean(np.abs(series) ** 2, (1, 2), dtype=float))[:, None]
        steps = series.shape[2]
        if steps == 1:
            note = "one time step cannot show a Doppler, so each path's is drawn from speed_kmh"
            return Traces(columns | {"weights": series[..., 0] * scale}, (*traces.notes, note))
        if rate < 2 * site.max_doppler_hz:
            raise InputError(
                f"time steps at {rate:g} Hz cannot show a Doppler beyond ±{rate / 2:g} Hz, and speed_kmh gives "
                f"{site.max_doppler_hz:.0f} Hz; trace at a higher sampling_frequency, or set the true speed_kmh"
            )
        if rate / steps > 1e8:
            raise InputError(
                f"{steps} time steps at {rate:g} Hz are too short to show a Doppler; trace them further apart"
            )
        times = np.arange(steps) / rate
        doppler = (
            np.angle(np.sum(series[..., 1:] * series[..., :-1].conj(), (1, 2), dtype=complex)) * rate / (2 * np.pi)
        )
        turns = np.exp(2j * np.pi * np.outer(doppler, times))
        weights = np.einsum("pat,pt->pa", series, turns.conj()) * scale / steps
        left = np.mean(np.abs(series * scale[..., None] - weights[..., None] * turns[:, None]) ** 2, (1, 2)).sum()
        # Over a short time even a fading path is nearly one tone, so the test grows stricter.
        fading = (2 * np.pi * site.max_doppler_hz * times[-1]) ** 2 / 48
        if left < len(traces.first) * np.clip(fading / 100, _ROUNDING, _ONE_TONE) or (not fading and left < _ONE_TONE):
            return Traces(columns | {"weights": weights, "doppler_hz": doppler}, traces.notes)

        dopplers, weights = fit_fading(series * scale[..., None], times, site)
        notes = traces.notes
        if ends_early(times, site):
            # A channel that the file caught in a fade was scaled up too far. The whole frame sets its scale.
            over_frame = np.exp(2j * np.pi * np.outer(np.linspace(0, site.frame_s, _FITTED_STEPS), dopplers))
            powers = np.mean(np.abs(over_frame @ weights.reshape(len(series), len(dopplers), -1)) ** 2, (1, 2))
            channel = np.unique(columns["channel"], return_inverse=True)[1]
            factor = (np.bincount(channel, columns["power"]) / np.bincount(channel, powers))[channel]
            weights = weights * np.sqrt(factor).repeat(len(dopplers))[:, None]
            notes += (
                f"the time steps cover {1e3 * steps / rate:.3g} ms of a frame's {1e3 * site.frame_s:.3g} ms, so fading "
                "paths are continued at random, with the Jakes spectrum that fits them best, up to that of speed_kmh",
            )
        columns = {name: column.repeat(len(dopplers)) for name, column in columns.items()}
        return Traces(columns | {"weights": weights, "doppler_hz": np.tile(dopplers, len(series))}, notes)

    def draw(self, draws: Draws, site: common.Site) -> common.Rays:
        column, present, doppler = self.pick(draws, site)
        weights = column("weights").unflatten(2, (site.tx_antennas, -1))[:, :, draws.tx_antenna]
        return common.Rays(column("delay_us"), doppler, weights * present.unsqueeze(2), None, present)
