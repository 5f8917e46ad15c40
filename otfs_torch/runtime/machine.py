"""What the machine and its launcher offer: the device, and the processes."""

import logging
import multiprocessing
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil
import torch

from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError

LIGHTNING_NOISE = (
    ".*dataloader is not resumable.*",
    ".*is smaller than the logging interval.*",
    ".*`srun` command is available.*",
    ".*module\\(s\\) in eval mode.*",
    ".*LeafSpec.*",
    ".*GPU available but not used.*",
    ".*find_unused_parameters=True.*",
)
_JOB_FILE = ".slurm_job"
_FIRST_SPECIAL_STEP = 0xFFFFFFF0  # SLURM numbers its batch, extern and interactive steps from here


def choose_accelerator(device: str) -> str:
    """`cpu` or `cuda`, for a choice of those or `auto`."""
    chosen = values.parse_device(device)
    if chosen == "cuda" and not torch.cuda.is_available():
        raise InputError("CUDA was asked for, but torch finds no GPU; use --device cpu, or install a CUDA build")
    return "cuda" if chosen != "cpu" and torch.cuda.is_available() else "cpu"


def launcher_shape() -> tuple[int, int] | None:
    """The processes on each machine and the machines, if torchrun or SLURM's srun started this process."""
    if _number("WORLD_SIZE") and _number("LOCAL_WORLD_SIZE"):
        return _number("LOCAL_WORLD_SIZE"), max(1, _number("WORLD_SIZE") // _number("LOCAL_WORLD_SIZE"))
    if not _started_by_srun():
        return None
    tasks = _number("SLURM_STEP_NUM_TASKS") or _number("SLURM_NTASKS")
    machines = _number("SLURM_STEP_NUM_NODES") or _number("SLURM_NNODES") or 1
    if tasks % machines:
        raise InputError(f"srun started {tasks} tasks on {machines} machines; give each machine as many")
    return tasks // machines, machines


def process_shape(devices: int | None) -> tuple[int, int]:
    """The processes on each machine and the machines: the launcher's, or else `devices`, or else one."""
    launched = launcher_shape()
    if launched is None or (launched == (1, 1) and _started_by_srun()):
        if _number("SLURM_NTASKS") > 1 and not _started_by_srun() and not devices:
            warnings.warn(
                f"this job has {_number('SLURM_NTASKS')} tasks, and runs as one process; start it with srun to use all",
                stacklevel=1,
            )
        return devices or 1, 1
    if devices and devices != launched[0]:
        raise InputError(
            f"the launcher started {launched[0]} process(es) on this machine, not {devices}; leave out --devices"
        )
    return launched


def can_fork() -> bool:
    """Only Linux forks safely once torch is loaded, and a pool's worker may have no children."""
    return sys.platform == "linux" and not multiprocessing.current_process().daemon


def startable(devices: int | None, device: str) -> int | None:
    """`devices` as far as a call from Python can start them: by forking on a CPU, by rerunning a script on GPUs."""
    is_script = hasattr(sys.modules["__main__"], "__file__") and not hasattr(sys, "ps1")
    if (devices or 1) == 1 or launcher_shape() not in (None, (1, 1)) or (can_fork() if device == "cpu" else is_script):
        return devices
    warnings.warn(
        f"one process runs in place of {devices}, since no more can be started from here; use train.py or eval.py "
        "with --devices",
        stacklevel=1,
    )
    return 1


def environment() -> Any:
    """Lightning's plug-in for how the processes were started.

    Left to itself, Lightning takes any SLURM job for one that srun started, unless it is named "bash" or
    "interactive", and then waits for tasks that never come.
    """
    from lightning.fabric.plugins import environments

    if _number("LOCAL_WORLD_SIZE"):
        return environments.TorchElasticEnvironment()
    if _started_by_srun() and launcher_shape() != (1, 1):
        # Lightning reads the job's shape, where `srun -n 2` has only set the step's.
        each, machines = launcher_shape() or (1, 1)
        os.environ.update(
            SLURM_NTASKS=str(each * machines), SLURM_NTASKS_PER_NODE=str(each), SLURM_NNODES=str(machines)
        )
        os.environ["SLURM_NODELIST"] = os.environ.get(
            "SLURM_STEP_NODELIST", os.environ.get("SLURM_NODELIST", "localhost")
        )
        return environments.SLURMEnvironment(auto_requeue=False)
    return environments.LightningEnvironment()


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep torch's operations on the calling thread."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def claim_folder(folder: Path) -> Path:
    """Mark a new folder as this SLURM job's and this command's, so that `requeued_folder` finds it."""
    if "SLURM_JOB_ID" in os.environ:
        (folder / _JOB_FILE).write_text(_job(), encoding="utf-8")
    return folder


def requeued_folder() -> Path | None:
    """The folder under `runs/` that this command made before its job was requeued."""
    marks = Path("runs").glob(f"*/{_JOB_FILE}") if was_requeued() else ()
    return next((mark.parent for mark in marks if mark.read_text(encoding="utf-8") == _job()), None)


def _job() -> str:
    return repr([os.environ.get("SLURM_JOB_ID"), Path(sys.argv[0]).name, *sys.argv[1:]])


def was_requeued() -> bool:
    """Whether SLURM has started this job before."""
    return _number("SLURM_RESTART_COUNT") > 0


def is_first_process() -> bool:
    """Whether this is the process that speaks and writes."""
    names = ("RANK", "LOCAL_RANK", "NODE_RANK", *["SLURM_PROCID"] * _started_by_srun())
    return not any(map(_number, names))


def _started_by_srun() -> bool:
    """A batch script and an interactive shell have the job's variables too, but not those of a step of their own."""
    step = os.environ.get("SLURM_STEP_ID", os.environ.get("SLURM_STEPID", ""))
    own_step = step.isdigit() and int(step) < _FIRST_SPECIAL_STEP and "SLURM_PTY_PORT" not in os.environ
    return own_step and "SLURM_PROCID" in os.environ


def _number(name: str) -> int:
    return int(os.environ[name]) if os.environ.get(name, "").isdigit() else 0


def quieten_lightning() -> None:
    """Keep Lightning's warnings, and drop its banners and tips."""
    for name in ("lightning", "lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)


def free_bytes(device: torch.device) -> float:
    """The memory that is still to be had on a device, within any limit of the process's control group."""
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    free = float(psutil.virtual_memory().available)
    with suppress(OSError, ValueError):  # no such file, or "max"
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()) - psutil.Process().memory_info().rss)
    return free
