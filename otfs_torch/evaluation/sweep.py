"""What `eval.py` does with an experiment: a sweep of simulated frames, or a capture."""

import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from lightning.fabric import Fabric
from rich import progress as bars
from rich.console import Console

from otfs_torch.captures.export import check_export, export_frames
from otfs_torch.evaluation.experiment import Experiment
from otfs_torch.evaluation.folder import Progress
from otfs_torch.evaluation.outputs import write_outputs
from otfs_torch.evaluation.plan import Plan, Point, repeating_config
from otfs_torch.evaluation.recorded import CaptureRun
from otfs_torch.evaluation.runner import Runner, is_tight, running
from otfs_torch.inputs import machine
from otfs_torch.inputs.errors import InputError
from otfs_torch.inputs.files import new_folder, refuse_earlier_run, write_text
from otfs_torch.inputs.yaml_file import to_yaml
from otfs_torch.metrics.leaderboard import leaderboard
from otfs_torch.metrics.published import read_published
from otfs_torch.metrics.results import Row, make_row, write_table
from otfs_torch.metrics.sent_frames import References
from otfs_torch.metrics.tally import Tally
from otfs_torch.report.text import leaderboard_table, plain_text, results_table


def run_sweep(experiment: Experiment) -> None:
    """Count every point, going on from what the folder holds, and write the results."""
    plan, published = Plan(experiment), read_published(experiment.published)
    experiment, progress = plan.experiment, Progress(plan.identity())
    if experiment.out:
        progress.resume(Path(experiment.out).expanduser())
    export = Path(experiment.export).expanduser() if experiment.export else None
    if export:
        check_export(export, plan.points[0].link, experiment.frames or 0)
        if export.exists() and not progress.tallies:
            raise InputError(f"{export} already exists; choose another name for --export")

    fabric = _launch(experiment)
    with running(fabric, plan) as runner:
        # Machines need not share a disk: only the first process's folder counts.
        progress.tallies = fabric.broadcast(progress.tallies)
        if fabric.is_global_zero:
            progress.folder = Path(experiment.out).expanduser() if experiment.out else new_folder("eval")
            if not progress.finished:
                progress.save()
                config = repeating_config(experiment, plan.entrants, plan.scenarios)
                write_text(progress.folder / "config.yaml", to_yaml(config))
        _count(runner, plan, progress)
    if progress.folder is not None:
        if export and not export.exists():
            export_frames(export, plan.points[0].link, experiment.frames or 0, plan.points[0].snr_db, experiment.seed)
            print(f"Exported {experiment.frames} frames to {export}.")
        elif export:
            warnings.warn(f"{export} already exists, and is left as it is", stacklevel=1)
        _conclude(plan, progress, progress.folder, published)


def run_capture(experiment: Experiment) -> None:
    """Receive a capture with each method."""
    if (experiment.devices or 1) > 1:
        raise InputError("a capture is received by one process; leave out --devices")
    if experiment.out:
        refuse_earlier_run(Path(experiment.out).expanduser())
    run, rows = CaptureRun(experiment), []
    for link in run.links:
        next(run.recording.batches(link.to(experiment.device), experiment.memory_gb))  # fail before a folder exists
    folder = Path(experiment.out).expanduser() if experiment.out else new_folder("capture")
    with _bar(shown=True) as bar:
        for link in run.links:
            task = bar.add_task(link.name, total=run.recording.frames)
            rows.append(run.receive(link, folder, partial(_advance, bar, task)))
    write_text(folder / "config.yaml", to_yaml(repeating_config(experiment, run.entrants, [run.described])))
    write_table(folder / "results.csv", rows)
    print(plain_text(results_table(rows)))
    print(f"\nEach method's paths, bits and LLRs are in {folder}.")


def _launch(experiment: Experiment) -> Fabric:
    machine.quieten_lightning()
    devices, machines = machine.launcher_shape() or (1, 1)
    try:
        fabric = Fabric(accelerator=experiment.device, devices=experiment.devices or devices, num_nodes=machines)
        fabric.launch()
    except (ValueError, RuntimeError) as error:
        raise InputError(f"devices: {error}") from error
    return fabric


def _bar(shown: bool) -> bars.Progress:
    columns = bars.TextColumn("{task.description}", markup=False), bars.BarColumn(), bars.TaskProgressColumn()
    return bars.Progress(*columns, bars.TimeElapsedColumn(), console=Console(stderr=True), disable=not shown)


def _advance(bar: bars.Progress, task: bars.TaskID, frames: int) -> None:
    bar.update(task, completed=frames)


def _count(runner: Runner, plan: Plan, progress: Progress) -> None:
    most = plan.experiment.frames or plan.experiment.max_frames
    with _bar(shown=runner.fabric.is_global_zero) as bar:
        task = bar.add_task("", total=len(plan.points))

        def report(done: int, point: Point, tally: Tally) -> None:
            progress.record(point.key, tally)
            doing = f"{point.link.name} at {point.snr_db:g} dB, {int(tally.frames)} frames"
            bar.update(task, completed=done + tally.frames / most, description=f"{doing:44}")

        try:
            for done, point in enumerate(plan.points):
                runner.count(done, progress.tallies.get(point.key, Tally()), partial(report, done, point))
        finally:
            if not progress.finished:
                progress.save()
        bar.update(task, completed=len(plan.points), description=f"{len(plan.points)} points")


def _conclude(plan: Plan, progress: Progress, folder: Path, published: Sequence[Row]) -> None:
    experiment, references = plan.experiment, References(plan.experiment.seed)
    rows, costs = [], []
    for point in plan.points:
        link, tally = point.link, progress.tallies[point.key]
        bound = references.bound(link, experiment.frames or experiment.max_frames) if link.estimator else None
        capped = experiment.frames is None and not is_tight(point, tally, experiment.tolerance)
        rows.append(make_row(link, tally, point.snr_db, bound, seed=experiment.seed, capped=capped))
        costs.append((sum(parameter.numel() for parameter in link.parameters()), tally.seconds))
    leaders = leaderboard(rows, costs, experiment.target_ber)
    if not progress.finished:
        write_table(folder / "results.csv", rows)
        write_table(folder / "leaderboard.csv", leaders)
        write_outputs(folder, plan, rows, leaders, published)
        progress.finished = True
        progress.save()
    print(plain_text(results_table(rows)), plain_text(leaderboard_table(leaders)), sep="\n\n", flush=True)
    logs = "runs" if folder.resolve().is_relative_to(Path("runs").resolve()) else folder
    print(
        f"\nOpen {folder / 'report.html'}, with results.csv and figures/ beside it, or run: tensorboard --logdir {logs}"
    )
