"""The tables on what each learned part gains over a classical method that is told as much."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import otfs_torch as otfs
from benchmarks.points import kept
from benchmarks.runs import FOLDER
from benchmarks.tables import Table, table
from otfs_torch.benchmark.measures.ranking import gap_between
from otfs_torch.benchmark.measures.rows import grouped
from otfs_torch.inputs.files import file_name

_RANDOM_PATHS = {"kind": "random", "paths": 8, "max_delay_us": 3, "fading": "rayleigh", "separation_beams": 0}


class Saving(NamedTuple):
    """The cells of one method. `saved` is over the first of its comparison, with half the paired 95% interval."""

    method: str
    needed: str
    saved: str
    parameters: str
    ms_per_frame: str


def savings(
    methods: Sequence[str], scenario: Any, snrs_db: str, frames: int, ber: float | None = None, **options: Any
) -> list[Saving]:
    """The SNR that each method needs for this `ber`, or else for a BLER of 10%. Any `ckpt` comes last."""

    def measure() -> Table:
        results = otfs.evaluate(list(methods), scenario, snr=snrs_db, frames=frames, **options)
        counted = zip(results.rows, map(results.store.tallies.get, results.store.rows), strict=True)
        curves = grouped(counted, lambda pair: pair[0]["method"])
        costs, lines = {line["method"]: line for line in results.leaderboard}, []
        for method, curve in curves.items():
            gap, cost = gap_between(curve, curves[methods[0]], ber or 0.1), costs[method]
            saved = "" if method == methods[0] or gap.gap_db is None else f"{-gap.gap_db:.2f}"
            saved += f" ± {gap.margin_db:.2f}" if saved and gap.margin_db is not None else ""
            needed = gap.limit or f"{gap.snr_db:.1f}"
            lines.append([f"`{method}`", needed, saved, f"{cost['parameters']:,}", f"{cost['ms_per_frame']:.1f}"])
        return lines

    settings = [methods, scenario, snrs_db, frames, options, *([ber] if ber else [])]
    return [Saving(*line) for line in kept("savings", settings, measure)]


def trained(name: str, method: str, scenario: dict[str, Any], **options: Any) -> str:
    """The checkpoint of a method, trained once on random paths with the scenario's other keys."""
    out = FOLDER / file_name(f"learned-{name}")
    if not (out / "best.ckpt").exists():
        otfs.train(method, scenario=scenario | {"channel": _RANDOM_PATHS}, out=out, **options)
    return str(out / "best.ckpt")


_HEADER = ["Method", "SNR for a BLER of 10% (dB)", "Saved (dB)", "Parameters", "ms a frame"]


@table
def deeprx_gains() -> Table:
    lines = [["Channel", *_HEADER]]
    for name in ("siso", "tdl_c"):
        found = savings(["ofdm", "deeprx", "ofdm_ici"], name, "9.5:2:15.5", 256, qam=16, code_rate=0.5)
        lines += [[f"`{name}`", *line] for line in found]
    return lines


# Each shipped model, its classical rival under the same pilot, and the scenario, QAM order, SNRs and frames.
_RIVALS = {
    "profile_net": ("cross_mf", "paper", 4, "-8:1:-4", 2000),
    "unfolded": ("iterative", "paper", 16, "-1:1:1", 1000),
    "unfolded_chirp": ("iterative:pilot=chirp_cross:pdr_db=-14.5", "paper", 16, "-2:1:0", 1000),
    "joint": ("unfolded_ep:trained=false:layers=16:pilot=chirp_cross:pdr_db=-10", "cdl_c", 16, "-1.5:1.5:1.5", 64),
    "unfolded_ep": ("unfolded_ep:trained=false:layers=16", "siso", 16, "17:1.5:20", 384),
    "cnn": ("sbl:pilot=spread:pdr_db=-3", "siso", 4, "11:2:17", 192),
    "denoiser": ("sbl", "siso", 4, "10:1.5:13", 256),
    "oamp_net": ("no_pilot", "siso", 16, "16:1.5:20.5", 256),
}


@table
def shipped_gains() -> Table:
    lines = [["Model", "Rival", "On", "Saved (dB)", "Parameters", "ms a frame", "The rival's"]]
    for model, (classical, scenario, qam, snrs_db, frames) in _RIVALS.items():
        rival, own = savings([classical, model], scenario, snrs_db, frames, 1e-2, qam=qam)
        where = f"`{scenario}`, {qam}-QAM"
        lines.append([own.method, rival.method, where, own.saved, own.parameters, own.ms_per_frame, rival.ms_per_frame])
    return lines


_REGIMES = {
    "one stream": ("siso", {}, 16, 20, 384),
    "64-QAM": ("siso", {}, 64, 28, 192),
    "256-QAM": ("siso", {}, 256, 36, 96),
    "`rcp`": ("siso", {"frame": "rcp"}, 16, 20, 192),
    "`zp`": ("siso", {"frame": "zp"}, 16, 20, 192),
    "whole taps": ("taps", {}, 16, 20, 384),
    "2 × 2": ("mimo", {}, 16, 22, 768),
    "4 × 4": ("siso", {"antennas": 4, "tx_antennas": 4}, 4, 15, 48),
}


@table
def hypernetwork_regimes() -> Table:
    plain, lines = "unfolded_ep:trained=false", [["Regime", "QAM", "SNR (dB)", "Frames", "BER over the plain one"]]
    lines[0].append("Gain in NMSE (dB)")
    for name, (base, keys, qam, snr_db, frames) in _REGIMES.items():
        settings = {"scenario": {"base": base} | keys, "qam": qam, "snr": snr_db, "frames": frames, "against": plain}
        row = kept("regime", settings, lambda own=settings: otfs.evaluate([plain, "unfolded_ep"], **own).rows[-1])
        ratio = "{ber_ratio:.2f} ({ber_ratio_low:.2f} to {ber_ratio_high:.2f})".format(**row)
        gain = "{nmse_gain_db:.1f} ({nmse_gain_low_db:.1f} to {nmse_gain_high_db:.1f})".format(**row)
        lines.append([name, str(qam), str(snr_db), str(frames), ratio, gain])
    return lines
