"""One training run, from its settings to its checkpoints."""

import dataclasses
import math
import signal
import warnings
from contextlib import ExitStack, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import torch
from lightning.pytorch.callbacks import LearningRateMonitor
from lightning.pytorch.utilities.exceptions import SIGTERMException

from otfs_torch.benchmark.planning.idle_options import warn_of_idle_keys
from otfs_torch.channel.scenario import Scenario
from otfs_torch.channel.scenario_file import scenario_entries
from otfs_torch.channel.variants import variants
from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.inputs.files import locked, new_folder, refuse_earlier_run, write_text
from otfs_torch.inputs.yaml_file import to_yaml
from otfs_torch.link.assumptions import AssumptionWarning
from otfs_torch.link.catalogue.loading import with_built_parts
from otfs_torch.link.catalogue.naming import Method
from otfs_torch.link.catalogue.weights import with_untrained_parts
from otfs_torch.link.checkpoints.reading import Checkpoint, load_plain, read_checkpoint
from otfs_torch.runtime import machine, plugins
from otfs_torch.training.baselines import Baselines, compared_by
from otfs_torch.training.board import Board, RunLogger, run_logger, write_scalars
from otfs_torch.training.callbacks import Interrupted, RunFolder, StepBar, StopOnSignal
from otfs_torch.training.closing_test import ClosingScores, closing_test
from otfs_torch.training.module import LinkModule
from otfs_torch.training.recipe import FUNCTIONS, Training
from otfs_torch.training.recipe_data import RecipeData
from otfs_torch.training.trainer import make_trainer, naming_the_cause, will_fork

_SAME_TASK = ("loss", "scenario", "set", "detector", "data")


class Trained(NamedTuple):
    """The `best` checkpoint, its validation `score` under the tag `monitor`, the baselines' scores, and its test."""

    best: Path
    monitor: str
    score: float
    baselines: dict[str, float]
    tested: ClosingScores | None = None


def prepare(run: Training) -> tuple[Training, LinkModule, RecipeData]:
    """The run of one seed as it can be repeated from anywhere, its module and its data."""
    scenarios: list[Scenario] = []
    if run.scenario is not None or run.set:
        with inside("scenario"):
            source = "paper" if run.scenario is None else run.scenario
            scenarios = [variant.scenario for variant in variants(source, run.set or {})]
            run = dataclasses.replace(run, scenario=scenario_entries(source))
        warn_of_idle_keys(run.set or {}, scenarios)
    method = with_untrained_parts(run.whole_method(), run.seed)
    apart = run.loss == "samples"  # no other part learns then, so those keep their shipped weights
    if apart:
        method = _with_shipped_weights(method, with_built_parts(run.whole_method()))
    if run.init and not run.ckpt_path:
        method = _started(method, read_checkpoint(run.init))
    module = LinkModule(method, run.loss, run.optimizer, run.metrics, run.learning_rate)
    module.label = run.whole_method().label
    module.refuse_untrainable()
    if apart and not any(scenario.stages or scenario.phase_noise_hz for scenario in scenarios):
        raise InputError("there is no hardware to learn from; give a --scenario that has stages under hardware")
    if scenarios and module.estimator is not None and not (run.ckpt_path or apart):
        module.estimator.learn_statistics(scenarios)
    own = plugins.options_of(module.estimator) if module.estimator and isinstance(run.method, str) else {}
    parts = {key: getattr(run, key) for key in ("method", "detector", *FUNCTIONS)}
    names: dict[str, Any] = {key: plugins.absolute(x) for key, x in parts.items() if isinstance(x, str)}
    if run.metrics:
        names["metrics"] = {name: plugins.absolute(x) if isinstance(x, str) else x for name, x in run.metrics.items()}
    for option in ("waveform", "compensate"):
        if isinstance(spec := run.whole_method().common.get(option), str):
            own[option] = plugins.absolute(spec)
    run = dataclasses.replace(run, options=(run.options or {}) | own, **names)
    module.recipe = run.recipe()
    return run, module, RecipeData(run.data, scenarios, run.seed)


