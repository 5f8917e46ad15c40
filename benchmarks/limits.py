"""The tables that check the Shannon limits and link adaptation against brute force."""

import torch

import otfs_torch as otfs
from benchmarks.points import kept
from benchmarks.tables import Table, table
from otfs_torch.benchmark.measures.information import mutual_information, outage_bound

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
