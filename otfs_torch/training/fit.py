"""One training run, from its settings to its checkpoints."""

import dataclasses
import signal
import warnings
from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import torch
from lightning import Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import SIGTERMException

from otfs_torch.channel.scenario import Scenario
from otfs_torch.channel.scenario_file import scenario_entries
from otfs_torch.channel.variants import variants
from otfs_torch.checkpoints.reading import Checkpoint, read_checkpoint
from otfs_torch.inputs import machine, plugins, values
from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.inputs.files import new_folder, refuse_earlier_run, write_text
from otfs_torch.inputs.yaml_file import to_yaml
from otfs_torch.link.assumptions import AssumptionWarning
from otfs_torch.methods.naming import Method
from otfs_torch.training.callbacks import RunFolder, StepBar, StopOnSignal
from otfs_torch.training.module import EstimatorTraining
from otfs_torch.training.recipe import Training
from otfs_torch.training.trainer import make_trainer

_SAME_TASK = ("loss", "scenario", "set", "detector", "data")


class Trained(NamedTuple):
    """The `best` checkpoint, its validation `score` under the tag `monitor`, and the baselines' scores."""

    best: Path
    monitor: str
    score: float
    baselines: dict[str, float]


def prepare(run: Training) -> tuple[Training, EstimatorTraining]:
    """The run as it can be repeated from anywhere, and its module."""
    scenarios: list[Scenario] = []
    if run.scenario is not None or run.set:
        with inside("scenario"):
            source = "paper" if run.scenario is None else run.scenario
            scenarios = [variant.scenario for variant in variants(source, run.set or {})]
            run = dataclasses.replace(run, scenario=scenario_entries(source))
    module = EstimatorTraining(run, scenarios)
    own = plugins.options_of(module.estimator) if module.estimator and isinstance(run.method, str) else {}
    names: dict[str, Any] = {
        key: plugins.absolute(x) for key in ("method", "detector") if isinstance(x := getattr(run, key), str)
    }
    if isinstance(waveform := run.whole_method().common.get("waveform"), str):
        own["waveform"] = plugins.absolute(waveform)
    run = dataclasses.replace(run, options=(run.options or {}) | own, **names)
    module.header = module.describe(run.data.covered(module.method, scenarios), run.recipe())
    return run, module


def config_text(run: Training) -> str:
    """The config that trains the same model again, into a new folder."""
    return to_yaml(values.as_plain(dataclasses.replace(run, out=None, ckpt_path=None).to_mapping()))


def fit(run: Training, as_command: bool = False) -> Trained:
    """Train, and leave the checkpoints in the run's folder. SIGTERM saves `last.ckpt`, and exits with status 143."""
    machine.quieten_lightning()
    with warnings.catch_warnings(), torch.random.fork_rng([]):
        warnings.simplefilter("ignore", AssumptionWarning)  # hard frames are drawn on purpose
        for pattern in machine.LIGHTNING_NOISE:
            warnings.filterwarnings("ignore", pattern)
        run, module = prepare(run)
        training = {part: part.training for part in module.modules()}
        try:
            return _fit(run, module, as_command)
        finally:
            for part, mode in training.items():
                part.training = mode


