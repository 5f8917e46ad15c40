"""Every column of `results.csv`: how it is worked out, printed and drawn.

A new one is a line at the end of `TABLE`. If it is a mean over frames, `terms.score` adds each frame's value under a
name, and the line reads `c.tally.mean(name)`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from otfs_torch.benchmark.measures.counted import Counted
from otfs_torch.link.radar import Radar


class Plot(NamedTuple):
    """A column's charts, whose names begin with `name`.

    Attributes:
        place: where they stand among the others.
        ends, bounds: the columns of its interval, and of what is drawn beside it.
        events: of an error rate, the column that counts its chances. A rate of 0 is drawn as one error in those.
        when_adapted: whether it is drawn under link adaptation, where error rates jump with the scheme.
        only_against: the one axis that it is drawn against, if any.
        own_bounds: whether each method has a bound of its own.
    """

    place: int
    name: str
    label: str
    ends: tuple[str, str] = ("", "")
    bounds: tuple[str, ...] = ()
    logarithmic: bool = False
    events: str = ""
    when_adapted: bool = False
    only_against: str = ""
    own_bounds: bool = False


class Column(NamedTuple):
    """Without `of`, the run fills it in. With a `heading`, the printed table has it in the format `form`."""

    name: str
    kind: type = float
    of: Callable[[Counted], Any] | None = None
    heading: str = ""
    form: str = ""
    plot: Plot | None = None


def _error_rate(place: int, name: str, label: str, ends: tuple[str, str], events: str) -> Plot:
    return Plot(place, name, label, ends, logarithmic=True, events=events)


_NMSE = Plot(1, "nmse", "Channel NMSE (dB)", ("nmse_low_db", "nmse_high_db"), ("nmse_bound_db",), when_adapted=True)
_PAPR = Plot(5, "papr", "PAPR (dB)", ("papr_low_db", "papr_high_db"), only_against="pdr_db")
_THROUGHPUT = Plot(
    2,
    "throughput",
    "Throughput (bits a sample)",
    ("throughput_low", "throughput_high"),
    ("capacity", "outage_bound"),
    when_adapted=True,
)
_EFFICIENCY = Plot(
    2,
    "spectral_efficiency",
    "Spectral efficiency (bit/s/Hz)",
    ("spectral_efficiency_low", "spectral_efficiency_high"),
    when_adapted=True,
)
_BER = _error_rate(0, "ber", "Bit error rate", ("ber_low", "ber_high"), "bits")
_BLER = _error_rate(3, "bler", "Block error rate", ("bler_low", "bler_high"), "frames")
_CODED_BER = _error_rate(4, "coded_ber", "Bit error rate after decoding", ("", "bler_high"), "bits")
_DELAY = Plot(6, "delay_rmse", "Delay RMSE (bins)", bounds=("delay_bound",), logarithmic=True)
_DOPPLER = Plot(7, "doppler_rmse", "Doppler RMSE (bins)", bounds=("doppler_bound",), logarithmic=True)
_GAIN = Plot(8, "nmse_gain", "Paired gain in NMSE (dB)", ("nmse_gain_low_db", "nmse_gain_high_db"))
_RATIO = Plot(9, "ber_ratio", "Paired ratio of bit error rates", ("ber_ratio_low", "ber_ratio_high"), logarithmic=True)
_PD = Plot(0, "pd", "Probability of detection", ("pd_low", "pd_high"))
_FALSE = _error_rate(1, "false_alarms", "False alarms a frame", ("false_alarms_low", "false_alarms_high"), "frames")


def _accuracy(axis: str, unit: str, shown: str) -> tuple[Column, ...]:
    """A sensor's RMSE along one axis, with its interval and its bound."""
    low, high, bound = (f"{axis}_{part}_{unit}" for part in ("rmse_low", "rmse_high", "crb"))
    label = f"{axis.capitalize()} RMSE ({shown})"
    plot = Plot(2, f"{axis}_rmse", label, (low, high), (bound,), logarithmic=True, own_bounds=True)
    return (
        Column(f"{axis}_rmse_{unit}", float, lambda c: c.detections.rmse(axis).value, label, ".3g", plot),
        Column(low, float, lambda c: c.detections.rmse(axis).low),
        Column(high, float, lambda c: c.detections.rmse(axis).high),
        Column(bound, float, lambda c: c.detections.crb(axis), f"{axis} bound", ".3g"),
    )