def config_text(run: Training) -> str:
    """The config that trains the same model again, into a new folder. It leaves out what would do nothing."""
    entries = dataclasses.replace(run, out=None, ckpt_path=None).to_mapping()
    if run.optimizer is not None:
        del entries["learning_rate"]
    if run.scenario is not None:
        entries["data"] = {key: x for key, x in entries["data"].items() if key not in run.data.OF_RANDOM_CHANNELS}
    return to_yaml(values.as_plain(entries))


def each_seed(run: Training) -> list[Training]:
    """A run for each seed. Several go into folders of their own, none of which may hold a run already."""
    if not isinstance(run.seed, tuple):
        return [run]
    home = Path(run.out).expanduser() if run.out else machine.requeued_folder()
    if home is None and machine.is_first_process():
        prepare(dataclasses.replace(run, seed=run.seed[0]))  # a mistake shows before a folder is made
        home = machine.claim_folder(new_folder(Method(run.method).short_name))
    runs = [dataclasses.replace(run, seed=seed, out=str(home / f"seed_{seed}") if home else None) for seed in run.seed]
    if home and machine.is_first_process() and not machine.was_requeued():
        for folder in (home, *(Path(str(own.out)) for own in runs)):
            refuse_earlier_run(folder)
    return runs


def fit(run: Training, as_command: bool = False) -> Trained:
    """Train, and leave the checkpoints in the run's folder. SIGTERM saves `last.ckpt`, and exits with status 143."""
    machine.quieten_lightning()
    with warnings.catch_warnings(), torch.random.fork_rng([]), ExitStack() as stack:
        warnings.simplefilter("ignore", AssumptionWarning)  # hard frames are drawn on purpose
        for pattern in machine.LIGHTNING_NOISE:
            warnings.filterwarnings("ignore", pattern)
        run, module, data = prepare(_after_requeue(run))
        for part in module.modules():
            stack.callback(setattr, part, "training", part.training)
        try:
            return _fit(run, module, data, as_command, stack)
        except SIGTERMException:  # before the first step
            raise SystemExit(128 + signal.SIGTERM) from None
        except Interrupted:
            raise KeyboardInterrupt from None


def _fit(run: Training, module: LinkModule, data: RecipeData, as_command: bool, stack: ExitStack) -> Trained:
    resumed = read_checkpoint(run.ckpt_path) if run.ckpt_path else None
    home = resumed.path.resolve().parent if resumed else None
    in_place = home is not None and Path(run.out or home).expanduser().resolve() == home
    same_task = resumed is not None and _check_resumed(resumed, run, module)
    has_best = in_place and home is not None and (home / "best.ckpt").exists()
    keeper, baselines = RunFolder(same_folder=has_best and same_task), Baselines(data)
    callbacks = [
        baselines,
        keeper,
        StopOnSignal(keeper),
        Board(data, baselines),
        LearningRateMonitor("step"),
        StepBar(),
    ]
    arguments = run.trainer or {}
    if arguments["enable_progress_bar"] is None:
        arguments = arguments | {"enable_progress_bar": as_command}
    trainer = make_trainer(arguments, callbacks, may_fork=not as_command)
    torch.manual_seed(run.seed)  # for lazy layers, which take their shapes and weights here
    module.eval().loss(data.batch("trial"))  # a mistake in a user's class shows before a folder is made
    module.train()
    torch.manual_seed(run.seed + trainer.global_rank)  # for dropout and the like in a user's class
    if trainer.is_global_zero:
        keeper.folder = _folder(run, home if in_place else None, stack)
        write_text(keeper.folder / "config.yaml", config_text(run))
    if arguments["logger"] in (None, True) and "logger" not in arguments.get("objects", {}):
        trainer.logger = RunLogger(keeper.folder)
    with machine.one_thread() if will_fork(trainer) else nullcontext(), naming_the_cause(trainer):
        trainer.fit(module, datamodule=data, ckpt_path=run.ckpt_path, weights_only=True)
    if trainer.interrupted:
        raise KeyboardInterrupt
    best, tag = keeper.folder / "best.ckpt", compared_by(module)
    if not trainer.is_global_zero:
        return Trained(best, tag, math.nan, {})
    stored = load_plain(best, "train again")
    module.load_state_dict(stored["state_dict"])
    tested = (
        closing_test(module, data.closing_test(), trainer.strategy.root_device) if trainer.limit_test_batches else None
    )
    if tested and run_logger(trainer):
        for name, scores in ({"": tested.model} | tested.rivals).items():
            write_scalars(keeper.folder / name, scores, stored["global_step"] - 1)
    score = keeper.best_scores.get(tag, keeper.best)
    return Trained(best, tag, score, {name: scores[tag] for name, scores in baselines.scores.items()}, tested)


