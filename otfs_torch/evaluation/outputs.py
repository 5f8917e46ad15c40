"""Everything that a finished evaluation shows."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from otfs_torch.evaluation.plan import Plan
from otfs_torch.inputs.files import replacing, write_text
from otfs_torch.link.link import Link
from otfs_torch.metrics.results import Row
from otfs_torch.metrics.sent_frames import References, transmitter_key
from otfs_torch.report import curves
from otfs_torch.report.chart import Chart, Style, styles
from otfs_torch.report.drawing import draw, render
from otfs_torch.report.events import write_events
from otfs_torch.report.frame import draw_frame
from otfs_torch.report.page import page
from otfs_torch.report.pgfplots import pgfplots
from otfs_torch.report.text import leaderboard_table, results_table


def write_outputs(
    folder: Path, plan: Plan, rows: Sequence[Row], leaders: Sequence[Row], published: Sequence[Row]
) -> None:
    """`figures/` as PNG, PDF and pgfplots, `tensorboard/` and `report.html`."""
    looks = styles(entrant.label for entrant in plan.entrants)
    charts = [*curves.charts(rows, looks, published), *_peak_charts(plan, looks)]
    pictures = {}
    for chart in charts:
        pictures[chart.name] = _save(draw(chart), folder / "figures", chart.name)
        write_text(folder / "figures" / f"{chart.name}.tex", pgfplots(chart))
    estimating = [point for point in plan.points if point.link.estimator and point.link.scenario is plan.scenarios[0]]
    if estimating:
        # The cross is the pilot that the eye can find, and a checkpoint is what its owner came to see.
        shown = max(
            estimating, key=lambda p: (p.link.transmitter.pilot_name == "cross", bool(p.entrant.checkpoint), p.snr_db)
        )
        pictures["frame"] = _save(
            draw_frame(shown.link, shown.snr_db, plan.experiment.seed), folder / "figures", "frame"
        )
    write_events(folder / "tensorboard", charts, pictures)
    config = (folder / "config.yaml").read_text(encoding="utf-8")
    write_text(folder / "report.html", page(leaderboard_table(leaders), results_table(rows), pictures, looks, config))


def _save(figure: Figure, folder: Path, name: str) -> bytes:
    for kind in ("pdf", "png"):
        content = render(figure, kind)
        figure.set_layout_engine("none")  # the layout takes most of the time, and holds for both
        with replacing(folder / f"{name}.{kind}") as scratch:
            scratch.write_bytes(content)
    return content


def _peak_charts(plan: Plan, looks: Mapping[str, Style]) -> Iterator[Chart]:
    """For each QAM order, a curve for each different transmitter in the first scenario, at the middle PDR."""
    swept, references = plan.experiment.pdr, References(plan.experiment.seed)
    senders: dict[int, dict[object, Link]] = defaultdict(dict)
    for link in dict.fromkeys(point.link for point in plan.points):
        if link.scenario is plan.scenarios[0] and (
            not swept or link.transmitter.pdr_db in (None, swept[len(swept) // 2])
        ):
            senders[link.transmitter.qam.order].setdefault(transmitter_key(link), link)
    for qam, links in senders.items():
        peaks = {(link.name, _sends(link)): references.peaks_db(link).numpy() for link in links.values()}
        yield curves.papr_ccdf(peaks, looks, qam)


def _sends(link: Link) -> str:
    sender = link.transmitter
    if sender.pdr_db is None:
        return "no pilot"
    return f"{link.name if sender.pilot_name == 'custom' else sender.pilot_name}, PDR {sender.pdr_db:g} dB"
