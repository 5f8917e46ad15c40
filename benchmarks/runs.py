"""The runs behind the docs. Each is made once, under runs/docs, by the command that the docs give."""

import csv
import random
import subprocess
import sys
from functools import cache
from pathlib import Path
from typing import Any

FOLDER = Path("runs/docs")
_PAPER_POINTS = "--qam 4,16 --snr -15:2.5:5 --frames 2000"
_CLOSE = "--scenario close_angles --qam 16 --snr 2.5 --frames 2000"

COMMANDS = {
    "paper_snr": "--config configs/paper_snr.yaml",
    "paper_pdr": "--config configs/paper_pdr.yaml",
    "headline": "--config configs/headline.yaml",
    "siso": "--config configs/one_antenna.yaml",
    "ablation": f"--methods iterative,unfolded_chirp:trained=false {_PAPER_POINTS}",
    "floor": "--methods cross_mf,unfolded,unfolded_chirp --qam 16 --snr 10 --frames 5000",
    "second_seed": f"--methods perfect_csi --ckpt seed1={FOLDER}/unfolded-seed1/best.ckpt {_PAPER_POINTS}",
    "transfer": "--config configs/transfer.yaml",
    "estimated": "--methods unfolded --doa estimated --snr -10:2.5:-5 --frames 2000",
    "close": f"--methods cross_mf,unfolded {_CLOSE}",
    "close_estimated": f"--methods cross_mf,unfolded --doa estimated {_CLOSE}",
    "dense": f"--scenario cdl_c,cdl_d,{FOLDER}/crowded.yaml --qam 4,16 --snr -5,2.5 --frames 256 "
    "--methods cross_mf,joint:trained=false,joint,perfect_csi@joint",
    "stress": "--config configs/stress.yaml",
    "whole_bins": "--scenario whole_bins --snr -5 --frames 1000 --methods "
    + ",".join(f"{name},perfect_csi@{name}" for name in ("multi_pilot_tuned", "single_pilot", "embedded")),
    "lattice": "--methods multi_pilot,multi_pilot_tuned --qam 4,16 --snr -15:2.5:5 --frames 256",
    "pdr_choice": "--config configs/pdr_choice.yaml",
    "throughput": "--config configs/throughput.yaml",
}


@cache
def rows(run: str, table: str = "results") -> list[dict[str, Any]]:
    """A run's table, with numbers as floats and empty cells as `None`."""
    with (folder(run) / f"{table}.csv").open(encoding="utf-8") as file:
        return [{key: _value(cell) for key, cell in row.items()} for row in csv.DictReader(file)]


def row(run: str, method: str, table: str = "results", **cells: Any) -> dict[str, Any]:
    """The one row that has these cells."""
    (found,) = (
        r for r in rows(run, table) if all(r[key] == value for key, value in (cells | {"method": method}).items())
    )
    return found


def folder(run: str) -> Path:
    """The run's folder, once it is finished."""
    if not (FOLDER / run / "report.html").exists():
        _prepare(run)
        subprocess.run([sys.executable, "eval.py", *COMMANDS[run].split(), "--out", FOLDER / run], check=True)
    return FOLDER / run


def trained(method: str) -> Path:
    """The checkpoint of a method's recipe with a second seed."""
    out = FOLDER / f"{method}-seed1"
    if not out.exists():
        subprocess.run([sys.executable, "train.py", "--method", method, "--seed", "1", "--out", out], check=True)
    return out / "best.ckpt"


def _prepare(run: str) -> None:
    FOLDER.mkdir(parents=True, exist_ok=True)
    if run == "second_seed":
        trained("unfolded")
    if run == "dense":
        draw, lines = random.Random(0).uniform, ["channel,delay_ns,power_db,angle_deg"]
        for channel, angle in enumerate([draw(-50, 50) for _ in range(200)]):
            lines += [f"{channel},{draw(0, 500):.1f},{draw(-10, 0):.1f},{angle + draw(-2, 2):.2f}" for _ in range(12)]
        (FOLDER / "crowded.csv").write_text("\n".join(lines))
        (FOLDER / "crowded.yaml").write_text("channel: {kind: file, path: crowded.csv}")


def _value(cell: str) -> Any:
    try:
        return float(cell)
    except ValueError:
        return cell or None
