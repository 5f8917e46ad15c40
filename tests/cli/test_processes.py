"""The commands as real processes: several at once, killed, and installed from a wheel."""

import json
import os
import subprocess
import sys
import time
import zipfile
from pathlib import Path

from tests.reference import ROOT

SWEEP = "--methods cross_mf,unfolded --snr -8,0 --max-frames 300"


def python(*arguments, **environment):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, env=os.environ | environment
    )
    assert done.returncode == 0, done.stderr[-2000:]
    return done.stdout


def test_two_processes_killed_and_resumed_by_torchrun_count_as_one(evaluate):
    evaluate(SWEEP, out="one")
    command = [ROOT / "eval.py", *SWEEP.split(), "--device", "cpu", "--out", "two"]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "start_new_session": True}
    with subprocess.Popen([sys.executable, *command, "--devices", "2"], **quiet) as first:
        state = Path("two/state.json")
        while not (state.exists() and json.loads(state.read_text())["tallies"]):
            assert first.poll() is None
            time.sleep(0.02)
        os.killpg(first.pid, 9)
    assert not json.loads(state.read_text())["finished"]
    shown = python(
        "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1", "--nproc-per-node=2", *command
    )
    assert shown.count("report.html") == 1
    assert Path("two/results.csv").read_text() == Path("one/results.csv").read_text()


def test_python_trains_on_two_processes_without_starting_its_script_again(workdir):
    script = """
import os, torch, otfs_torch as otfs
print("started")
class Spy(otfs.Estimator):
    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(1j))
    def forward(self, seen):
        open("process" + str(os.getpid()), "w").close()
        return seen.paths(seen.sines, seen.sines, seen.sines * self.gain)
spy = Spy()
print(otfs.train(spy, devices=2, device="cpu", max_steps=2, batch_size=2, validation_batches=1), spy.gain.item())
"""
    *started, path, gain = python("-u", "-c", script).split()
    assert started.count("started") == 1 and Path(path).exists() and 0 < abs(complex(gain) - 1j) < 0.1
    assert len(list(workdir.glob("process*"))) == 3


def test_the_package_help_and_a_typo_load_neither_lightning_nor_matplotlib():
    script = """
import contextlib, sys
from otfs_torch.cli.evaluate import main
for flag in ("--help", "--frame"):
    with contextlib.suppress(SystemExit):
        main([flag])
print({"lightning", "matplotlib", "sionna"} & set(sys.modules))
"""
    shown = python("-c", script, PYTHONPATH=str(ROOT))
    assert "--capture" in shown and shown.endswith("set()\n")


def test_the_wheel_carries_its_configs_weights_and_examples(workdir):
    from hatchling.builders.wheel import WheelBuilder

    with zipfile.ZipFile(next(iter(WheelBuilder(str(ROOT)).build(directory="dist", versions=["standard"])))) as wheel:
        assert {name.split("/")[0].split("-")[0] for name in wheel.namelist()} == {"otfs_torch"}
        wheel.extractall("site")
    script = """
import otfs_torch
from otfs_torch.cli.evaluate import parse
print(otfs_torch.__file__, otfs_torch.load_method("unfolded", "eva").name)
methods = ["custom_estimator.py:Example", "examples/custom_detector.py:Example", "learned_pilot.py:Example"]
assert len(otfs_torch.evaluate(methods, "custom_channel.py:Example", snr=0, frames=1).rows) == 3
print(parse(["--config", "configs/paper_snr.yaml"]).published)
"""
    package, method, published = python("-c", script, PYTHONPATH="site").split()
    assert Path(package).is_relative_to(workdir) and Path(published).is_relative_to(workdir) and method == "unfolded"
