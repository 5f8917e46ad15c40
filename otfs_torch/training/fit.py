"""One training run, from its settings to its checkpoints."""

import dataclasses
from pathlib import Path

import torch
from lightning import Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from otfs_torch.inputs import machine, values
from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.inputs.files import new_folder, refuse_earlier_run, write_text
from otfs_torch.inputs.yaml_file import to_yaml
from otfs_torch.link import checkpoint
from otfs_torch.link.methods import build_estimator, stored_name
from otfs_torch.training.callbacks import RunFolder, StepBar
from otfs_torch.training.module import EstimatorTraining
from otfs_torch.training.recipe import Training, make_trainer


def fit(run: Training) -> None:
    """Train, and leave the checkpoints in the run's folder."""
    machine.quieten_lightning()
    estimator, options = build_estimator(run.method, run.options or {}, run.seed)
    run = dataclasses.replace(run, options=options)
    if not any(parameter.requires_grad for parameter in estimator.parameters()):
        raise InputError(f"{run.method} has no parameters to train; evaluate it with eval.py --methods")

    home = Path(run.ckpt_path).resolve().parent if run.ckpt_path else None
    in_place = home is not None and Path(run.out or home).resolve() == home
    keeper = RunFolder(same_folder=in_place)
    trainer = _trainer(run, keeper)
    header = checkpoint.header(stored_name(run.method), options, run.data.covered(estimator), run.recipe())
    module = EstimatorTraining(estimator, run.data, run.seed, run.learning_rate, header)
    module.eval().loss("trial")  # a mistake in a user's class shows before a folder is made
    module.train()
    torch.manual_seed(run.seed + trainer.global_rank)  # for dropout and the like in a user's class
    if trainer.is_global_zero:
        keeper.folder = _folder(run, home if in_place else None)
        write_text(keeper.folder / "config.yaml", to_yaml(_repeatable(run).to_mapping()))
    if (run.trainer or {})["logger"] in (None, True):
        trainer.logger = TensorBoardLogger(keeper.folder, name="", version="", default_hp_metric=False)
    elif not (run.trainer or {})["logger"]:
        trainer.loggers = []
    trainer.fit(module, ckpt_path=run.ckpt_path, weights_only=True)

    if trainer.is_global_zero and not trainer.interrupted:
        baselines = "".join(f", {name} {s['val/nmse_db']:.1f} dB" for name, s in module.baseline_scores.items())
        user_class = f" --methods cross_mf,{run.method}" if ":" in run.method else ""
        if baselines:
            print(f"Validation NMSE: {keeper.best:.1f} dB{baselines}.")
        print(
            f"Saved {keeper.folder / 'best.ckpt'}. Evaluate it with: --ckpt {keeper.folder / 'best.ckpt'}{user_class}"
        )


def _trainer(run: Training, keeper: RunFolder) -> Trainer:
    arguments = dict(run.trainer or {})
    with inside("trainer.max_steps"):
        values.whole(1, 10**9)(arguments["max_steps"])
    arguments["accelerator"] = machine.choose_accelerator(arguments["accelerator"])
    if arguments["devices"] == "auto" and (launched := machine.launcher_shape()):
        arguments["devices"], arguments["num_nodes"] = launched
    if str(arguments["precision"]) not in ("None", "32", "32-true", "64", "64-true"):
        raise InputError("complex tensors need trainer.precision 32 or 64")
    own_bar = arguments["enable_progress_bar"] is not False and "ProgressBar" not in str(arguments["callbacks"])
    return make_trainer(arguments, callbacks=[keeper, *[StepBar()] * own_bar], enable_checkpointing=False)


def _folder(run: Training, resumed_in: Path | None) -> Path:
    if resumed_in:
        if Path(run.ckpt_path or "").name != "last.ckpt" and (resumed_in / "last.ckpt").exists():
            raise InputError(f"resuming here would replace {resumed_in / 'last.ckpt'}; choose a new --out")
        return resumed_in
    if run.out is None:
        return new_folder(run.method.rpartition(":")[2])
    folder = Path(run.out).expanduser()
    last = folder / "last.ckpt"
    refuse_earlier_run(folder, f", or resume it with --ckpt_path {last}" if last.exists() else "")
    return folder


def _repeatable(run: Training) -> Training:
    """The config that trains the same model again, from anywhere, into a new folder."""
    source, colon, name = run.method.rpartition(":")
    method = f"{Path(source).resolve()}:{name}" if colon and source.endswith(".py") else run.method
    return dataclasses.replace(run, method=method, out=None, ckpt_path=None)
