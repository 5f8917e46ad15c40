"""`otfs-check`: whether a GPU gives the CPU's results, and how much faster."""

import importlib.util
import math
import time
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from otfs_torch.benchmark.counting.processes import Alone
from otfs_torch.benchmark.counting.runner import running
from otfs_torch.benchmark.measures.scores import ber, nmse
from otfs_torch.benchmark.measures.tally import Tally
from otfs_torch.benchmark.planning.options import Experiment
from otfs_torch.benchmark.planning.plan import Plan, Point
from otfs_torch.benchmark.report.text import TextTable, plain_text
from otfs_torch.channel.scenario_file import load_scenario
from otfs_torch.cli import shell
from otfs_torch.phy.maths import total_power
from otfs_torch.runtime.machine import choose_accelerator
from otfs_torch.sensing.targets import Targets

_Case = tuple[str, Any, dict[str, Any]]
_IMPAIRED = {
    "base": "siso",
    "name": "impaired",
    "hardware": {
        "sender": [{"kind": "rapp", "backoff_db": 4}, {"kind": "iq_imbalance", "gain_db": 1, "phase_deg": 5}],
        "receiver": [
            {"kind": "phase_noise", "linewidth_hz": 20},
            {"kind": "tone", "hz": 1e5, "power_db": -15},
            {"kind": "impulses", "probability": 0.005, "power_db": 10},
        ],
    },
}
_QUANTISED = {"base": "siso", "name": "quantised", "hardware": {"receiver": [{"kind": "adc", "bits": 5}]}}
# A method, its scenario and other options. Between them they have each family of receivers, and each kind of frame.
_CASES: tuple[_Case, ...] = (
    ("cross_mf", "paper", {}),
    ("unfolded", "paper", {}),
    ("joint", "cdl_c", {}),
    ("sbl", "siso", {}),
    ("cnn", "siso", {}),
    ("ofdm_ici", "siso", {}),
    ("deeprx", "siso", {}),
    ("unfolded_ep", "siso", {}),
    ("unfolded_ep", "zak", {}),
    ("unfolded_ep", "mimo", {}),
    ("unfolded_ep:waveform=afdm", "siso", {}),
    ("unfolded_ep:compensate=known", _IMPAIRED, {}),
    ("no_pilot:compensate=blind", _QUANTISED, {}),
    ("no_pilot:compensate=learned", _IMPAIRED, {}),
    ("no_pilot", "siso", {"qam": "8psk"}),
    ("no_pilot", "siso", {"code_rate": 0.5}),
    ("turbo_ep", "mimo", {"qam": 16, "code_rate": 0.25}),
    ("periodogram", "radar", {"sense": True}),
    ("nomp", "radar", {"sense": True}),
)
_SNR_DB = 12  # after the array's gain
_COMPARED_FRAMES = 8
_LIMITS_DB = {"samples": -70, "symbols": -35, "gradient": -15}
_TIMED_SECONDS = 1.0


class Outcome(NamedTuple):
    """What one device made of the compared frames. Each tensor has a row for each frame, or one in all.

    In place of `symbols`, a whole receiver has its LLRs, and a sensor its targets' delays and Dopplers.
    """

    samples: Tensor
    symbols: Tensor
    gradient: Tensor | None
    ber: float | None


def main(arguments: Sequence[str] | None = None) -> None:
    """Print the comparison. The exit status is 1 if the device disagrees."""
    shell.run(_check, arguments)


