"""`otfs.train`, which `train.py` shares its work with. Lightning loads only once it is called."""

from pathlib import Path
from typing import Any

from otfs_torch.inputs.errors import InputError
from otfs_torch.link.catalogue.naming import MethodSource


def train(method: MethodSource | None = None, **options: Any) -> Path:
    """Train a method on frames that are simulated on the fly, and return the path of its `best.ckpt`.

    Args:
        method: a learned method's name, a user's `Estimator` or `Detector`, or a `Method` that holds them.
            An instance is trained in place, and is left with its best weights.
        options: those of `train.py`, such as `scenario="cdl_c"`, `set={"antennas": [1, 2]}`, `detector=`, `init=`,
            `loss=`, `optimizer=` and `metrics=` as for `LinkModule`,
            `learning_rate=`, `out=` and `ckpt_path=`. The keys of its groups `data` and `trainer` may
            be given bare, as `batch_size=8` and `max_steps=500`, or as mappings, as `trainer={"max_steps": 500}`.
    """
    from otfs_torch.training.fit import fit
    from otfs_torch.training.recipe_sources import dotted, resolve_config

    run = resolve_config(dotted({"method": method} | options))
    if isinstance(run.seed, tuple):
        raise InputError("otfs.train takes one seed; call it for each, or use train.py --seed 0,1,2")
    return fit(run).best
