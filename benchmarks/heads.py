"""The tables of docs/heads.md: what the example head learns, and how far paired intervals can be trusted."""

import math
import subprocess
import sys
from statistics import mean

import numpy as np
import torch

import otfs_torch as otfs
from benchmarks.runs import FOLDER
from benchmarks.tables import SWEEP, Table, table
from otfs_torch.benchmark.measures.counted import Counted
from otfs_torch.benchmark.measures.paired import paired_cells
from otfs_torch.benchmark.measures.rows import make_row
from otfs_torch.benchmark.measures.tally import Tally
from otfs_torch.benchmark.measures.terms import bit_terms, channel_terms

EXAMPLE = "profile_head.py:Example"
POOL, BATCH, RUNS = 20_000, 250, 2000


@table
def head_gains() -> Table:
    out = FOLDER / "example_head"
    if not out.exists():
        subprocess.run([sys.executable, "train.py", "--method", EXAMPLE, "--out", out], check=True)
    options = {"qam": 16, "snr": SWEEP, "frames": 2000, "against": "cross_mf"}
    rows = otfs.evaluate(["cross_mf", "profile_net", EXAMPLE], ckpt={"trained": out}, **options).rows
    lines = [["Gain over `cross_mf` (dB), at an SNR of", *(f"{snr:g} dB" for snr in SWEEP[::2]), "mean of all nine"]]
    for method, name in (("trained", "the example"), ("profile_net", "`profile_net`")):
        gains = [row["nmse_gain_db"] for row in rows if row["method"] == method]
        lines.append([name, *(f"{gain:.2f}" for gain in gains[::2]), f"{mean(gains):.2f}"])
    return lines


@torch.no_grad()
def frame_terms(link: otfs.Link, snr_db: float) -> dict[str, torch.Tensor]:
    batches = []
    for start in range(0, POOL, BATCH):
        frames = link.simulate(BATCH, snr_db, seed=1, start=start)
        result = link.receive(frames.observation)
        batches.append(bit_terms(result.bits, frames.bits) | channel_terms(result.paths, frames.paths, False))
    return {name: torch.cat([batch[name] for batch in batches]) for name in batches[0]}


@table
def paired_coverage() -> Table:
    """Runs are drawn from a pool of frames, whose own gain is the truth."""
    header = [
        "SNR",
        "Frames",
        "True gain",
        "Paired interval",
        "Separate intervals",
        "Gain covered",
        "BER ratio covered",
    ]
    links, lines = [otfs.load_method(method, qam=16) for method in ("profile_net", "cross_mf")], [header]
    for snr_db in (-10.0, 0.0):
        pools = [frame_terms(link, snr_db) for link in links]
        gain_db = 10 * math.log10(pools[1]["error"].sum() / pools[0]["error"].sum())
        ratio = float(pools[0]["bit_errors"].sum() / pools[1]["bit_errors"].sum())
        for frames in (256, 2000):
            found = []
            for picks in torch.randint(POOL, (RUNS, frames), generator=torch.Generator().manual_seed(0)):
                tallies = [Tally.of(**{name: terms[picks] for name, terms in pool.items()}) for pool in pools]
                own, rival = ((make_row(Counted(link, x, snr_db)), x) for link, x in zip(links, tallies, strict=True))
                cells = paired_cells(own, [rival])
                widths = [row["nmse_high_db"] - row["nmse_db"] for row, _ in (own, rival)]
                covers_gain = cells["nmse_gain_low_db"] <= gain_db <= cells["nmse_gain_high_db"]
                covers_ratio = cells["ber_ratio_low"] <= ratio <= cells["ber_ratio_high"]
                found.append(
                    [(cells["nmse_gain_high_db"] - cells["nmse_gain_low_db"]) / 2, *widths, covers_gain, covers_ratio]
                )
            paired, own_width, rival_width, *covered = np.mean(found, 0)
            widths = [f"±{paired:.2f} dB", f"±{own_width:.2f} and ±{rival_width:.2f} dB"]
            lines.append(
                [f"{snr_db:g} dB", f"{frames:,}", f"{gain_db:.2f} dB", *widths, *(f"{x:.1%}" for x in covered)]
            )
    return lines