def _check(arguments: list[str]) -> None:
    parser = shell.Parser(description="Check that a GPU gives the CPU's results on the same frames, and time both.")
    parser.add_argument("--device", default="cuda", help="cuda (default), or cpu to try the check itself")
    parser.add_argument("--methods", help="A,B: in place of the usual cases")
    parser.add_argument("--scenario", default="siso", help="for those methods (default: siso)")
    parser.add_argument("--memory-gb", default=2.0, help="as in eval.py; a GPU is faster with more (default: 2)")
    flags = parser.parse_args(arguments)
    asked = Experiment.from_mapping({key: value for key, value in vars(flags).items() if value is not None})
    device, coded = choose_accelerator(asked.device), importlib.util.find_spec("sionna") is not None
    cases: Sequence[_Case] = [(method, flags.scenario, {}) for method in asked.methods or ()] or _CASES
    rows = [_row(*case, device, asked.memory_gb) for case in cases if coded or "code_rate" not in case[2]]
    header = ["method", "scenario", *_LIMITS_DB, "BER: CPU", "device", "ms: CPU", "device", "times as fast", "verdict"]
    limits = ", ".join(f"{limit} for the {name}" for name, limit in _LIMITS_DB.items())
    note = f"Differences are in dB, and agree up to {limits}. A time is a whole frame's, on all cores or one GPU."
    title = f"{torch.cuda.get_device_name() if device == 'cuda' else 'The CPU'}, with torch {torch.__version__}"
    print(plain_text(TextTable(header, rows, note, title)))
    if any(row[-1] != "agrees" for row in rows):
        raise SystemExit(1)


def _row(method: str, source: Any, options: dict[str, Any], device: str, memory_gb: float) -> list[str]:
    def point(frames: int) -> Point:
        snr_db = _SNR_DB - 10 * math.log10(load_scenario(source).antennas)
        settings = {"snr": snr_db, "frames": frames, "memory_gb": memory_gb} | options
        return Plan(Experiment.from_mapping({"methods": method, "scenario": source} | settings)).points[0]

    def seconds_a_frame(on: str) -> float:
        frames, seconds = _COMPARED_FRAMES, 0.0
        while seconds < _TIMED_SECONDS:
            frames *= 4
            with running(Alone(on), [point(frames)]) as runner:
                began = time.perf_counter()
                runner.count(0, Tally(), lambda tally: None)
                seconds = time.perf_counter() - began
        return seconds / frames

    with warnings.catch_warnings(action="ignore"):
        own, other = (outcome(point(_COMPARED_FRAMES), on) for on in ("cpu", device))
        slow, fast = map(seconds_a_frame, ("cpu", device))
    apart = {name: _apart_db(getattr(own, name), getattr(other, name)) for name in _LIMITS_DB}
    wrong = [name for name, level in apart.items() if level is not None and not level <= _LIMITS_DB[name]]
    return [
        " ".join([method, *(f"{key}={value}" for key, value in options.items() if key != "sense")]),
        load_scenario(source).name,
        *("" if level is None else f"{level:.0f}" for level in apart.values()),
        *("" if side.ber is None else f"{side.ber:.2e}" for side in (own, other)),
        *(f"{1e3 * seconds:.3g}" for seconds in (slow, fast)),
        f"{slow / fast:.1f}",
        f"DIFFERS in the {' and '.join(wrong)}" if wrong else "agrees",
    ]


def outcome(point: Point, device: str) -> Outcome:
    """Simulate on `device` from the CPU's random draws, and receive. The gradient is the NMSE's, if it has one."""
    link = point.link.to(device)
    link.draws_on_cpu = True
    frames = link.simulate(_COMPARED_FRAMES, point.snr_db)
    result = link.respond(frames)
    if isinstance(result, Targets):
        places = torch.complex(result.delay, result.doppler).where(result.present, 0)
        return Outcome(frames.observation.samples, places, None, None)
    symbols = result.llr + 0j if result.symbols is None else result.symbols
    gradient, loss = None, nmse(result.paths, frames.paths) if link.estimates else total_power(symbols).mean()
    if loss.requires_grad:
        parts = torch.autograd.grad(loss, [x for x in link.parameters() if x.requires_grad], allow_unused=True)
        gradient = torch.cat([part.flatten() for part in parts if part is not None])[None] + 0j
    decided, sent = (result.bits, frames.bits) if frames.payload is None else (result.payload, frames.payload)
    assert decided is not None
    return Outcome(frames.observation.samples, symbols, gradient, float(ber(decided, sent)))


def _apart_db(own: Tensor | None, other: Tensor | None) -> float | None:
    """The median over the rows, since rounding can send a frame that is barely received another way."""
    if own is None or other is None:
        return None
    own, other = (x.detach().cpu().flatten(1) for x in (own, other))
    return float(10 * (total_power(other - own) / total_power(own) + 1e-20).median().log10())


if __name__ == "__main__":
    main()
