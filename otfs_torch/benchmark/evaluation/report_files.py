"""The figures, the TensorBoard runs and the page of a finished evaluation."""

import json
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from otfs_torch.benchmark.counting.workers import usable_cores, workers
from otfs_torch.benchmark.evaluation.results import Results
from otfs_torch.benchmark.measures.rows import grouped
from otfs_torch.benchmark.measures.sent_frames import References, transmitter_key
from otfs_torch.benchmark.planning.config import CONFIG
from otfs_torch.benchmark.planning.plan import Point
from otfs_torch.benchmark.report import curves, text
from otfs_torch.benchmark.report.axes import modulation_in_words
from otfs_torch.benchmark.report.chart import Chart, Style
from otfs_torch.benchmark.report.page import render as render_page
from otfs_torch.benchmark.report.pgfplots import pgfplots
from otfs_torch.benchmark.report.setup import describe
from otfs_torch.benchmark.store.keys import parse_key
from otfs_torch.channel.scenario import Scenario
from otfs_torch.compat.migrations import figures_in_report
from otfs_torch.estimators.base import Estimator
from otfs_torch.inputs.files import read_text, replacing, write_text
from otfs_torch.link.catalogue.presets import AUTO
from otfs_torch.link.link import Link
from otfs_torch.link.radar import Radar
from otfs_torch.phy.constellation import Constellation
from otfs_torch.runtime.machine import one_thread

Drawings = dict[str, Callable[[], Any]]
_REPORT = "report.html"
_DRAWN = ".figures.json"  # the names of the figures that are ours


def write_outputs(folder: Path, results: Results, points: Sequence[Point]) -> None:
    """`figures/`, `tensorboard/` and `report.html`. `points` have the links to picture."""
    points = [point for point in points if point.title == points[0].title]
    charts = [*results.charts(), *_sender_charts(points, results.looks)]
    with warnings.catch_warnings(action="ignore"):
        drawings = _frame_drawings(points, results.style) | _radar_drawings(points, results.style)
    pictures = write_figures(folder, charts, results.style, drawings)
    table, leaders = results.tables()
    same_frames = len({row["seed"] for row in results.rows}) == 1 and results.store.identity["device"] != "mixed"
    store = results.store
    by_title = grouped(store.rows, lambda key: parse_key(key).title)
    scenarios = [
        (store.identity["scenario"][title], [store.rows[key] for key in keys]) for title, keys in by_title.items()
    ]
    write_page(
        folder,
        "sweep",
        "otfs-torch report",
        setup=describe(scenarios, store.keys),
        warnings=text.warnings_of(results.rows),
        leaderboard=leaders,
        results=table,
        pictures=pictures,
        styles=results.looks,
        same_frames=same_frames,
        has_groups=bool(results.groups),
    )


def write_page(folder: Path, template: str, title: str, **content: Any) -> None:
    """`report.html`, which ends with the folder's config."""
    config = read_text(folder / CONFIG, limit_mb=64) if (folder / CONFIG).exists() else ""
    write_text(folder / _REPORT, render_page(template, title=title, config=config, **content))


def is_missing_outputs(folder: Path) -> bool:
    """Whether the report, TensorBoard's events or a figure has been removed."""
    figures = [f"figures/{name}.{kind}" for name in _drawn(folder) for kind in ("pdf", "png")]
    return not all((folder / name).exists() for name in (_REPORT, "tensorboard", *figures))


def write_figures(
    folder: Path, charts: Sequence[Chart], style: Mapping[str, Any], others: Drawings | None = None
) -> dict[str, bytes]:
    """Each chart as PNG, PDF, pgfplots and TensorBoard's events, and any `others` as pictures. Returns the PNGs."""
    from otfs_torch.benchmark.report.drawing import draw
    from otfs_torch.benchmark.report.events import write_events

    # The others go first, since they take longest.
    drawings = (others or {}) | {chart.name: partial(draw, chart, style) for chart in charts}
    pictures = save_drawings(folder, drawings, style)
    for chart in charts:
        write_text(folder / "figures" / f"{chart.name}.tex", pgfplots(chart))
    write_events(folder / "tensorboard", charts, pictures)
    _remove_stale(folder, pictures)
    return pictures


def save_drawings(
    folder: Path, drawings: Mapping[str, Callable[[], Any]], style: Mapping[str, Any]
) -> dict[str, bytes]:
    """Draw each figure, and write it as PDF and PNG. Returns the PNGs."""
    import matplotlib.backends.backend_pdf  # noqa: F401 (once, and not in each worker)

    from otfs_torch.benchmark.report.drawing import laid_out, render

    def save(name: str) -> bytes:
        figure = laid_out(drawings[name](), style)
        for kind in ("pdf", "png"):
            content = render(figure, kind, style)
            with replacing(folder / "figures" / f"{name}.{kind}") as scratch:
                scratch.write_bytes(content)
        return content

    cores = max(1, min(usable_cores(), len(drawings)))
    with one_thread(), workers(save, cores) as mapper:
        return dict(zip(drawings, mapper(list(drawings)), strict=True))


