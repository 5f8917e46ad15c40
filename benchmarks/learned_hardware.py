"""The tables on `:compensate=learned`, which is trained here for each radio."""

from typing import Any

from benchmarks.learning import savings, trained
from benchmarks.radios import CASES
from benchmarks.tables import Table, table

_LEARNED = "unfolded_ep:compensate=learned"
_DESCRIBED = {
    "impulses on 1% of the samples, at +15 dB": ("13:1.5:16", 384),
    "Rapp at 2 dB of back-off": ("21:1.5:24", 192),
    "the measured amplifier": ("27.5:1.5:30.5", 96),
}
_BURSTS = {"base": "siso", "hardware": {"receiver": [{"kind": "custom_impairment.py:Example"}]}}
_CLASSICAL = (
    "blind:assume=impulses+receiver.rapp",
    "blind:assume=impulses",
    "blind:assume=impulses+adc",
    "textbook:assume=impulses+receiver.rapp",
    "textbook:assume=impulses",
)


def step_for(name: str, scenario: dict[str, Any], qam: int) -> dict[str, str]:
    """The `ckpt` of a step that was trained for this hardware and QAM order."""
    return {"learned": trained(name, _LEARNED, scenario, data={"qam": qam})}


@table
def learned_steps() -> Table:
    lines = [["Hardware", "QAM", "`known` needs (dB)", "Saved by `learned` (dB)", "ms a frame", "Those of `known`"]]
    for name, (snrs_db, frames) in _DESCRIBED.items():
        case = CASES[name]
        options = {"qam": case.qam, "ckpt": step_for(name, case.scenario, case.qam)}
        known, own = savings(["unfolded_ep:compensate=known"], case.scenario, snrs_db, frames, 1e-3, **options)
        lines.append([name, str(case.qam), known.needed, own.saved, own.ms_per_frame, known.ms_per_frame])
    return lines


@table
def learned_bursts() -> Table:
    methods, prefix = [f"unfolded_ep:compensate={how}" for how in _CLASSICAL], "unfolded_ep:compensate="
    found = savings(methods, _BURSTS, "10:2:16", 96, 1e-2, ckpt=step_for("bursts", _BURSTS, 4))
    header = ["`:compensate=`", "SNR for a BER of 1e-2 (dB)", "Saved over the first (dB)", "ms a frame"]
    return [header, *([x.method.replace(prefix, ""), x.needed, x.saved, x.ms_per_frame] for x in found)]
