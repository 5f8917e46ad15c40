"""What a run of train.py shows and saves, and how it starts and ends."""

import os
import signal
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, StochasticWeightAveraging
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data

import otfs_torch as otfs
from otfs_torch.cli.train_options import parse
from otfs_torch.link.checkpoints.reading import read_checkpoint
from tests.reference import ROOT

pytestmark = pytest.mark.filterwarnings("ignore:.*training range")
BRIEF = {"batch_size": 2, "validation_batches": 1, "grids": "32x8", "device": "cpu", "out": "run"}


class Level(otfs.ProfileHead):
    def __init__(self, each_step=lambda: 1.0):
        super().__init__()
        self.level, self.spare = torch.nn.Parameter(torch.ones(4)), torch.nn.Linear(1, 1)
        self.each_step = each_step

    def refine(self, profiles):
        under_root = self.each_step() if self.training else 1.0
        return (self.level + (self.level * 0 + under_root).sqrt()).expand(*profiles.gain.shape, 4)


def events(folder):
    return EventAccumulator(str(folder)).Reload()


@pytest.mark.draws
def test_tensorboard_tells_runs_apart_and_shows_the_papers_methods(train, capsys):
    train("--method profile_net --options.hidden 8 --seed 4 --learning_rate 0.02 --trainer.log_every_n_steps 1 --out a")
    run = events("a")
    (content,) = run.PluginTagToContent("hparams").values()
    shown = {
        key: x.string_value or x.number_value
        for key, x in parse_session_start_info_plugin_data(content).hparams.items()
    }
    assert {"method": "profile_net", "hidden": 8, "seed": 4, "learning_rate": 0.02}.items() <= shown.items()
    assert {"lr-Adam", "train/loss", "val/loss", "val/pooled_nmse_db", "test/ber"} <= set(run.Tags()["scalars"])
    assert run.Tags()["images"] == ["val/frame"]
    best = min(events(f"a/{name}").Scalars("val/nmse_db")[0].value for name in ("cross_mf", "iterative"))
    assert run.Scalars("val/gain_db")[0].value == pytest.approx(best - run.Scalars("val/nmse_db")[0].value, abs=1e-4)
    small = otfs.load_scenario("paper", delay_bins=32, doppler_bins=8)
    (row,) = otfs.evaluate("multi_pilot", small, qam=16, snr=-3, frames=2, device="cpu").rows
    assert events("a/multi_pilot").Scalars("test/ber")[0].value == pytest.approx(row["ber"])
    printed = capsys.readouterr().out
    assert f"{row['ber']:.2e}" in printed and "12 passes" in printed


def test_several_seeds_make_a_run_each_and_a_group(train, evaluate, refusal):
    train("--method profile_net --seed 0,7 --out wide")
    train("--method profile_net --seed 7 --out alone")
    first, second, alone = (read_checkpoint(f"{x}/best.ckpt").weights for x in ("wide/seed_0", "wide/seed_7", "alone"))
    assert all(torch.equal(second[key], alone[key]) for key in alone)
    assert not torch.equal(first["heads.0.weight"], second["heads.0.weight"])
    assert "already holds" in refusal(train, "--method profile_net --seed 1,7 --out wide")
    assert not Path("wide/seed_1").exists()
    rows = evaluate("--methods cross_mf --snr 0 --frames 2 --ckpt w=wide")
    assert [(row["method"], row["train_seed"]) for row in rows[1:]] == [("w/seed_0", "0"), ("w/seed_7", "7")]
    with pytest.raises(otfs.InputError, match="one seed"):
        otfs.train("profile_net", seed=[0, 1])


@pytest.mark.parametrize("start", ["unfolded", "oamp_net", ROOT / "tests/formats/v1/training/last.ckpt"])
def test_init_starts_from_a_checkpoints_weights_and_options(train, start):
    train("--learning_rate 0 --out run --init", start)
    then, now = (
        read_checkpoint(start if start != str(start) else ROOT / f"models/{start}.ckpt"),
        read_checkpoint("run/last.ckpt"),
    )
    assert (now.method, now.options, now.steps) == (then.method, then.options, 2)
    for old, new in ((then.weights, now.weights), (then.detector_weights, now.detector_weights)):
        assert old.keys() == new.keys() and all(torch.equal(old[key], new[key]) for key in old)


