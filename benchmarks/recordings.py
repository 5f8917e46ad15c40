"""The tables on recordings. The impairments are those of the tests, and GNU Radio's."""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

import otfs_torch as otfs
from benchmarks.points import kept
from benchmarks.speed import peak_gb
from benchmarks.tables import Table, table
from otfs_torch.benchmark.evaluation.radio_run import RadioRun
from otfs_torch.benchmark.planning.options import Experiment
from otfs_torch.captures.radio.reception import Reception
from otfs_torch.inputs.sigmf_file import open_recording
from tests import impairments as air
from tests.reference import noise

_FRAMES, _CHIP_RATE, _PERIOD = 128, 0.96e6, 1204  # of siso, the last in chips
_MOST_RECORDINGS, _ENOUGH_BER = 8, 2e-3
_TO_THE_FRAME = 120  # chips from a preamble's start
_OFFSETS = {"ppm": 40, "offset_hz": 80e3}
_ECHOES = {0: 0.5, 2: 0.8j, 5: -0.3317}  # by the delay in samples. The strongest is not the first


class Loop(NamedTuple):
    """A transmission of `unfolded_ep` on `siso`. `power` is that of its frames."""

    meta: str
    samples: np.ndarray
    rate: float
    power: float


class Channel(NamedTuple):
    """`[paths]`, and twice `[frames, paths]`."""

    delays_s: np.ndarray
    dopplers_hz: np.ndarray
    gains: np.ndarray

    @classmethod
    def fixed(cls, delays_s: list[float], gains: list[complex]) -> "Channel":
        return cls(np.array(delays_s), np.zeros((_FRAMES, len(gains))), np.tile(gains, (_FRAMES, 1)))


@contextmanager
def _transmitted(qam: int = 4, seed: int = 0) -> Iterator[Loop]:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        meta = f"{folder}/tx.sigmf-meta"
        otfs.evaluate("unfolded_ep", "siso", qam=qam, frames=_FRAMES, seed=seed, transmit=meta)
        samples, rate, _ = air.read_loop(meta)
        yield Loop(meta, samples, rate, float(np.mean(np.abs(samples) ** 2)) * _PERIOD / (_PERIOD - 12))


def _record(
    loop: Loop, echoed: np.ndarray, frames: float, snr_db: float, rate: float | None = None, seed: int = 0
) -> np.ndarray:
    """12-bit samples with all offsets, from inside the loop's last frame on."""
    rate = rate or loop.rate
    count = int(frames * _PERIOD * rate / _CHIP_RATE)
    samples = air.record(echoed, loop.rate, count, -777.3, new_rate=rate, **_OFFSETS)
    noisy = air.add_noise(samples, loop.power, snr_db, rate / _CHIP_RATE, np.random.default_rng([seed, 1]))
    return air.twelve_bits(noisy + 0.2 * loop.power**0.5)


def _saved(loop: Loop, samples: np.ndarray, rate: float | None = None) -> str:
    return air.save(Path(loop.meta).with_name("rx"), samples, rate or loop.rate, "ci16_le")


@torch.no_grad()
def _simulated_ber(channel: Channel, qam: int, snr_db: float, seed: int) -> float:
    link, errors = otfs.load_method("unfolded_ep", "siso", qam=qam), []
    own = link.scenario
    gains = channel.gains * np.exp(
        2j * np.pi * channel.dopplers_hz * (_TO_THE_FRAME - air.CHANNEL_START / 2) / _CHIP_RATE
    )
    delays = torch.tensor(channel.delays_s * 1e6 * own.bins_per_us).float().expand(_FRAMES, -1)
    dopplers, weights = torch.tensor(channel.dopplers_hz * own.bins_per_hz).float(), torch.tensor(gains).cfloat()
    for start in range(0, _FRAMES, 32):
        paths = otfs.Paths(own.grid, *(x[start : start + 32] for x in (delays, dopplers, weights.unsqueeze(2))))
        frames = link.simulate(32, snr_db, seed, start, paths)
        errors.append(float(otfs.ber(link(frames.observation).bits, frames.bits)))
    return float(np.mean(errors))


def _compared(loop: Loop, channel: Channel, qam: int, snr_db: float, seed: int, **capture: object) -> list[float]:
    """The frames found and their BER, and the simulated BER at this SNR and at 1 dB less."""
    (row,) = otfs.evaluate(sent=loop.meta, **capture).rows
    return [row["frames"], row["ber"], *(_simulated_ber(channel, qam, snr_db - less, seed) for less in (0, 1))]


def _through_ours(faded: bool, qam: int, snr_db: float, seed: int) -> list[float]:
    channel = Channel(*air.eva(_FRAMES, np.random.default_rng(seed))) if faded else Channel.fixed([0], [1])
    with _transmitted(qam, seed) as loop:
        echoed = air.through_paths(loop.samples, loop.rate, *channel)
        samples = _record(loop, echoed, _FRAMES + 0.6, snr_db, seed=seed)
        return _compared(loop, channel, qam, snr_db, seed, capture=_saved(loop, samples))


