from pathlib import Path

import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from otfs_torch.cli import train_options
from otfs_torch.cli.train import main
from otfs_torch.link.checkpoints.reading import read_checkpoint
from otfs_torch.training.module import LinkModule
from tests.helpers import scores
from tests.reference import EXAMPLE

pytestmark = pytest.mark.filterwarnings("ignore:.*far outside its training range")


def weights(path):
    return torch.cat([value.flatten() for value in read_checkpoint(path).weights.values()])


def test_train_then_evaluate_the_newest_run(train, evaluate):
    train("--method profile_net")
    train()
    run = Path("runs/unfolded-001")
    assert {"best.ckpt", "last.ckpt", "config.yaml"} <= {path.name for path in run.iterdir()}
    for folder in (run, run / "cross_mf", run / "iterative"):
        assert [point.step for point in EventAccumulator(str(folder)).Reload().Scalars("val/nmse_db")] == [1]
    rows = evaluate("--snr 0 --frames 2 --ckpt --ckpt heads=runs/profile_net-001/last.ckpt")
    assert [row["method"] for row in rows] == [
        "cross_mf",
        "multi_pilot",
        "perfect_csi",
        "no_pilot",
        "unfolded-001",
        "heads",
    ]


def test_training_learns(train):
    train(
        "--trainer.max_steps 40 --data.batch_size 8 --data.grids 64x16 --data.qam 16 --data.array_snr_db 12 --out run"
    )
    assert (
        scores("unfolded", -3, qam=16, checkpoint="run/last.ckpt")[1]
        < scores("unfolded", -3, qam=16, trained=False)[1] - 1
    )


@pytest.mark.parametrize(
    "flags", ["--method joint --options.passes 2", "--method unfolded_chirp", "--options.heads true"]
)
def test_the_saved_config_repeats_the_run(train, flags):
    train(f"{flags} --seed 5 --out a")
    main(["--config", "a/config.yaml", "--out", "b"])
    assert torch.equal(weights("a/last.ckpt"), weights("b/last.ckpt"))


def test_a_resumed_run_ends_with_the_same_weights(train, monkeypatch):
    flags, step = "--trainer.max_steps 4 --trainer.val_check_interval 2", LinkModule.training_step
    train(f"{flags} --out whole")
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(LinkModule, "training_step", lambda self, *a: step(self, *a) if self.global_step < 3 else 1 / 0)
        train(f"{flags} --out killed")
    assert not torch.equal(weights("whole/last.ckpt"), weights("killed/last.ckpt"))
    main(["--ckpt_path", "killed/last.ckpt"])
    assert torch.equal(weights("whole/last.ckpt"), weights("killed/last.ckpt"))


def test_a_users_class_trains_and_loads_only_when_named(train, evaluate, refusal):
    train("--out run --method", EXAMPLE)
    assert weights("run/best.ckpt").item() != 3
    assert "FILE.py:Example" in refusal(evaluate, "--ckpt run/best.ckpt")
    untrained, trained = evaluate("--ckpt run/best.ckpt --snr -5 --frames 32 --methods", EXAMPLE)
    assert trained["method"] == "Example-run" and trained["nmse_db"] != untrained["nmse_db"]
    assert float(trained["ber"]) < 0.02


def test_print_config(train, capsys, workdir):
    train("--method unfolded_chirp --learning_rate 5e-4 --print_config")
    config = yaml.safe_load(capsys.readouterr().out)
    assert (config["learning_rate"], config["options"]["layers"], config["trainer"]["max_steps"]) == (5e-4, 6, 2)
    assert not list(workdir.iterdir())


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--method cross_mf", "no parameters to train"),
        ("--method perfect_csi", "is a reference"),
        ("--trainer.max_step 3", "did you mean 'trainer.max_steps'"),
        ("--trainer.max_steps many", "max_steps"),
        ("--trainer.precision 16-mixed", "32 or 64"),
        ("--ckpt_path gone.ckpt", "does not exist"),
        ("--data.speed_kmh 9000", "would alias"),
        ("fit", "no subcommand"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(train, refusal, workdir, flags, message):
    assert message in refusal(train, flags)
    assert not list(workdir.iterdir())


def test_the_help_is_short_and_lists_lightnings_options_on_request(capsys):
    for flags, lines, listed in (
        (["--help"], range(20, 80), "--method"),
        (["-h", "trainer"], range(80, 999), "fast_dev"),
    ):
        with pytest.raises(SystemExit):
            train_options.parse(flags)
        printed = capsys.readouterr().out
        assert printed.count("\n") in lines and listed in printed
