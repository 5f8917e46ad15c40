"""A sweep of simulated frames: counting what its folder lacks, and no more."""

import shutil
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from otfs_torch.captures.export import check_export, export_frames
from otfs_torch.counting.processes import launch
from otfs_torch.counting.row_warnings import warning_of
from otfs_torch.counting.runner import Runner, is_done, is_tight, running
from otfs_torch.evaluation.recounting import earlier_entries, with_earlier
from otfs_torch.evaluation.report_files import write_outputs
from otfs_torch.evaluation.results import Results
from otfs_torch.experiment.config import repeating_config, write_config
from otfs_torch.experiment.options import Experiment
from otfs_torch.experiment.plan import Plan, Point
from otfs_torch.inputs.errors import InputError
from otfs_torch.inputs.files import new_folder, refuse_earlier_run, waiting_files
from otfs_torch.inputs.machine import claim_folder, requeued_folder
from otfs_torch.metrics.information import Limits
from otfs_torch.metrics.rows import make_row
from otfs_torch.metrics.sent_frames import References
from otfs_torch.metrics.tally import Tally
from otfs_torch.report.progress import progress_bar
from otfs_torch.report.setup import told_of
from otfs_torch.store.corrections import OUTDATED
from otfs_torch.store.counts import STATE, Store, read_store
from otfs_torch.store.keys import SETTINGS


def run_sweep(experiment: Experiment, as_command: bool) -> Results | None:
    """Count every point, and write the results. Only the first process returns them.

    A command always has a folder. Python writes only to `out`.
    """
    plan = Plan(experiment)
    experiment, folder = plan.experiment, Path(experiment.out).expanduser() if experiment.out else None
    folder = folder or (requeued_folder() if as_command else None)
    store = open_store(folder, plan)
    results = Results(store, experiment)
    export = _checked_export(plan, store)
    team = launch(experiment.device, experiment.devices, may_fork=not as_command)
    store = results.store = team.broadcast(store)  # machines need not share a disk

    points = plan.points
    redrawn = (store.target_ber, store.target_bler) != (experiment.target_ber, experiment.target_bler) or bool(
        experiment.style
    )
    if changed := redrawn or not (store.finished and all(_has_row(store, point) for point in points)):
        points = with_earlier(plan, store, team.broadcast(earlier_entries(folder) if folder else None))
        writes = team.is_global_zero and (folder or as_command)
        begin = partial(_begin, store, folder, plan) if writes else lambda: None
        count_missing(team, store, points, begin, shown=as_command)
        store.order_as([point.key for point in plan.points])
    if not team.is_global_zero:
        return None
    if export:
        _export(export, plan)
    results.folder = store.folder or folder
    if changed and store.folder:
        results.write_tables(store.folder)
        write_outputs(store.folder, results, [point for point in points if point.key in store.rows])
        store.finished = not waiting_files(store.folder)
        store.save()
    return results


def count_missing(team: Any, store: Store, points: Sequence[Point], begin: Callable[[], object], shown: bool) -> None:
    """Give each point a current row in the store. `begin` is called once each has passed a trial frame."""
    with running(team, [point for point in points if not _is_current(store, point)]) as runner:
        begin()
        _count(runner, store, shown and team.is_global_zero)


def open_store(folder: Path | None, plan: Plan) -> Store:
    """The folder's store with the plan taken in. Refuses a folder that holds anything else's results."""
    if folder and not (folder / STATE).exists():
        refuse_earlier_run(folder)
    store = read_store(folder) if folder and (folder / STATE).exists() else Store()
    plan.retitle(store.identity["scenario"])
    identity, keys = plan.identity(), plan.experiment.set or {}
    if changed := store.differences(identity, keys, SETTINGS):
        raise InputError(f"{folder} holds a different experiment (other {', '.join(changed)}); choose another --out")
    store.admit(identity, keys)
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
    warning = store.rows.get(point.key, {}).get("warning")
    return warning is not None and OUTDATED not in warning and _has_row(store, point)


def _begin(store: Store, folder: Path | None, plan: Plan) -> None:
    """Claim the folder. A table that has outdated rows is kept as a copy."""
    folder = folder or claim_folder(new_folder("eval"))
    table, copy = folder / "results.csv", folder / "results.before-correction.csv"
    if store.outdated() and table.exists() and not copy.exists():
        shutil.copy2(table, copy)
    store.folder, store.finished = folder, False
    store.target_ber, store.target_bler = plan.experiment.target_ber, plan.experiment.target_bler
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

        try:
            for index in range(len(runner.points)):
                point = runner.choose(index)
                tally = store.tallies.get(point.key, Tally())
                if not (tally.frames and _has_row(store, point)):
                    tally = runner.count(index, tally, partial(report, index, point))
                warning = warning_of(point, tally, partial(runner.twin_errors, index))
                store.rows[point.key] = _row(point, tally, references, limits, warning)
        finally:
            store.save()
        total = len(runner.points)
        bar.update(task, completed=total, description=f"{total} point{'s' * (total != 1)}")


def _row(point: Point, tally: Tally, references: References, limits: Limits, warning: str) -> dict[str, Any]:
    link, asked = point.link, point.experiment
    bound = references.bound(link, max(int(tally.frames), asked.frames or asked.max_frames)) if link.estimates else None
    capped = asked.frames is None and not is_tight(point, tally)
    row = make_row(link, tally, point.snr_db, bound, seed=asked.seed, capped=capped, warning=warning)
    row |= {"pdr_from": point.pdr_from or None, "told": told_of(link), "mcs": point.mcs}
    row |= limits.of(link, point.snr_db, int(tally.frames)) if link.code else {}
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
