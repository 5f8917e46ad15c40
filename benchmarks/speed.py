"""`make bench`: whole evaluations, against drawing one frame's noise.

Everything is timed in turn, round after round, and the medians are kept. Run it on an idle machine.
"""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import torch

import otfs_torch as otfs
from benchmarks.calls import calls_table, compiled_table
from benchmarks.release import release_table
from benchmarks.timing import Job, calling, evaluation, medians
from benchmarks.yardsticks import SionnaOfdm, numpy_frame, sionna_decoder
from otfs_torch.benchmark.report.text import TextTable, plain_text
from otfs_torch.cli import shell
from otfs_torch.phy.frames import FRAMES

_LARGE = {"delay_bins": 320, "doppler_bins": 32}
_TEN_TIMES: dict[str, dict[str, Any]] = {
    "the paper's": {},
    "10 × the grid": _LARGE,
    "10 × the antennas": {"antennas": 320},
    "10 × the paths": {"channel": {"kind": "random", "paths": 40, "separation_beams": 0.5}},
}
_TEN_TIMES_SISO: dict[str, dict[str, Any]] = {
    "`siso`": {"base": "siso"},
    # The same bandwidth in ten times as long a frame, and so a tenth of the speed.
    "10 × the grid, with the same window in bins": {"base": "siso", **_LARGE, "subcarrier_khz": 3, "speed_kmh": 52.4},
    "10 × the grid, with a window that grows with it": {"base": "siso", **_LARGE},
    "10 × the antennas": {"base": "siso", "antennas": 10},
    "the frame `zp`": {"base": "siso", "frame": "zp"},
    "the frame `rcp`": {"base": "siso", "frame": "rcp"},
    "that, with 10 × the grid and a window that grows": {"base": "siso", "frame": "rcp", **_LARGE},
}
_CODED_POINTS = {"1/3": (1 / 3, 9.0), "1/2": (0.5, 12.5), "3/4": (0.75, 16.5), "0.9": (0.9, 19.5)}
# The others get fewer frames.
_AS_THEY_ARE = ({}, {"antennas": 320}, {"base": "siso"}, *({"base": "siso", "frame": name} for name in FRAMES))


def speed_table() -> TextTable:
    """Each method's frame, and those of two other simulators."""
    generator, rng, tdl = torch.Generator().manual_seed(0), np.random.default_rng(0), otfs.load_scenario("tdl_c")
    noise = "`torch.randn`, 32 × 1024 complex"

    draw = partial(torch.randn, 8, 32, 1024, dtype=torch.cfloat, generator=generator)

    def sionna(in_time: bool) -> Job:
        return calling(partial(SionnaOfdm(tdl, in_time), 8), 8, 8)  # its fastest batch

    seconds = medians(
        {
            noise: calling(draw, 128, 8),
            "`cross_mf`": partial(evaluation, "cross_mf", 16384),
            "`unfolded`": partial(evaluation, "unfolded", 4096),
            "`unfolded_chirp`": partial(evaluation, "unfolded_chirp", 2048),
            "the paper in plain NumPy": calling(partial(numpy_frame, rng), 50),
            "`no_pilot` with `ep`, on `siso`": partial(evaluation, "no_pilot", 2048, "siso"),
            "`unfolded_ep` on `siso`": partial(evaluation, "unfolded_ep", 1024, "siso"),
            "`unfolded_ep` on `cdl_c`": partial(evaluation, "unfolded_ep", 192, "cdl_c"),
            "`joint` on `cdl_c`": partial(evaluation, "joint", 128, "cdl_c"),
            "`ofdm` on `tdl_c`": partial(evaluation, "ofdm", 4096, "tdl_c"),
            "the same link in Sionna": sionna(in_time=True),
            "that, without the leakage between subcarriers": sionna(in_time=False),
        }
    )
    rows = [[name, f"{1e3 * each:.3g}", f"{each / seconds[noise]:.3g}"] for name, each in seconds.items()]
    return TextTable(["One frame of", "ms", "times the noise draw"], rows, "")