def _through_gnuradio(echoed: bool, qam: int, snr_db: float, seed: int) -> list[float]:
    echoes = _ECHOES if echoed else {0: 1}
    with _transmitted(qam, seed) as loop:
        heard, data = (str(Path(loop.meta).with_name(name)) for name in ("rx.cf32", "tx.sigmf-data"))
        taps = [complex(echoes.get(delay, 0)) for delay in range(max(echoes) + 1)]
        settings = {
            **{"sent": data, "heard": heard, "skip": len(loop.samples) - 777, "count": len(loop.samples) + 1400},
            **{"taps": [[tap.real, tap.imag] for tap in taps], "epsilon": 1 - 1e-6 * _OFFSETS["ppm"]},
            "frequency_offset": -_OFFSETS["offset_hz"] / loop.rate,
            "noise_voltage": (loop.power * loop.rate / _CHIP_RATE * 10 ** (-snr_db / 10)) ** 0.5,
        }
        script = str(Path(__file__).with_name("gnuradio_channel.py"))
        subprocess.run([os.environ.get("GNURADIO_PYTHON", "python3"), script, json.dumps(settings)], check=True)
        channel = Channel.fixed([delay / loop.rate for delay in echoes], list(echoes.values()))
        return _compared(loop, channel, qam, snr_db, seed, capture=heard, sample_rate=loop.rate)


def _losses(measure: Callable[..., list[float]], echoes: str, points: tuple[tuple[bool, int, float], ...]) -> Table:
    """A point gets further recordings while its errors are few, since then one faded frame makes most of them."""
    lines = [["", "Frames found", "BER, simulated", "BER, recorded", "Loss (dB)"]]
    for echoed, qam, snr_db in points:
        each: list[list[float]] = []
        while len(each) < _MOST_RECORDINGS and sum(own[2] for own in each) < _ENOUGH_BER:
            settings = echoed, qam, snr_db, len(each)
            each.append(kept("radio", [echoes, *settings], partial(measure, *settings)))
        found, recorded, same, worse = np.mean(each, 0)
        name = f"{echoes if echoed else 'No echo'}, {qam}-QAM, {snr_db} dB"
        counted = f"{found * len(each):,.0f} of {_FRAMES * len(each):,}"
        loss_db = math.log(recorded / same) / math.log(worse / same)
        lines.append([name, counted, f"{same:.2e}", f"{recorded:.2e}", f"{loss_db:+.2f}"])
    return lines


_NO_ECHO = (False, 4, 8), (False, 16, 16), (False, 256, 25)


@table
def radio_losses() -> Table:
    return _losses(_through_ours, "EVA", (*_NO_ECHO, (True, 4, 8), (True, 16, 16), (True, 16, 25), (True, 64, 25)))


@table
def gnuradio_losses() -> Table:
    return _losses(_through_gnuradio, "Three paths", (*_NO_ECHO, (True, 4, 8), (True, 16, 16), (True, 64, 25)))


@contextmanager
def _reception(sent: str, capture: str) -> Iterator[Reception]:
    with open_recording(capture) as file:
        yield RadioRun(Experiment(capture=capture, sent=sent, device="cpu"), file).reception


def _found(loop: Loop, samples: np.ndarray) -> int:
    with _reception(loop.meta, _saved(loop, samples)) as reception:
        return len(reception.whole)


def _finding() -> Table:
    rng, whole, lines = np.random.default_rng(0), 8 * _FRAMES, [["", "Whole frames", "Found"]]
    with _transmitted() as loop:
        faded = air.through_paths(loop.samples, loop.rate, *air.eva(_FRAMES, rng))
        for name, echoed, snr_db in (("No echo", loop.samples, 5), ("No echo", loop.samples, 0), ("EVA", faded, 5)):
            lines.append(
                [f"{name}, {snr_db} dB", f"{whole:,}", f"{_found(loop, _record(loop, echoed, whole + 0.6, snr_db)):,}"]
            )

        samples, period = _record(loop, faded, whole + 0.6, 10), 2 * _PERIOD
        lengths = np.geomspace(8, 8000, 20).astype(int)
        starts = (np.arange(1, 21) * 48 * period + rng.integers(period, size=20)).tolist()
        gaps = [np.arange(start, start + length) for start, length in zip(starts, lengths, strict=True)]
        left = whole - len(np.unique((np.concatenate(gaps) * (1 + 1e-6 * _OFFSETS["ppm"]) - 777.3) // period))
        found = _found(loop, np.delete(samples, np.concatenate(gaps), 0))
        lines.append(["EVA, 10 dB, with 20 gaps of 8 to 8,000 samples", f"{left:,}", f"{found:,}"])

        count = int(10 * loop.rate)
        for name, level in (("noise", 0), ("a steady tone", 30)):
            try:
                found = _found(loop, air.twelve_bits(noise(rng, count) + level * np.exp(0.3j * np.arange(count))))
            except otfs.InputError as error:
                found = f"0: “{str(error).partition(': ')[2].partition(';')[0]}”"
            lines.append([f"Ten seconds of {name}", "0", str(found)])
    return lines


@table
def radio_finding() -> Table:
    return kept("radio", "finding", _finding)


@table
def radio_speed() -> Table:
    """Run it on an idle machine."""
    lines, rate = [["Finding, aligning and cutting at 2 MS/s", "seconds", "peak GB"]], 2e6
    with _transmitted() as loop:
        for seconds in (1, 10):
            capture = _saved(loop, _record(loop, loop.samples, seconds * _CHIP_RATE / _PERIOD, 15, rate), rate)
            peak = peak_gb([sys.executable, "-m", "benchmarks.recordings", loop.meta, capture])
            lines.append([f"{seconds} s of samples", f"{_seconds_to_cut(loop.meta, capture):.2f}", f"{peak:.2f}"])
    return lines


def _seconds_to_cut(sent: str, capture: str) -> float:
    began = time.perf_counter()
    with _reception(sent, capture) as reception:
        for _ in reception.frames():
            pass
    return time.perf_counter() - began


if __name__ == "__main__":
    _seconds_to_cut(*sys.argv[1:])
