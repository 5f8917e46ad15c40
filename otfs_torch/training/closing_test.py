"""The end of a training: its best checkpoint beside the paper's two methods, each with its own transmitter."""

import warnings
from contextlib import suppress
from typing import NamedTuple

import torch
from lightning import Trainer
from lightning.fabric.plugins.environments import LightningEnvironment

from otfs_torch.inputs.errors import InputError
from otfs_torch.link.catalogue.presets import SENSORS
from otfs_torch.training.link_data import LinkData
from otfs_torch.training.module import LinkModule

RIVALS = ("cross_mf", "multi_pilot")


class ClosingScores(NamedTuple):
    """The test's `data`, the `model`'s scores by tag, and those of the `rivals` that can run there."""

    data: LinkData
    model: dict[str, float]
    rivals: dict[str, dict[str, float]]


def closing_test(module: LinkModule, data: LinkData, device: torch.device) -> ClosingScores | None:
    """On one device, whatever it was trained on. `None`, with a warning, if the model cannot run there."""

    def scores(tested: LinkModule) -> dict[str, float]:
        trainer = Trainer(
            accelerator=device.type,
            devices=[device.index or 0] if device.type == "cuda" else 1,
            plugins=[LightningEnvironment()],
            inference_mode=False,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            default_root_dir="runs",
        )
        return dict(trainer.test(tested, data, verbose=False)[0])

    try:
        own = scores(module)
    except InputError as error:
        warnings.warn(f"the closing test on {data.scenario.name} is left out, since {error}", stacklevel=1)
        return None
    rivals = {}
    for name in SENSORS if module.method.senses else RIVALS:
        with suppress(InputError):
            rivals[name] = scores(LinkModule(name))
    return ClosingScores(data, own, rivals)