def _fit(run: Training, module: EstimatorTraining, as_command: bool) -> Trained:
    run = _after_requeue(run)
    resumed = read_checkpoint(run.ckpt_path) if run.ckpt_path else None
    home = resumed.path.resolve().parent if resumed else None
    in_place = home is not None and Path(run.out or home).expanduser().resolve() == home
    keeper = RunFolder(same_folder=in_place and resumed is not None and _check_resumed(resumed, module))
    arguments = run.trainer or {}
    shows_bar = as_command if arguments["enable_progress_bar"] is None else arguments["enable_progress_bar"]
    own_bar = shows_bar and "ProgressBar" not in str(arguments["callbacks"])
    arguments = arguments | {"enable_progress_bar": shows_bar or "ProgressBar" in str(arguments["callbacks"])}
    trainer = make_trainer(arguments, [keeper, StopOnSignal(keeper), *[StepBar()] * own_bar], may_fork=not as_command)
    if resumed and not in_place:
        _check_resumed(resumed, module)
    module.eval().loss("trial")  # a mistake in a user's class shows before a folder is made
    module.train()
    torch.manual_seed(run.seed + trainer.global_rank)  # for dropout and the like in a user's class
    if trainer.is_global_zero:
        keeper.folder = _folder(run, home if in_place else None)
        write_text(keeper.folder / "config.yaml", config_text(run))
    _set_logger(trainer, arguments, keeper.folder)
    forks = "fork" in str(getattr(trainer.strategy, "_start_method", ""))
    try:
        with machine.one_thread() if forks else nullcontext():
            trainer.fit(module, ckpt_path=run.ckpt_path, weights_only=True)
    except torch.OutOfMemoryError:
        raise InputError(
            "a batch does not fit the device's memory; halve --data.batch_size, double "
            "--trainer.accumulate_grad_batches, and resume any last.ckpt"
        ) from None
    except SIGTERMException:  # before the first step
        raise SystemExit(128 + signal.SIGTERM) from None
    if trainer.interrupted:
        raise KeyboardInterrupt

    best = keeper.folder / "best.ckpt"
    if trainer.is_global_zero and best.exists():
        module.load_state_dict(torch.load(best, map_location="cpu", weights_only=True)["state_dict"])
    baselines = {name: scores[module.monitor] for name, scores in module.baseline_scores.items()}
    return Trained(best, module.monitor, keeper.best, baselines)


def _after_requeue(run: Training) -> Training:
    """A job that SLURM has requeued runs its script again, and goes on from what it saved."""
    folder = Path(run.out).expanduser() if run.out else machine.requeued_folder()
    if folder is None or not machine.was_requeued():
        return run
    last = folder / "last.ckpt"
    return dataclasses.replace(run, out=str(folder), ckpt_path=str(last) if last.exists() else run.ckpt_path)


def _check_resumed(resumed: Checkpoint, module: EstimatorTraining) -> bool:
    """Refuse weights that do not fit. Returns whether validation scores the same task as before."""
    for part in filter(None, (module.estimator, module.detection)):
        if part.state_dict() or resumed.detector:
            resumed.restore(part)
    if module.waveform is not None:
        resumed.restore(module.waveform)
    steps = torch.load(resumed.path, map_location="cpu", weights_only=True)["global_step"]
    if (most := (module.run.trainer or {})["max_steps"]) < steps:
        raise InputError(f"{resumed.path} has had {steps} steps already, more than trainer.max_steps of {most}")
    now, then = module.header["training"], resumed.training
    then = then | {"data": type(module.data).from_mapping(then["data"]).to_mapping()}
    return all(now.get(key) == then.get(key) for key in _SAME_TASK)


class _Logger(TensorBoardLogger):
    """Without Lightning's `epoch`, which is constant here, and which TensorBoard would open on."""

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        super().log_metrics({tag: value for tag, value in metrics.items() if tag != "epoch"}, step)


def _set_logger(trainer: Trainer, arguments: dict[str, Any], folder: Path) -> None:
    if "logger" in arguments.get("objects", {}):
        return
    if arguments["logger"] in (None, True):
        trainer.logger = _Logger(folder, name="", version="", default_hp_metric=False)
    elif not arguments["logger"]:
        trainer.loggers = []


def _folder(run: Training, resumed_in: Path | None) -> Path:
    if resumed_in:
        if Path(run.ckpt_path or "").name != "last.ckpt" and (resumed_in / "last.ckpt").exists():
            raise InputError(f"resuming here would replace {resumed_in / 'last.ckpt'}; choose a new --out")
        return resumed_in
    if run.out is None:
        return machine.claim_folder(new_folder(Method(run.method).short_name))
    folder = Path(run.out).expanduser()
    last = folder / "last.ckpt"
    if not (machine.was_requeued() and not (folder / "best.ckpt").exists() and not (folder / "results.csv").exists()):
        refuse_earlier_run(folder, f", or resume it with --ckpt_path {last}" if last.exists() else "")
    return folder
