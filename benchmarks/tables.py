"""Each table in the docs, from the runs. A table is a header and its rows."""

import math
from collections.abc import Callable, Sequence
from statistics import mean
from typing import Any

import otfs_torch as otfs
from benchmarks.runs import row, rows
from otfs_torch.benchmark.measures.crossings import crossing
from otfs_torch.benchmark.report.suite_page import cannot_run
from otfs_torch.benchmark.suite.tasks import TUNED, tasks
from otfs_torch.link.catalogue.presets import ESTIMATORS, RECEIVERS

Table = list[list[str]]
TABLES: dict[str, Callable[[], Table]] = {}

SWEEP = [-15 + 2.5 * step for step in range(9)]
POINTS = [(4, -10), (4, -7.5), (4, -5), (16, -5), (16, -2.5), (16, 0), (16, 2.5)]
POINT_NAMES = [f"{qam}-QAM, {snr:g} dB" for qam, snr in POINTS]


def table(make: Callable[[], Table]) -> Callable[[], Table]:
    TABLES[make.__name__] = make
    return make


def ber(found: dict[str, Any]) -> str:
    return f"{found['ber']:.1e}" if found["ber"] else f"none (< {found['ber_high']:.0e})"


def at_points(run: str, method: str, column: str) -> list[float]:
    return [row(run, method, qam=qam, snr_db=snr)[column] for qam, snr in POINTS]


def ratio_line(run: str, method: str, to: str, label: str = "") -> list[str]:
    pairs = zip(at_points(run, method, "ber"), at_points("headline", to, "ber"), strict=True)
    return [f"BER of {label or f'`{method}`'} over `{to}`", *(f"{own / ideal:.3f}" for own, ideal in pairs)]


def nmse_line(run: str, method: str, label: str = "") -> list[str]:
    return [f"NMSE of {label or f'`{method}`'}", *(f"{db:.1f}" for db in at_points(run, method, "nmse_db"))]


def ablation(methods: Sequence[tuple[str, str, str]]) -> Table:
    """NMSE at 16-QAM, its mean, a BER and the receiver's time, for (run, method, label)."""
    lines = [["16-QAM", *(f"{snr:g} dB" for _, snr in POINTS[3:]), "mean NMSE", "BER at −2.5 dB", "ms a frame"]]
    for run, method, label in methods:
        nmse = at_points(run, method, "nmse_db")[3:]
        time = row(run, method, "leaderboard", qam=16)["ms_per_frame"]
        rate = row(run, method, qam=16, snr_db=-2.5)["ber"]
        lines.append([label, *(f"{db:.1f}" for db in nmse), f"{mean(nmse):.1f}", f"{rate:.2e}", f"{time:.2f}"])
    return lines


@table
def headline() -> Table:
    lines = [["Method", "SNR for BER 1e-3, 4-QAM", "SNR for BER 1e-2, 16-QAM", "PAPR, 4-QAM"]]
    for method in ("cross_mf", "unfolded", "perfect_csi", "unfolded_chirp", "no_pilot"):
        curves = [[r for r in rows("headline") if (r["method"], r["qam"]) == (method, qam)] for qam in (4, 16)]
        needed = [crossing(curve, "ber", target) for curve, target in zip(curves, (1e-3, 1e-2), strict=True)]
        lines.append(
            [
                f"`{method}`",
                *(f"{c.limit or f'{c.snr_db:.1f}'} dB" for c in needed),
                f"{curves[0][0]['papr_db']:.1f} dB",
            ]
        )
    return lines


@table
def bounds() -> Table:
    white = [10 * math.log10(2 * 4 / (32 * 1024)) - snr for _, snr in POINTS]
    retrained = "`unfolded`, from `train.py --seed 1`,"
    return [
        ["", *POINT_NAMES],
        ["BER of `perfect_csi`", *(f"{rate:.2e}" for rate in at_points("headline", "perfect_csi", "ber"))],
        ratio_line("headline", "cross_mf", "perfect_csi"),
        ratio_line("headline", "unfolded", "perfect_csi"),
        ratio_line("second_seed", "seed1", "perfect_csi", retrained),
        ratio_line("headline", "unfolded_chirp", "no_pilot"),
        nmse_line("headline", "unfolded"),
        nmse_line("second_seed", "seed1", retrained.rstrip(",")),
        [
            "Cramér–Rao bound of these frames",
            *(f"{db:.1f}" for db in at_points("headline", "unfolded", "nmse_bound_db")),
        ],
        ["The same for a white frame", *(f"{db:.1f}" for db in white)],
    ]


