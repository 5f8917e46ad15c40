import csv
import importlib.util
import itertools
from pathlib import Path

import pytest
import torch
from hypothesis import settings

torch.set_num_threads(1)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=importlib.util.find_spec("sionna") is None)
def skip_coded_links(monkeypatch):
    monkeypatch.setattr("otfs_torch.phy.coding.TransportCode._codec", lambda *_: pytest.skip("needs the extra 'coded'"))


@pytest.fixture(autouse=True)
def quick_training(request, monkeypatch):
    """The picture for TensorBoard takes a second, so only the tests that ask for it draw it."""
    if "draws" not in request.keywords:
        monkeypatch.setattr("otfs_torch.training.board.Board._draw", lambda *_: None)


@pytest.fixture
def workdir(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def evaluate(workdir, monkeypatch):
    """Run eval.py and return the rows of its results. Figures take seconds, so they are drawn on request."""
    from otfs_torch.benchmark.evaluation import sweep
    from otfs_torch.cli.evaluate import main

    numbers, write_outputs = itertools.count(), sweep.write_outputs

    def run(flags, *more, out=None, figures=False):
        out = out or f"out{next(numbers)}"
        monkeypatch.setattr(sweep, "write_outputs", write_outputs if figures else lambda *_: None)
        main([*flags.split(), *map(str, more), "--out", str(out)])
        with Path(out, "results.csv").open(encoding="utf-8") as file:
            return list(csv.DictReader(file))

    return run


@pytest.fixture
def counted(monkeypatch):
    """Each (method, SNR, frame) that gets simulated, less the trial frames and those of the true-channel checks."""
    from otfs_torch.benchmark.counting import runner

    count_batch, twin_of, seen, twins = runner.count_batch, runner.twin_of, [], []

    def noting(point, twin):
        twins.append(twin_of(point, twin))
        return twins[-1]

    def counting(point, seed, frames):
        if frames != range(1) and not any(point is twin for twin in twins):
            seen.extend((point.link.name, point.snr_db, frame) for frame in frames)
        return count_batch(point, seed, frames)

    monkeypatch.setattr(runner, "count_batch", counting)
    monkeypatch.setattr(runner, "twin_of", noting)
    return seen


@pytest.fixture
def train(workdir):
    """Run train.py, briefly."""
    from otfs_torch.cli.train import main

    def run(flags="", *more):
        brief = "--trainer.max_steps 2 --data.batch_size 2 --data.validation_batches 1 --data.grids 32x8"
        main([*brief.split(), *flags.split(), *map(str, more)])

    return run


@pytest.fixture
def refusal(capsys):
    """Run a command that must fail, and return its one line."""

    def run(command, *arguments, **keywords):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            command(*arguments, **keywords)
        lines = [line for line in capsys.readouterr().err.splitlines() if line.startswith(("error:", "Traceback"))]
        assert stop.value.code == 2
        assert len(lines) == 1
        return lines[0]

    return run
