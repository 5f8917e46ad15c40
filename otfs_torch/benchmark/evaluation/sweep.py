"""A sweep of simulated frames: counting what its folder lacks, and no more."""

import shutil
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from otfs_torch.benchmark.counting.processes import launch
from otfs_torch.benchmark.counting.row_warnings import warning_of
from otfs_torch.benchmark.counting.runner import Runner, is_done, is_tight, running
from otfs_torch.benchmark.evaluation.kinds import Kind, Output
from otfs_torch.benchmark.evaluation.per_layer import layer_table
from otfs_torch.benchmark.evaluation.recounting import earlier_entries, with_earlier
from otfs_torch.benchmark.evaluation.report_files import is_missing_outputs, write_outputs
from otfs_torch.benchmark.evaluation.results import Results
from otfs_torch.benchmark.measures.counted import Counted
from otfs_torch.benchmark.measures.flops import receiver_flops
from otfs_torch.benchmark.measures.groups import names_of
from otfs_torch.benchmark.measures.information import Limits
from otfs_torch.benchmark.measures.rows import make_row
from otfs_torch.benchmark.measures.sent_frames import References
from otfs_torch.benchmark.measures.tally import Tally
from otfs_torch.benchmark.planning.compared_methods import pick_label
from otfs_torch.benchmark.planning.config import repeating_config, write_config
from otfs_torch.benchmark.planning.idle_options import warn_of_idle_options
from otfs_torch.benchmark.planning.options import Experiment
from otfs_torch.benchmark.planning.plan import Plan, Point
from otfs_torch.benchmark.report.progress import progress_bar
from otfs_torch.benchmark.report.setup import told_of
from otfs_torch.benchmark.store.counts import STATE, OtherExperiment, Store, read_store
from otfs_torch.benchmark.store.keys import SETTINGS
from otfs_torch.captures.export import check_export, export_frames
from otfs_torch.inputs.errors import InputError
from otfs_torch.inputs.files import waiting_files


def run_sweep(experiment: Experiment, output: Output) -> Results | None:
    """Count every point, and write the results. Only the first process returns them."""
    plan = Plan(experiment)
    warn_of_idle_options(plan, experiment)
    experiment, store = plan.experiment, open_store(output.folder, plan)
    results, export = Results(store, experiment), _checked_export(plan, store)
    if experiment.against:
        planned = [{"method": entrant.label} | entrant.cells for entrant in plan.entrants]
        pick_label(experiment.against, names_of([*planned, *store.rows.values()]), "method for --against")
    team = launch(experiment.device, experiment.devices, may_fork=not output.as_command)
    store = results.store = team.broadcast(store)  # machines need not share a disk
    points = plan.points
    complete = all(_has_row(store, point) and _has_terms(store, point) for point in points)
    if changed := not (store.finished and complete and store.drawn_with == results.drawn_with):
        points = with_earlier(plan, store, team.broadcast(output.folder and earlier_entries(output.folder)))
        begin = partial(_begin, store, output, plan) if team.is_global_zero else lambda: None
        count_missing(team, store, points, begin, shown=output.as_command)
        store.order_as([point.key for point in plan.points])
    if not team.is_global_zero:
        return None
    if export:
        _export(export, plan)
    results.folder, shown = output.folder, [point for point in points if point.key in store.rows]
    if experiment.per_layer:
        results.layers = layer_table(shown, store, team.device)
    if output.folder and changed:
        finish(output.folder, results, shown)
    elif output.folder and is_missing_outputs(output.folder):
        write_outputs(output.folder, results, shown)
    return results


SWEEP = Kind("", run_sweep, Experiment.traits("parse"), folder_stem="eval", goes_on_from=STATE)


def finish(folder: Path, results: Results, points: Sequence[Point]) -> None:
    """Write the tables and the report, and mark the store as finished."""
    results.write_tables(folder)
    write_outputs(folder, results, points)
    results.store.finished, results.store.drawn_with = not waiting_files(folder), results.drawn_with
    results.store.save()


def count_missing(team: Any, store: Store, points: Sequence[Point], begin: Callable[[], object], shown: bool) -> None:
    """Give each point a current row in the store. `begin` is called once each has passed a trial frame."""
    missing = [_as_long_as_stored(store, point) for point in points if not _is_current(store, point)]
    with running(team, missing) as runner:
        begin()
        _count(runner, store, shown and team.is_global_zero)


def open_store(folder: Path | None, plan: Plan) -> Store:
    """The folder's store with the plan taken in. Refuses one that the plan contradicts."""
    store = read_store(folder) if folder and (folder / STATE).exists() else Store()
    plan.retitle(store.identity["scenario"])
    identity, keys = plan.identity(), plan.experiment.set or {}
    if changed := store.differences(identity, keys, SETTINGS):
        raise OtherExperiment(
            f"{folder} holds a different experiment (other {', '.join(changed)}); choose another --out"
        )
    store.admit(identity, keys)
    store.metrics |= {metric.name: metric.term for metric in plan.metrics}
    store.level = f"{plan.experiment.level}_db"
    return store


def _has_row(store: Store, point: Point) -> bool:
    """Whether the table has this point with enough frames, be it outdated or not."""
    row, asked = store.rows.get(point.key), point.experiment
    if row is None or point.key not in store.tallies:
        return row is not None and row["frames"] >= (asked.frames or (asked.max_frames if row["capped"] else 0))
    return row["frames"] == store.tallies[point.key].frames and is_done(point, store.tallies[point.key])


def _is_current(store: Store, point: Point) -> bool:
    """Whether its row can stay: it has been checked for warnings, and is not outdated."""
    row = store.rows.get(point.key, {})
    return (
        row.get("warning") is not None
        and not row.get("outdated")
        and _has_row(store, point)
        and _has_terms(store, point)
    )


