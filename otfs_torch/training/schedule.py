"""The default optimiser: Adam, with a short warm-up and a cosine decay."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import nn

from otfs_torch.estimators.bayesian.hypernetwork import with_regimes

_WARM_UP = 0.03  # of the steps
_OPEN_ENDED_WARM_UP_STEPS = 100


def scheduled_adam(parameters: Iterable[nn.Parameter], peak_rate: float, steps: float) -> dict[str, Any]:
    """As `configure_optimizers` returns it. Without a finite number of `steps` the rate does not decay."""

    def factor(step: int) -> float:
        if not math.isfinite(steps) or steps < 1:
            return min(1, (step + 1) / _OPEN_ENDED_WARM_UP_STEPS)
        done = min(step / steps, 1)
        return min(1, (done + 1e-3) / _WARM_UP) * (0.51 + 0.49 * math.cos(math.pi * done))

    optimizer = torch.optim.Adam(parameters, peak_rate, betas=(0.9, 0.99))
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def set_peak_rate(schedule: Any, peak_rate: float) -> None:
    """Of that schedule, from the step at which it stands."""
    schedule.base_lrs = [peak_rate]
    rate = peak_rate * schedule.lr_lambdas[0](schedule.last_epoch)
    schedule.optimizer.param_groups[0].update(initial_lr=peak_rate, lr=rate)


def fit_older_moments(checkpoint: dict[str, Any], parameters: Iterable[nn.Parameter]) -> None:
    """Pad the optimiser's moments in place, where the weights that they belong to have since grown."""
    shapes = {parameter.shape for parameter in parameters}
    for moments in (x for own in checkpoint.get("optimizer_states", ()) for x in own["state"].values()):
        moments |= {key: with_regimes(x) for key, x in moments.items() if torch.is_tensor(x) and x.shape not in shapes}