def test_later_sources_win_key_by_key(workdir):
    Path("a.yaml").write_text("{method: 'unfolded:layers=2', set: {antennas: 8, speed_kmh: 10}}")
    with pytest.warns(UserWarning, match="--seed is given 2 times"):
        run, _ = parse(
            ["--config", "a.yaml", "--options.layers", "3", "--set", "antennas=4", "--seed", "1", "--seed", "2"]
        )
    assert (run.options["layers"], run.set, run.seed) == ("3", {"antennas": ["4"], "speed_kmh": ["10"]}, 2)


def test_a_run_that_is_sized_in_epochs_is_validated_and_saved(workdir):
    best = otfs.train(Level(), **BRIEF, max_epochs=2, limit_train_batches=3)
    assert read_checkpoint(best).steps == 6
    assert read_checkpoint("run/last.ckpt").ended


def test_a_nan_gradient_is_not_applied(workdir):
    steps = iter([1.0, 1.0, 0.0])
    with pytest.raises(otfs.InputError, match="gradient of Level is NaN"):
        otfs.train(Level(lambda: next(steps)), **BRIEF, max_steps=9, val_check_interval=1)
    assert read_checkpoint("run/last.ckpt").steps == 2
    with pytest.warns(UserWarning, match="unfinished training, which stands at step 2 of 9"):
        otfs.evaluate(Level(), ckpt="run", snr=0, frames=1)


@pytest.mark.filterwarnings("error:.*unfinished")
def test_a_run_that_stopped_early_on_purpose_is_finished(workdir):
    stop = EarlyStopping("val/loss", min_delta=100, patience=1)
    otfs.train(Level(), **BRIEF, max_steps=9, val_check_interval=1, callbacks=[stop])
    assert read_checkpoint("run/last.ckpt").steps == 2
    otfs.evaluate(Level(), ckpt="run", snr=0, frames=1)


def test_ctrl_c_saves_the_step_and_says_how_to_resume(workdir, capsys):
    steps = iter([lambda: None, lambda: os.kill(os.getpid(), signal.SIGINT)])
    with pytest.raises(KeyboardInterrupt):
        otfs.train(Level(lambda: next(steps)() or 1.0), **BRIEF, max_steps=99)
    assert read_checkpoint("run/last.ckpt").steps == 2
    assert "--ckpt_path run/last.ckpt" in capsys.readouterr().err


def test_a_stock_callback_works_or_is_named(workdir):
    with pytest.raises(otfs.InputError, match=r"StochasticWeightAveraging failed.*max_epochs"):
        otfs.train(Level(), **BRIEF | {"out": "one"}, max_steps=4, callbacks=[StochasticWeightAveraging(1e-2)])
    averaging = StochasticWeightAveraging(1e-2, swa_epoch_start=2, annealing_epochs=1)
    assert otfs.train(Level(), **BRIEF, max_epochs=3, limit_train_batches=2, callbacks=[averaging]).exists()


def test_an_idle_layer_trains_on_two_processes(workdir):
    assert read_checkpoint(otfs.train(Level(), **BRIEF, max_steps=3, devices=2)).steps == 3


def test_a_lazy_layer_trains_and_is_evaluated(workdir):
    class Lazy(otfs.ProfileHead):
        def __init__(self):
            super().__init__()
            self.layer = torch.nn.LazyLinear(4)

        def refine(self, profiles):
            return self.layer(profiles.spread.unsqueeze(-1))

    best = otfs.train(Lazy(), **BRIEF, max_steps=2)
    assert [row["trained"] for row in otfs.evaluate(Lazy(), ckpt=best, snr=0, frames=1).rows] == [False, True]


def test_a_detector_that_is_the_method_resumes(workdir):
    class Scaled(otfs.Detector):
        def __init__(self):
            super().__init__()
            self.gain = torch.nn.Parameter(torch.ones(()))

        def forward(self, observation, paths):
            frame = torch.fft.fft(paths.adjoint(observation.samples), norm="ortho")
            return self.gain * observation.transmitter.symbols(frame), observation.noise_var + 1

    last = otfs.train(Scaled(), **BRIEF, max_steps=2).with_name("last.ckpt")
    otfs.train(Scaled(), ckpt_path=last, max_steps=3)
    assert read_checkpoint(last).steps == 3