def _with_shipped_weights(untrained: Method, shipped: Method) -> Method:
    """The `shipped` method with the compensator of the `untrained` one, which the run's seed has drawn."""
    own = untrained.common.get("compensate")
    return Method(shipped, compensate=own) if isinstance(own, torch.nn.Module) else shipped


def _started(method: Method, start: Checkpoint) -> Method:
    """The method with the weights of `--init`, in each part that the checkpoint has any for."""
    parts: dict[str, Any] = {
        "estimator": method.source,
        "detector": method.common.get("detector"),
        "waveform": method.common.get("waveform"),
        "compensator": method.common.get("compensate"),
        "constellation": method.common.get("constellation"),
    }
    stored = (
        start.weights,
        start.detector_weights,
        start.waveform_weights,
        start.compensator_weights,
        start.constellation_weights,
    )
    for name, weights in zip(parts, stored, strict=True):
        if weights and not isinstance(parts[name], torch.nn.Module):
            raise InputError(
                f"{start.path} holds the weights of a {name}, and this method has none to take them; name it"
            )
        if weights:
            start.restore(parts[name])
    pilot = start.common.get("pilot")
    if torch.is_tensor(pilot) and "pilot" not in method.common:
        return Method(method, pilot=torch.nn.Parameter(pilot) if start.learns_pilot else pilot)
    if start.learns_pilot and isinstance(own := method.common["pilot"], torch.nn.Parameter):
        own.data = start.common["pilot"].to(own)
    return method


def _after_requeue(run: Training) -> Training:
    """A job that SLURM has requeued runs its script again, and goes on from what it saved."""
    folder = Path(run.out).expanduser() if run.out else machine.requeued_folder()
    if folder is None or not machine.was_requeued():
        return run
    last = folder / "last.ckpt"
    return dataclasses.replace(run, out=str(folder), ckpt_path=str(last) if last.exists() else run.ckpt_path)


def _check_resumed(resumed: Checkpoint, run: Training, module: LinkModule) -> bool:
    """Refuse weights that do not fit. Returns whether validation scores the same task as before."""
    for part in filter(None, (module.estimator, module.detection)):
        if part.state_dict() or resumed.detector:
            resumed.restore(part)
    for own in filter(None, (module.waveform, module.compensator)):
        resumed.restore(own)
    if (most := (run.trainer or {})["max_steps"]) < resumed.steps:
        raise InputError(f"{resumed.path} has had {resumed.steps} steps already, more than trainer.max_steps of {most}")
    now = {"loss": module.objective} | module.recipe
    then = {"loss": module.usual_objective} | resumed.training
    then["data"] = type(run.data).from_mapping(then["data"]).to_mapping()
    return all(now.get(key) == then.get(key) for key in _SAME_TASK)


def _folder(run: Training, resumed_in: Path | None, stack: ExitStack) -> Path:
    """The run's folder, locked until the `stack` closes."""
    if resumed_in and Path(run.ckpt_path or "").name != "last.ckpt" and (resumed_in / "last.ckpt").exists():
        raise InputError(f"resuming here would replace {resumed_in / 'last.ckpt'}; choose a new --out")
    given = resumed_in or (Path(run.out).expanduser() if run.out else None)
    folder = given or machine.claim_folder(new_folder(Method(run.method).short_name))
    stack.enter_context(locked(folder))
    starts_again = machine.was_requeued() and not any((folder / x).exists() for x in ("best.ckpt", "results.csv"))
    if not (resumed_in or starts_again):
        last = folder / "last.ckpt"
        refuse_earlier_run(folder, f", or resume it with --ckpt_path {last}" if last.exists() else "")
    return folder