@table
def floor() -> Table:
    return [["Method", "Bit errors", "BER"]] + [
        [f"`{r['method']}`", f"{r['bit_errors']:,.0f}", ber(r)] for r in rows("floor")
    ]


@table
def transfer() -> Table:
    ratios: dict[str, list[float]] = {}
    for ideal in rows("transfer"):
        if ideal["method"] == "perfect_csi" and 1e-3 <= ideal["ber"] <= 1e-1:
            own = row("transfer", "unfolded", **{key: ideal[key] for key in ("scenario", "qam", "snr_db")})
            ratios.setdefault(ideal["scenario"], []).append(own["ber"] / ideal["ber"])
    return [["Change", "Points", "Worst ratio"]] + [[name, str(len(r)), f"{max(r):.3f}"] for name, r in ratios.items()]


@table
def angles() -> Table:
    lines = [["Scenario", "Method", "Known angles", "Estimated angles", "Ratio"]]
    pairs = [
        (f"`paper`, 4-QAM, {r['snr_db']:g} dB", row("headline", "unfolded", qam=4, snr_db=r["snr_db"]), r)
        for r in rows("estimated")
    ]
    pairs += [("`close_angles`, 16-QAM, 2.5 dB", row("close", r["method"]), r) for r in rows("close_estimated")]
    return lines + [
        [name, f"`{known['method']}`", f"{known['ber']:.2e}", f"{r['ber']:.2e}", f"{r['ber'] / known['ber']:.2f}"]
        for name, known, r in pairs
    ]


_DENSE_POINTS = [(name, *point) for point in ((4, -5), (16, 2.5)) for name in ("cdl_c", "cdl_d", "crowded")]


@table
def dense() -> Table:
    methods = ("cross_mf", "joint", "perfect_csi@joint")
    lines = [["BER", *(f"`{method}`" for method in methods), "`joint` over its reference"]]
    for name, qam, snr in _DENSE_POINTS:
        found = [row("dense", method, scenario=name, qam=qam, snr_db=snr) for method in methods]
        lines.append([f"{name}, {qam}-QAM, {snr:g} dB", *map(ber, found), f"{found[1]['ber'] / found[2]['ber']:.2f}"])
    return lines


@table
def joint_card() -> Table:
    lines = [["", "BER, untrained", "BER, trained", "NMSE, untrained", "NMSE, trained", "ms a frame"]]
    for name, qam, snr in _DENSE_POINTS:
        found = [
            row("dense", method, scenario=name, qam=qam, snr_db=snr) for method in ("joint:trained=false", "joint")
        ]
        time = row("dense", "joint", "leaderboard", scenario=name, qam=qam)["ms_per_frame"]
        lines.append(
            [f"{name}, {qam}-QAM, {snr:g} dB", *map(ber, found), *(f"{r['nmse_db']:.1f}" for r in found), f"{time:.0f}"]
        )
    return lines


@table
def stress() -> Table:
    methods, names = (list(dict.fromkeys(r[key] for r in rows("stress"))) for key in ("method", "scenario"))
    return [["BER", *(f"`{m}`" for m in methods)]] + [
        [name, *(ber(row("stress", m, scenario=name)) for m in methods)] for name in names
    ]


@table
def whole_bins() -> Table:
    pairs = zip(rows("whole_bins")[::2], rows("whole_bins")[1::2], strict=True)
    return [["Method", "BER", "With the true channel", "Ratio"]] + [
        [f"`{own['method']}`", ber(own), ber(ideal), f"{own['ber'] / ideal['ber']:.2f}"] for own, ideal in pairs
    ]


@table
def lattice() -> Table:
    return [["BER at SNR (dB)", *(f"{snr:g}" for snr in SWEEP)]] + [
        [f"`{method}`, {qam}-QAM", *(f"{row('lattice', method, qam=qam, snr_db=snr)['ber']:.3f}" for snr in SWEEP)]
        for qam in (4, 16)
        for method in ("multi_pilot", "multi_pilot_tuned")
    ]


