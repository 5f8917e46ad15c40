"""The tables that check the Shannon limits and link adaptation against brute force."""

import math

import torch

import otfs_torch as otfs
from benchmarks.adaptation import with_defaults
from benchmarks.points import kept, point
from benchmarks.tables import Table, table
from otfs_torch.benchmark.measures.information import mutual_information, outage_bound
from otfs_torch.phy.mcs import MCS_TABLE

_SNRS_DB = (5, 15, 25)


def _against_the_determinant(scenario: str, frames: int) -> list[str]:
    paths, exact = otfs.load_method("no_pilot", scenario).simulate(frames, 0.0).paths, []
    for index in range(frames):
        matrix = paths.of(torch.tensor([index])).matrix()[0].flatten(0, 1).to(torch.complex128)
        gram, unit = matrix @ matrix.mH, torch.eye(len(matrix))
        factors = (torch.linalg.cholesky(unit + gram * 10 ** (snr_db / 10)) for snr_db in _SNRS_DB)
        exact.append([2 * float(factor.diagonal().real.log2().sum()) / paths.grid.size for factor in factors])
    cells = []
    for snr_db, whole in zip(_SNRS_DB, torch.tensor(exact).T, strict=True):
        own = mutual_information(paths, 10 ** (-snr_db / 10))
        cells.append(f"{own.mean() / whole.mean() - 1:+.1%}, {outage_bound(own) / outage_bound(whole) - 1:+.1%}")
    return cells


@table
def capacity_check() -> Table:
    lines = [["`capacity` and `outage_bound` against the whole frame's determinant", *(f"{x} dB" for x in _SNRS_DB)]]
    for scenario, frames in {"siso": 32, "small": 128, "mimo": 8}.items():
        cells = kept("capacity", [scenario, frames], lambda own=(scenario, frames): _against_the_determinant(*own))
        lines.append([f"`{scenario}`, {frames} frames", *cells])
    return lines


@table
def adaptation_check() -> Table:
    """A scheme that loses even without a lost block, or that the channel's capacity could not carry, is not run."""
    lines, frames = (
        [["Throughput of `--adapt` over that of the best scheme, on 512 frames", *(f"{x} dB" for x in _SNRS_DB)]],
        512,
    )
    for method in ("ofdm", "no_pilot"):
        lines.append([f"`{method}`"])
        for snr_db in _SNRS_DB:
            chosen = with_defaults(method, "siso", snr_db, frames, "nr")
            near = (
                mcs for mcs in MCS_TABLE if chosen["throughput"] < math.log2(mcs.qam) * mcs.rate < chosen["capacity"]
            )
            rows = [point(method, "siso", snr_db, frames, mcs.qam, code_rate=mcs.rate) for mcs in near]
            lines[-1].append(f"{chosen['throughput'] / max(row['throughput'] for row in (chosen, *rows)):.3f}")
    return lines
