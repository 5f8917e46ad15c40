"""Both commands under a scheduler, with its variables set by hand."""

import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

from otfs_torch.benchmark.counting.runner import Job, Runner
from otfs_torch.benchmark.measures.tally import Tally
from otfs_torch.benchmark.planning.options import Experiment
from otfs_torch.benchmark.planning.plan import Plan
from otfs_torch.link.checkpoints.reading import read_checkpoint
from otfs_torch.runtime import machine
from otfs_torch.training.trainer import make_trainer, parse_trainer
from tests.reference import ROOT

JOB = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "2", "SLURM_NTASKS_PER_NODE": "2", "SLURM_NNODES": "1"}
JOB |= {"SLURM_PROCID": "0", "SLURM_LOCALID": "0", "SLURM_NODEID": "0", "SLURM_JOB_NAME": "mine"}
STEP = {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "2", "SLURM_STEP_NUM_NODES": "1"}
TURN = """
import os, pathlib, torch, otfs_torch
class Turn(otfs_torch.Estimator):
    def __init__(self):
        super().__init__()
        self.turn = torch.nn.Parameter(torch.tensor([1j]))
    def forward(self, seen):
        if self.training:
            with open("rank" + os.environ.get("SLURM_PROCID", "0"), "a") as file:
                print(seen.beams.abs().sum().item(), self.turn.item(), file=file)
        return seen.paths(seen.sines, seen.sines, seen.sines * self.turn)
"""


@pytest.fixture
def variables(monkeypatch):
    monkeypatch.setattr(os, "environ", dict(os.environ))
    return os.environ


@pytest.mark.parametrize(
    ("given", "shape"),
    [
        (JOB, None),
        (JOB | STEP, (2, 1)),
        (JOB | STEP | {"SLURM_NTASKS": "8", "SLURM_STEP_NUM_TASKS": "8", "SLURM_STEP_NUM_NODES": "2"}, (4, 2)),
        (JOB | STEP | {"SLURM_PTY_PORT": "1"}, None),
        (JOB | {"SLURM_STEP_ID": "4294967290"}, None),
        (JOB | STEP | {"WORLD_SIZE": "8", "LOCAL_WORLD_SIZE": "4"}, (4, 2)),
    ],
    ids=["sbatch", "srun", "two machines", "srun --pty", "salloc", "torchrun under srun"],
)
def test_only_srun_and_torchrun_count_as_launchers(variables, given, shape):
    variables.update(given)
    assert machine.launcher_shape() == shape


def test_a_script_without_srun_runs_as_one_process_and_says_so(variables, train, evaluate, capsys):
    variables.update(JOB)
    train("--out run")
    assert "start it with srun" in capsys.readouterr().err
    assert evaluate("--ckpt run --methods no_pilot --snr 0 --frames 2")


def test_a_requeued_evaluation_finds_its_folder(variables, workdir, monkeypatch):
    from otfs_torch.cli.evaluate import main

    monkeypatch.setattr("otfs_torch.benchmark.evaluation.sweep.write_outputs", lambda *_: None)
    for restarts in "01":
        variables.update(SLURM_JOB_ID="7", SLURM_RESTART_COUNT=restarts)
        main(["--methods", "no_pilot", "--snr", "0", "--frames", "2"])
    assert [path.name for path in Path("runs").iterdir()] == ["eval-001"]


def test_srun_trains_complex_weights_until_sigterm_and_a_requeued_job_goes_on(variables, train):
    Path("turn.py").write_text(TURN)
    flags = "--method turn.py:Turn --data.batch_size 2 --data.validation_batches 1 --device cpu --out run"
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        shared = JOB | STEP | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1])}
    del shared["SLURM_NTASKS_PER_NODE"]  # as after `srun -n 2`
    command = [sys.executable, ROOT / "train.py", *flags.split(), "--trainer.max_steps", "100000"]
    tasks = [
        subprocess.Popen(
            command, env=variables | shared | {"SLURM_PROCID": rank, "SLURM_LOCALID": rank}, stdout=subprocess.DEVNULL
        )
        for rank in "01"
    ]
    try:
        while not (Path("rank1").exists() and Path("rank1").read_text().count("\n") > 2):
            assert all(task.poll() is None for task in tasks)
            time.sleep(0.02)
        tasks[1].send_signal(signal.SIGTERM)
        assert [task.wait(120) for task in tasks] == [143, 143]
    finally:
        for task in tasks:
            task.kill()
    first, second = ([line.split() for line in Path(name).read_text().splitlines()] for name in ("rank0", "rank1"))
    assert len({frames for frames, _ in first + second}) == 2 * len(first)
    assert [turn for _, turn in first] == [turn for _, turn in second] != ["1j"] * len(first)
    assert torch.load("run/last.ckpt")["global_step"] == len(first)

    variables.update(SLURM_JOB_ID="7", SLURM_RESTART_COUNT="1")
    train(f"{flags} --trainer.max_steps {len(first) + 2}")
    assert len(Path("rank0").read_text().splitlines()) == len(first) + 2
    assert read_checkpoint("run/best.ckpt").weights["turn"].imag > 0.5


def test_every_device_gets_a_share_of_a_point(monkeypatch):
    class Team:
        world_size, device = 4, torch.device("cpu")
        broadcast = staticmethod(lambda value: value)

    monkeypatch.setattr(torch.distributed, "all_gather_object", lambda into, own: into.__setitem__(slice(4), [own] * 4))
    shares, points = [], Plan(Experiment(methods=("cross_mf",), snr=(0,))).points
    for Team.global_rank in range(4):
        Runner(Team, points, lambda jobs: shares.append(jobs) or [Tally()] * len(jobs), [4096], 1)._share(
            Job(0, range(256, 512), None), 4096
        )
    assert [[job.frames for job in jobs] for jobs in shares] == [[range(at, at + 64)] for at in range(256, 512, 64)]


def test_training_takes_one_gpu_unless_told_otherwise(monkeypatch):
    built = {}
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    arguments = parse_trainer({})
    monkeypatch.setattr("lightning.Trainer.__init__", lambda self, **given: built.update(given))
    make_trainer(arguments, [], may_fork=False)
    assert (built["accelerator"], built["devices"]) == ("cuda", 1)