@table
def pdr_choice() -> Table:
    pdrs = sorted({r["pdr_db"] for r in rows("pdr_choice")})[2:-1]
    lines = [["BER at PDR (dB)", *(f"{pdr:g}" for pdr in pdrs)]]
    for method, qam in sorted({(r["method"], r["qam"]) for r in rows("pdr_choice")}):
        rates = [row("pdr_choice", method, qam=qam, pdr_db=pdr)["ber"] for pdr in pdrs]
        lines.append([f"`{method}`, {qam:g}-QAM", *(f"**{x:.2e}**" if x == min(rates) else f"{x:.2e}" for x in rates)])
    return lines


@table
def throughput() -> Table:
    curves = {
        m: [r for r in rows("throughput") if r["method"] == m]
        for m in dict.fromkeys(r["method"] for r in rows("throughput"))
    }
    needed = {method: crossing(curve, "bler", 0.1) for method, curve in curves.items()}
    return [["Method", "SNR for 10% BLER (dB)", "Gap to `no_pilot` (dB)", "Throughput at 0 dB"]] + [
        [
            f"`{method}`",
            c.limit or f"{c.snr_db:.2f}",
            "" if c.limit else f"{c.snr_db - needed['no_pilot'].snr_db:+.2f}",
            f"{curves[method][-1]['throughput']:.2f}",
        ]
        for method, c in needed.items()
    ]


@table
def profile_net_card() -> Table:
    lines = [["", "Mean NMSE over −15 to 5 dB", "16-QAM BER at 5 dB", "ms a frame"]]
    for method, label in (("cross_mf", "untrained, which is `cross_mf`"), ("profile_net", "`profile_net`")):
        nmse = mean(r["nmse_db"] for r in rows("headline") if r["method"] == method)
        time = row("headline", method, "leaderboard", qam=16)["ms_per_frame"]
        lines.append(
            [label, f"{nmse:.2f} dB", f"{row('headline', method, qam=16, snr_db=5)['ber']:.2e}", f"{time:.2f}"]
        )
    return lines


@table
def unfolded_card() -> Table:
    return ablation(
        [
            ("headline", "iterative:passes=4", "untrained, which is `iterative:passes=4`"),
            ("ablation", "iterative", "`iterative`, 12 passes"),
            ("headline", "unfolded", "`unfolded`"),
        ]
    )


@table
def unfolded_chirp_card() -> Table:
    return ablation(
        [
            ("ablation", "unfolded_chirp:trained=false", "untrained: six passes of `iterative` on this pilot"),
            ("ablation", "iterative", "`iterative`, 12 passes on the plain cross"),
            ("headline", "unfolded_chirp", "`unfolded_chirp`"),
        ]
    )


def _standings() -> dict[tuple[str, str], dict[str, Any]]:
    return {(line["method"], line["scenario"]): line for line in otfs.evaluate(suite=True).leaderboard}


def _gap(line: dict[str, Any] | None) -> str:
    if line is None or cannot_run(line):
        return ""
    return f"{line['gap_db']:+.1f}" if line["gap_db"] is not None else "–" if line["verdict"] else "?"


@table
def suite_options() -> Table:
    lines, remedies = _standings(), ("textbook", "blind", "known", f"known{TUNED}")
    found = [["Method", "`impulses`", "`converter`", "`coded`", "`mimo_coded`"]]
    for method, rounds in {"sbl": 3, "unfolded_ep": 6, "ofdm_ici": 6}.items():
        found.append([f"`{method}`"])
        for task in ("impulses", "converter"):
            found[-1].append(" / ".join(_gap(lines[f"{method}:compensate={how}", task]) for how in remedies))
        found[-1] += [_gap(lines[f"{method}:turbo={rounds}", task]) for task in ("coded", "mimo_coded")]
    return found


@table
def suite() -> Table:
    lines, links = _standings(), [name for name, task in tasks().items() if not task.sense]

    def cell(method: str, task: str) -> str:
        both = [_gap(lines.get((label, task))) for label in (method, method + TUNED)]
        return " / ".join(dict.fromkeys(both))

    def cell_of(efficiency: float | None) -> str:
        return "" if efficiency is None else f"{efficiency:.2f}"

    header = ["Method", "bit/s/Hz on `siso`", *(f"`{task}`" for task in links)]
    return [header] + [
        [
            f"`{method}`",
            cell_of(lines[method, "siso"].get("spectral_efficiency")),
            *(cell(method, task) for task in links),
        ]
        for method in (*ESTIMATORS, *RECEIVERS)
    ]