def _has_terms(store: Store, point: Point) -> bool:
    """Whether the counts so far hold what the user's metrics and `--against` need."""
    tally, against = store.tallies.get(point.key), point.experiment.against
    if tally is None:
        return not (point.metrics or against)
    return all(tally.mean(metric.term) is not None for metric in point.metrics) and (tally.is_paired or not against)


def _as_long_as_stored(store: Store, point: Point) -> Point:
    """A point that is counted again for a new term loses none of its frames."""
    tally, asked = store.tallies.get(point.key), point.experiment
    if tally is None or _has_terms(store, point) or not _has_row(store, point):
        return point
    return replace(
        point, experiment=replace(asked, frames=int(tally.frames)), was_capped=store.rows[point.key]["capped"]
    )


def _begin(store: Store, output: Output, plan: Plan) -> None:
    """Claim the folder. A table that has outdated rows is kept as a copy."""
    if (folder := output.claim()) is None:
        return
    table, copy = folder / "results.csv", folder / "results.before-correction.csv"
    if store.outdated() and table.exists() and not copy.exists():
        shutil.copy2(table, copy)
    store.folder, store.finished = folder, False
    store.save()
    write_config(folder, repeating_config(plan.experiment, plan.entrants))


def _count(runner: Runner, store: Store, shown: bool) -> None:
    seed = runner.points[0].experiment.seed if runner.points else 0
    references, limits = References(seed), Limits(seed)
    with progress_bar(shown and bool(runner.points)) as bar:
        task = bar.add_task("", total=len(runner.points))

        def report(done: int, point: Point, tally: Tally) -> None:
            store.record(point.key, tally)
            doing = f"{point.link.name} at {point.snr_db:g} dB, {int(tally.frames)} frames"
            most = point.experiment.frames or point.experiment.max_frames
            bar.update(task, completed=done + tally.frames / most, description=f"{doing:44}")

        def report_choosing(done: int) -> None:
            point = runner.points[done]
            store.save_now_and_then()
            doing = f"{point.link.name} at {point.snr_db:g} dB, choosing"
            bar.update(task, completed=done, description=f"{doing:44}")

        try:
            for index in range(len(runner.points)):
                point = runner.choose(index, partial(report_choosing, index), _kept_row(store, runner.points[index]))
                tally = store.tallies.get(point.key, Tally()) if _has_terms(store, point) else Tally()
                if not (tally.frames and _has_row(store, point)):
                    tally = runner.count(index, tally, partial(report, index, point))
                warning = warning_of(point, tally, partial(runner.twin_errors, index))
                store.rows[point.key] = _row(point, tally, references, limits, warning)
                store.rows[point.key]["flops"] = _flops(point, runner.points)
                if unnamed := [name for name, term in store.metrics.items() if tally.mean(term) is None]:
                    warnings.warn(f"new frames lack the metric {unnamed[0]}; name it again in --metrics", stacklevel=1)
        finally:
            store.save()
        total = len(runner.points)
        bar.update(task, completed=total, description=f"{total} point{'s' * (total != 1)}")


def _kept_row(store: Store, point: Point) -> dict[str, Any] | None:
    """The row that more frames are to add to."""
    return store.rows.get(point.key) if point.key in store.tallies else None


def _flops(point: Point, points: Sequence[Point]) -> int | None:
    """Counted once for each curve, at its highest SNR, where restarts are rarest."""
    curve = (other for other in points if other.entrant is point.entrant and other.title == point.title)
    if point.snr_db < max(other.snr_db for other in curve):
        return None
    return receiver_flops(point.link, point.snr_db, point.experiment.seed)


def _row(point: Point, tally: Tally, references: References, limits: Limits, warning: str) -> dict[str, Any]:
    link, asked = point.link, point.experiment
    bound = references.bound(link, max(int(tally.frames), asked.frames or asked.max_frames)) if tally.energy else None
    capped = point.was_capped or (asked.frames is None and not is_tight(point, tally))
    counted = Counted(link, tally, point.snr_db, bound, knows_bits=not asked.sense, knows_payload=not asked.sense)
    row = make_row(counted, seed=asked.seed, capped=capped, warning=warning)
    row |= {"pdr_from": point.pdr_from or None, "told": told_of(link)} | point.entrant.cells
    if point.choices and point.scheme:
        row |= {"mcs": point.choices.index_in_5g(point.scheme), "mcs_table": point.choices.table}
        row["rank"] = point.scheme.rank if asked.adapt_rank else None
    row |= {"evm_db": references.emissions(link).evm_db, "aclr_db": references.emissions(link).aclr_db}
    row["metrics"] = {term: tally.mean(term) for term in tally.others}
    row |= limits.of(point.first_link or link, point.snr_db, int(tally.frames)) if link.code else {}
    return row | {"parameters": sum(parameter.numel() for parameter in link.parameters()), "seconds": tally.seconds}


def _checked_export(plan: Plan, store: Store) -> Path | None:
    if not plan.experiment.export:
        return None
    export = Path(plan.experiment.export).expanduser()
    check_export(export, plan.points[0].link, plan.experiment.frames or 0)
    if export.exists() and plan.points[0].key not in store.tallies:
        raise InputError(f"{export} already exists; choose another name for --export")
    return export


def _export(path: Path, plan: Plan) -> None:
    if path.exists():
        warnings.warn(f"{path} already exists, and is left as it is", stacklevel=1)
    else:
        export_frames(
            path, plan.points[0].link, plan.experiment.frames or 0, plan.points[0].snr_db, plan.experiment.seed
        )