TABLE = (
    Column("method", str, lambda c: c.link.name),
    Column("scenario", str, lambda c: c.link.scenario.name),
    Column("qam", int, lambda c: c.sender.qam.order),
    Column("snr_db", float, lambda c: c.snr_db),
    Column("pdr_db", float, lambda c: c.sender.pdr_db),
    Column("frames", int, lambda c: c.frames),
    Column("bits", int, lambda c: c.bits),
    Column("bit_errors", int, lambda c: c.bits and int(c.tally.bit_errors)),
    Column("ber", float, lambda c: c.ber.value, plot=_BER),
    Column("ber_low", float, lambda c: c.ber.low),
    Column("ber_high", float, lambda c: c.ber.high),
    Column("nmse_db", float, lambda c: c.nmse_db.value, "NMSE", ".1f", _NMSE),
    Column("nmse_bound_db", float, lambda c: c.nmse_bound_db, "bound", ".1f"),
    Column("papr_db", float, lambda c: c.papr_db.value, "PAPR", ".1f", _PAPR),
    Column("detector", str, lambda c: c.link.detector),
    Column("doa", str, lambda c: c.link.scenario.doa),
    Column("seed", int),
    Column("ebn0_db", float, lambda c: c.level_db(1 / c.link.bits_per_sample, digits=9)),
    Column("code_rate", float, lambda c: c.link.code and c.link.code.rate),
    Column("coded_ber", float, lambda c: c.coded_ber, plot=_CODED_BER),
    Column("bler", float, lambda c: c.bler.value, "BLER", ".2e", _BLER),
    Column("throughput", float, lambda c: c.delivered(c.sender.grid.size).value, "throughput", ".3f", _THROUGHPUT),
    Column("capped", bool),
    Column("pilot", str, lambda c: c.sender.pilot_name),
    Column("nmse_low_db", float, lambda c: c.nmse_db.low),
    Column("nmse_high_db", float, lambda c: c.nmse_db.high),
    Column("papr_low_db", float, lambda c: c.papr_db.low),
    Column("papr_high_db", float, lambda c: c.papr_db.high),
    Column("bler_low", float, lambda c: c.bler.low),
    Column("bler_high", float, lambda c: c.bler.high),
    Column("throughput_low", float, lambda c: c.delivered(c.sender.grid.size).low),
    Column("throughput_high", float, lambda c: c.delivered(c.sender.grid.size).high),
    Column("delay_rmse", float, lambda c: c.rms_over_paths(c.tally.delay_error), plot=_DELAY),
    Column("delay_bound", float, lambda c: c.rms_over_paths(c.least.delay) if c.least.delay else None),
    Column("doppler_rmse", float, lambda c: c.rms_over_paths(c.tally.doppler_error), plot=_DOPPLER),
    Column("doppler_bound", float, lambda c: c.rms_over_paths(c.least.doppler) if c.least.delay else None),
    Column("warning", str, lambda c: ""),
    Column("waveform", str, lambda c: c.sender.waveform.name),
    Column("turbo", int, lambda c: c.link.turbo),
    Column("frame", str, lambda c: c.sender.grid.frame),
    Column("spectral_efficiency", float, lambda c: c.spectral_efficiency.value, plot=_EFFICIENCY),
    Column("data_snr_db", float, lambda c: c.level_db(c.sender.symbol_energy)),
    Column("pilot_snr_db", float, lambda c: c.level_db(c.sender.pilot_energy)),
    Column("pdr_from", str),
    Column("trained", bool, lambda c: c.link.trained),
    Column("worst_user_ber", float, lambda c: c.worst_user_ber),
    Column("gmi", float, lambda c: c.gmi),
    Column("capacity"),
    Column("outage_bound", heading="outage bound", form=".3f"),
    Column("mcs", int),
    Column("group", str),
    Column("train_seed", int),
    Column("options", str),
    Column("nmse_gain_db", heading="NMSE gain", form="+.2f", plot=_GAIN),
    Column("nmse_gain_low_db", heading="gain from", form="+.2f"),
    Column("nmse_gain_high_db", heading="gain to", form="+.2f"),
    Column("ber_ratio", heading="BER ratio", form=".3g", plot=_RATIO),
    Column("ber_ratio_low", heading="ratio from", form=".3g"),
    Column("ber_ratio_high", heading="ratio to", form=".3g"),
    Column("spectral_efficiency_low", float, lambda c: c.spectral_efficiency.low),
    Column("spectral_efficiency_high", float, lambda c: c.spectral_efficiency.high),
    Column("constellation", str, lambda c: c.sender.qam.name),
    Column("compensate", str, lambda c: c.link.compensate),
    Column("evm_db", heading="EVM", form=".1f"),
    Column("aclr_db", heading="ACLR", form=".1f"),
    Column("estimated_keys", str, lambda c: c.estimated_keys),
    Column("mcs_table", str),
    Column("rank", int, heading="rank", form="d"),
    Column("knows", str, lambda c: c.link.knows if isinstance(c.link, Radar) else None),
    Column("pfa", float, lambda c: c.link.pfa if isinstance(c.link, Radar) else None),
    Column("pd", float, lambda c: c.detections.pd.value, "Pd", ".3f", _PD),
    Column("pd_low", float, lambda c: c.detections.pd.low),
    Column("pd_high", float, lambda c: c.detections.pd.high),
    Column("false_alarms", float, lambda c: c.detections.false_alarms.value, "false alarms", ".2g", _FALSE),
    Column("false_alarms_low", float, lambda c: c.detections.false_alarms.low),
    Column("false_alarms_high", float, lambda c: c.detections.false_alarms.high),
    *_accuracy("range", "m", "m"),
    *_accuracy("speed", "mps", "m/s"),
    *_accuracy("angle", "deg", "°"),
)
COLUMNS = tuple(column.name for column in TABLE)