def _frame_drawings(points: Sequence[Point], style: Mapping[str, Any]) -> Drawings:
    from otfs_torch.benchmark.report.frame import draw_frame, view_frame

    if not (estimating := [point for point in points if point.link.estimator and point.link.estimates]):
        return {}
    # The cross is the pilot that the eye can find, and a checkpoint is what its owner came to see.
    shown = max(estimating, key=lambda p: (p.link.transmitter.has_profiles, bool(p.entrant.checkpoint), p.snr_db))
    return {"frame": partial(draw_frame, view_frame(shown.link, shown.snr_db, shown.experiment.seed), style)}


def _radar_drawings(points: Sequence[Point], style: Mapping[str, Any]) -> Drawings:
    """Each sensor at its highest SNR."""
    from otfs_torch.benchmark.report.radar_maps import ambiguity_panel, draw_panels, first_frame_panel

    highest = (max(own, key=lambda point: point.snr_db) for own in grouped(points, lambda p: p.entrant).values())
    radars = [(point.link, point.snr_db, point.experiment.seed) for point in highest if isinstance(point.link, Radar)]
    if not radars:
        return {}
    maps = [first_frame_panel(*own) for own in radars]
    ambiguities = {panel.title: panel for panel in (ambiguity_panel(radar, seed) for radar, _, seed in radars)}
    return {
        "range_doppler": partial(draw_panels, "Range–Doppler map: ○ targets, × detections", maps, style),
        "ambiguity": partial(draw_panels, "Ambiguity function of one frame", [*ambiguities.values()], style),
    }


def _drawn(folder: Path) -> list[str]:
    listed = folder / _DRAWN
    return (
        [Path(name).name for name in json.loads(listed.read_bytes())] if listed.exists() else figures_in_report(folder)
    )


def _remove_stale(folder: Path, pictures: Mapping[str, bytes]) -> None:
    """An extended run may slice its charts anew."""
    earlier = _drawn(folder)
    write_text(folder / _DRAWN, json.dumps(list(pictures)))
    for name in set(earlier) - set(pictures):
        for kind in ("pdf", "png", "tex"):
            with suppress(FileNotFoundError, PermissionError):
                (folder / "figures" / f"{name}.{kind}").unlink()


def _sender_charts(points: Sequence[Point], looks: Mapping[str, Style]) -> Iterator[Chart]:
    """For each QAM order, a curve for each different transmitter, at the middle PDR."""
    senders: dict[int, dict[object, Link]] = defaultdict(dict)
    by_method: dict[tuple[str, int], dict[Link, None]] = defaultdict(dict)
    for point in points:
        if (
            point.pdr_from != AUTO and not point.choices
        ):  # else what it sends differs from point to point, and the table has its PAPR
            by_method[point.link.name, point.link.transmitter.qam.order][point.link] = None
    for (_, qam), own in by_method.items():
        link = sorted(own, key=lambda link: link.transmitter.pdr_db or 0)[len(own) // 2]
        senders[qam].setdefault(transmitter_key(link), link)
    for qam, links in senders.items():
        references = References(points[0].experiment.seed)
        peaks = {(link.name, _sends(link)): references.peaks_db(link).numpy() for link in links.values()}
        sent = {link.name: link.transmitter.qam for link in links.values()}
        title = modulation_in_words(qam, (own.name for own in sent.values()))
        yield curves.papr_ccdf(peaks, looks, qam, title)
        if any(isinstance(own, Constellation) for own in sent.values()):
            tables = {name: own.points.detach().cpu().numpy() for name, own in sent.items()}
            different = {table.tobytes(): name for name, table in reversed(tables.items())}.values()
            yield curves.constellation_chart({name: tables[name] for name in reversed(different)}, looks, qam, title)
        amplified = {(link.name, _sends(link)): references.emissions(link) for link in links.values()}
        yield from curves.amplifier_charts(amplified, looks, qam, title)


def _sends(link: Link) -> str:
    sender = link.transmitter
    names = {sender.waveform.name: Estimator.default_waveform, sender.grid.frame: Scenario.frame}
    waveform = "".join(f"{name}, " for name, usual in names.items() if name not in (usual, sender.waveform.needs_frame))
    if sender.pdr_db is None:
        return f"{waveform}no pilot"
    return f"{waveform}{link.name if sender.pilot_name == 'custom' else sender.pilot_name}, PDR {sender.pdr_db:.3g} dB"