def _relative_costs(frames: dict[str, int], scenarios: dict[str, dict[str, Any]]) -> TextTable:
    seconds = medians(
        {
            (method, name): partial(evaluation, method, count // (1 if scenario in _AS_THEY_ARE else 8), scenario)
            for method, count in frames.items()
            for name, scenario in scenarios.items()
        }
    )
    first = next(iter(scenarios))
    rows = [[name, *(f"{seconds[m, name] / seconds[m, first]:.1f}" for m in frames)] for name in scenarios]
    return TextTable(["Cost of a frame at", *(f"`{method}`" for method in frames)], rows, "")


def scaling_table() -> TextTable:
    """The path-wise methods at ten times each size."""
    return _relative_costs({"cross_mf": 16384, "unfolded": 4096}, _TEN_TIMES)


def ep_scaling_table() -> TextTable:
    """Expectation propagation at ten times each size, and on other frames."""
    return _relative_costs({"no_pilot": 1024, "unfolded_ep": 512}, _TEN_TIMES_SISO)


def link_cost_table() -> TextTable:
    """A code, the decoder in the loop, and several streams."""
    coded = {"qam": 16, "code_rate": 0.5, "snr": 13}  # about nine frames in ten decode
    jobs = {
        "`siso`": partial(evaluation, "unfolded_ep", 1024, "siso"),
        "`siso` at 16-QAM, rate 1/2 and 13 dB": partial(evaluation, "unfolded_ep", 512, "siso", **coded),
        "the same with `turbo_ep`": partial(evaluation, "turbo_ep", 512, "siso", **coded),
        "`mimo`": partial(evaluation, "unfolded_ep", 256, "mimo"),
        "4 × 4": partial(evaluation, "unfolded_ep", 32, {"base": "siso", "antennas": 4, "tx_antennas": 4}, snr=15),
    }
    seconds = medians(jobs)
    rows = [[name, f"{1e3 * each:,.1f}", f"{each / seconds['`siso`']:.1f}"] for name, each in seconds.items()]
    return TextTable(["A frame of `unfolded_ep` on", "ms", "times the first"], rows, "")


def retry_cost_table() -> TextTable:
    """`unfolded_ep` under distortion that no receiver is told of."""
    faults: dict[str, dict[str, Any]] = {
        "none": {},
        "an amplifier at 3 dB of back-off": {"amplifier_backoff_db": 3},
        "an amplifier at 0 dB": {"amplifier_backoff_db": 0},
        "phase noise of 200 Hz": {"phase_noise_hz": 200},
        "phase noise of 1 kHz": {"phase_noise_hz": 1000},
    }
    jobs = {
        (name, qam): partial(evaluation, "unfolded_ep", 256, {"base": "siso"} | keys, qam=qam)
        for name, keys in faults.items()
        for qam in (4, 16)
    }
    seconds = medians(jobs)
    rows = [[name, *(f"{seconds[name, qam] / seconds['none', qam]:.1f}" for qam in (4, 16))] for name in faults]
    return TextTable(["Cost of a frame with", "4-QAM, 15 dB", "16-QAM, 25 dB"], rows, "")


@torch.no_grad()
def decoder_table() -> TextTable:
    """Our LDPC decoder beside Sionna's, in batches of the size that suits each."""
    rows, threads = [], torch.get_num_threads()
    torch.set_num_threads(1)
    for name, (rate, snr_db) in _CODED_POINTS.items():
        link = otfs.load_method("no_pilot", "siso", qam=16, code_rate=rate)
        frames = link.simulate(256, snr_db)
        llr, lost, seconds = link(frames.observation, frames.paths).llr, [], []
        for decode, size in ((link.code.decode, 64), (sionna_decoder(link.code), 16)):
            decode(llr[:size])
            began = time.perf_counter()
            payload = torch.cat([decode(part) for part in llr.split(size)])
            seconds.append((time.perf_counter() - began) / len(llr))
            lost.append(str(int((payload != frames.payload).any(1).sum())))
        rows.append([name, *lost, *(f"{1e3 * each:.3g}" for each in seconds), f"{seconds[1] / seconds[0]:.0f}"])
    torch.set_num_threads(threads)
    return TextTable(["Code rate", "Blocks lost", "by Sionna's", "ms a frame", "Sionna's", "times as fast"], rows, "")


def peak_gb(command: list[str]) -> float:
    """The most that a command and its workers hold at once, sampled. What they share counts once."""
    peak = 0
    with psutil.Popen(command, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(psutil.Error):  # a process may end between two readings
                workers = sum(child.memory_full_info().uss for child in process.children())
                peak = max(peak, process.memory_info().rss + workers)
            time.sleep(0.05)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return peak / 2**30


def memory_table() -> TextTable:
    """Whole commands: their wall time, start-up and figures included, and their peak memory."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        large = Path(folder, "large.yaml")
        large.write_text("{delay_bins: 512, doppler_bins: 32, antennas: 64, doa: estimated}")
        wide = "--scenario siso --set delay_bins=512 --set doppler_bins=32"
        runs = {
            "`cross_mf`, 20,000 frames": "--methods cross_mf --frames 20000",
            "`cross_mf`, 200,000 frames": "--methods cross_mf --frames 200000",
            "`unfolded`, 512 × 32, 64 antennas, estimated angles, 64 frames": (
                f"--methods unfolded --frames 64 --scenario {large}"
            ),
            "`joint` on `cdl_c`, 128 frames": "--methods joint --frames 128 --scenario cdl_c",
            "`no_pilot` with `ep`, `siso` at 512 × 32, 128 frames": f"--methods no_pilot --frames 128 {wide}",
            "`unfolded_ep`, the same, 32 frames": f"--methods unfolded_ep --frames 32 {wide}",
            "`unfolded_ep`, eight streams on 32 antennas, 16 frames": (
                "--methods unfolded_ep --frames 16 --scenario siso --set antennas=32 --set tx_antennas=8"
            ),
        }
        for index, (name, flags) in enumerate(runs.items()):
            began = time.perf_counter()
            peak = peak_gb([sys.executable, "eval.py", "--snr", "0", "--out", f"{folder}/{index}", *flags.split()])
            rows.append([name, f"{time.perf_counter() - began:.0f}", f"{peak:.2f}"])
    return TextTable(["`eval.py` on", "seconds", "peak GB"], rows, "")


TABLES = {
    "speed": speed_table,
    "release": release_table,
    "calls": calls_table,
    "compiled": compiled_table,
    "scaling": scaling_table,
    "ep_scaling": ep_scaling_table,
    "link_cost": link_cost_table,
    "decoder": decoder_table,
    "retry_cost": retry_cost_table,
    "memory": memory_table,
}


def main(names: list[str]) -> None:
    """Print the named tables, or all."""
    for name in names or TABLES:
        print(plain_text(TABLES[name]()), flush=True)


if __name__ == "__main__":
    shell.run(main, None)
