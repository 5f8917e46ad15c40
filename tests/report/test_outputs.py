import csv
import itertools
import math
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from otfs_torch.benchmark.measures.columns import COLUMNS
from otfs_torch.benchmark.measures.published import read_published
from otfs_torch.benchmark.report.chart import Chart, Curve, Mark, styles
from otfs_torch.benchmark.report.curves import charts
from otfs_torch.benchmark.report.pgfplots import pgfplots
from otfs_torch.cli.evaluate import main
from otfs_torch.link.catalogue.loading import METHODS
from tests.reference import ROOT

LABEL = r"=1+$\x{_}%&<script>alert(1)</script>/../模型"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report") / "run"
    flags = f"--methods cross_mf,no_pilot --snr -10,-5,5 --max-frames 16 --out {folder}"
    main([*flags.split(), "--ckpt", f"{LABEL}={ROOT / 'models' / 'unfolded.ckpt'}"])
    return folder


def rows_of(run):
    with (run / "results.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_every_figure_comes_in_three_forms(run):
    names = {"ber_snr_qam4", "nmse_snr_qam4", "delay_rmse_snr_qam4", "doppler_rmse_snr_qam4", "papr_ccdf_qam4"}
    expected = {f"{name}.{kind}" for name in names for kind in ("png", "pdf", "tex")} | {"frame.png", "frame.pdf"}
    assert {path.name for path in (run / "figures").iterdir()} == expected


def test_a_printed_ber_lies_inside_its_printed_interval(tmp_path, capsys):
    main(f"--methods no_pilot --qam 16 --snr -10,-7.5 --frames 512 --out {tmp_path / 'run'}".split())
    printed = re.findall(r"(\S+e-\d+) +(\S+) to (\S+)", capsys.readouterr().out)
    assert len(printed) == 2
    assert all(float(low) <= float(ber) <= float(high) for ber, low, high in printed)


def test_the_report_is_self_contained_and_labels_stay_text(run):
    page = (run / "report.html").read_text(encoding="utf-8")
    assert set(re.findall(r'(?:src|href)="(\w+):', page)) == {"data"}
    assert "<script" not in page and "&lt;script&gt;" in page
    assert rows_of(run)[-1]["method"] == "'" + LABEL
    assert [path.name for path in run.parent.iterdir()] == ["run"]
    assert r"\$\textbackslash{}x\{\_\}\%\&" in (run / "figures" / "ber_snr_qam4.tex").read_text(encoding="utf-8")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_pgfplots_source_compiles(run, workdir):
    body = "".join(rf"\input{{{path}}}" + "\n\n" for path in sorted((run / "figures").glob("*.tex")))
    Path("all.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{pgfplots}}\begin{{document}}{body}\end{{document}}"
    )
    done = subprocess.run(["pdflatex", "-halt-on-error", "all.tex"], capture_output=True, stdin=subprocess.DEVNULL)
    assert done.returncode == 0, done.stdout[-1500:]


def test_tensorboard_has_a_run_a_method_under_equal_tags(run):
    tag = "log10_ber_snr_in_0.01dB/qam4"
    for method in ("cross_mf", "no_pilot"):
        points = EventAccumulator(str(run / "tensorboard" / method)).Reload().Scalars(tag)
        rows = [row for row in rows_of(run) if row["method"] == method and float(row["ber"])]
        assert [point.step for point in points] == [100 * float(row["snr_db"]) for row in rows]
        assert [point.value for point in points] == pytest.approx([math.log10(float(row["ber"])) for row in rows])
    assert "figures/ber_snr_qam4" in EventAccumulator(str(run / "tensorboard")).Reload().Tags()["images"]


def row(method, snr_db=-2.0, pdr_db=-5.0, ber=0.1, **cells):
    fixed = {"method": method, "scenario": "paper", "qam": 4, "snr_db": snr_db, "pdr_db": pdr_db, "papr_db": 9.0}
    return dict.fromkeys(COLUMNS) | fixed | {"ber": ber, "ber_low": 0.0, "ber_high": 0.3} | cells


def test_a_point_without_errors_is_drawn_as_its_limit():
    (chart,) = charts([row("cross_mf", 0), row("cross_mf", 5, ber=0) | {"bits": 500}], styles([]))
    assert [(mark.y, mark.limit) for mark in chart.curves[0].marks] == [(0.1, False), (0.002, True)]


def test_a_pdr_sweep_shows_papr_the_published_points_and_a_flat_bound():
    rows = [row("cross_mf", pdr_db=-5.0), row("cross_mf", pdr_db=0.0), row("no_pilot", pdr_db=None)]
    ber, papr = charts(rows, styles([]), read_published("configs/published/paper_pdr.csv"))
    assert [(curve.kind, [mark.x for mark in curve.marks]) for curve in ber.curves] == [
        (kind, [-5, 0]) for kind in ("points", "points", "published")
    ]
    assert [mark.y for mark in papr.curves[-1].marks] == [17.11, 20.2]


def test_methods_keep_their_own_pdrs_on_one_chart():
    rows = [row(method, snr, pdr) for method, pdr in (("cross_mf", -5.0), ("joint", -10.0)) for snr in (0, 5)]
    assert [len(chart.curves) for chart in charts(rows, styles([]))] == [2]


def test_every_method_has_a_colour_of_its_own():
    looks = styles([*METHODS, *map(str, range(20))])
    assert len({style.colour for style in looks.values()}) == len(METHODS) + 20
    assert styles(["mine", "unfolded"])["unfolded"] == looks["unfolded"]


def test_the_feedback_rounds_of_one_method_can_be_told_apart():
    labels = ["unfolded_ep", *(f"unfolded_ep:turbo={rounds}" for rounds in (1, 2, 6))]
    colours = [bytes.fromhex(styles(labels)[label].colour[1:]) for label in labels]
    assert min(math.dist(*pair) for pair in itertools.combinations(colours, 2)) > 100


@pytest.mark.parametrize(("streams", "ticks"), [([1, 2, 4], [1, 2, 4]), (range(1, 13), [1, 3, 5, 7, 9, 11])])
def test_an_axis_of_streams_has_whole_ticks(streams, ticks):
    curve = Curve("mine", styles(["mine"])["mine"], [Mark(count, 1) for count in streams])
    assert Chart("ber", "", "Streams", "BER", False, [curve], x_unit="").only_places == ticks


def test_every_built_in_style_can_be_set_in_latex():
    curves = [Curve(name, style, [Mark(0, 1)]) for name, style in styles(METHODS).items()]
    assert pgfplots(Chart("all", "", "", "", False, curves)).count("addlegendentry") == len(curves)
