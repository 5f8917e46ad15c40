"""`LinkModule` and `LinkData` in a user's own Trainer."""

import json
import subprocess
import sys
from pathlib import Path

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch.utils.data import DataLoader

import otfs_torch as otfs
from otfs_torch.link.checkpoints.reading import read_checkpoint
from tests.reference import ROOT

pytestmark = pytest.mark.filterwarnings("ignore")
FORMATS = ROOT / "tests" / "formats"
HEAD = """
import torch, otfs_torch as otfs
class Mine(otfs.ProfileHead):
    def __init__(self, width=4):
        super().__init__()
        self.net = torch.nn.Sequential(torch.nn.Linear(2, width), torch.nn.Linear(width, 4))
    def refine(self, profiles):
        return self.net(torch.view_as_real(profiles.v.mean(-1)))
def shifts(result, frames):
    errors = otfs.path_errors(result.paths, frames.paths)
    return (errors.delay.abs() + errors.doppler.abs() + errors.gain).mean()
def sgd(parameters):
    return torch.optim.SGD(parameters, 0.5)
def wrong_bits(result, frames):
    return (result.bits != frames.bits).sum(1)
"""


def trainer(**options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return lightning.Trainer(**{"accelerator": "cpu", "enable_checkpointing": False} | quiet | options)


@pytest.fixture
def head(workdir):
    Path("head.py").write_text(HEAD)
    exec(HEAD, names := {"__name__": "head"})
    return type("Head", (), {key: staticmethod(value) for key, value in names.items() if key[0] != "_"})


def rows_of(methods, **options):
    return otfs.evaluate(methods, qam=16, frames=21, seed=3, device="cpu", **options).rows


@pytest.mark.parametrize("method", ["cross_mf", "multi_pilot", "unfolded", "perfect_csi@cross_mf", "oracle"])
def test_a_test_counts_what_evaluate_counts(method):
    data = otfs.LinkData("paper", qam=16, snr=[-5, 0], frames=21, batch_size=8, seed=3)
    found = trainer().test(otfs.LinkModule(method), data, verbose=False)
    for index, (scores, row) in enumerate(zip(found, rows_of(method, snr=[-5, 0]), strict=True)):
        assert scores[f"test/bit_errors/dataloader_idx_{index}"] == row["bit_errors"]
        assert scores[f"test/ber/dataloader_idx_{index}"] == pytest.approx(row["ber"])
        assert scores.get(f"test/nmse_db/dataloader_idx_{index}") == pytest.approx(row["nmse_db"], abs=1e-3)


def test_two_processes_test_each_frame_once(workdir):
    checkpoint = FORMATS / "v3" / "release" / "profile_net.ckpt"
    script = f"""
import json, lightning, torch, otfs_torch as otfs
torch.set_num_threads(1)
data = otfs.LinkData("paper", qam=16, snr=0, frames=21, batch_size=10, seed=3)  # the last batch has one frame
trained = otfs.LinkModule.load_from_checkpoint({str(checkpoint)!r})
modules = [otfs.LinkModule("cross_mf"), otfs.LinkModule("multi_pilot"), trained]
trainer = lightning.Trainer(accelerator="cpu", devices=2, strategy="ddp", logger=False, enable_progress_bar=False)
found = [trainer.test(module, data, verbose=False)[0] for module in modules]
if trainer.is_global_zero:
    print(json.dumps(found))
"""
    Path("two.py").write_text(script)
    done = subprocess.run([sys.executable, "two.py"], capture_output=True, text=True, check=True)
    rows = rows_of(["cross_mf", "multi_pilot"], snr=0, ckpt=checkpoint)
    for scores, row in zip(json.loads(done.stdout.splitlines()[-1]), rows, strict=True):
        assert scores["test/bit_errors"] == row["bit_errors"]
        assert scores["test/nmse_db"] == pytest.approx(row["nmse_db"], abs=1e-3)


def test_a_stock_trainer_trains_a_head_on_a_users_loss(head, evaluate, capsys):
    mine, saver = head.Mine(width=3), ModelCheckpoint(monitor="val/loss", save_last=True)
    module = otfs.LinkModule(mine, loss=head.shifts, optimizer=head.sgd, metrics={"wrong": head.wrong_bits})
    data = otfs.LinkData("paper", snr=0, frames=24, batch_size=8, seed=5)
    before = trainer().validate(module, data, verbose=False)[0]
    stock = trainer(max_epochs=2, callbacks=[saver, EarlyStopping("val/loss")], enable_checkpointing=True, logger=True)
    stock.fit(module, data)
    assert stock.global_step == 6
    assert stock.callback_metrics["val/loss"] < before["val/loss"]
    assert before["val/wrong"] == pytest.approx(before["val/ber"] * 2048)
    assert before["val/pooled_nmse_db"] > before["val/nmse_db"]

    assert "shifts" in str(torch.load(saver.best_model_path, weights_only=True)["otfs_torch"])
    _, row = evaluate("--snr 0 --frames 8 --methods head.py:Mine --ckpt", saver.best_model_path)
    assert (row["trained"], row["options"], row["train_seed"]) == ("1", "width=3", "5")
    assert "untrained:" not in capsys.readouterr().err

    with pytest.raises(otfs.InputError, match="user's class 'Mine'"):
        otfs.LinkModule.load_from_checkpoint(saver.last_model_path)
    loaded = otfs.LinkModule.load_from_checkpoint(saver.last_model_path, method=head.Mine)
    assert torch.equal(loaded.estimator.net[0].weight, mine.net[0].weight)
    for resumed, missing in ((loaded, "loss"), (otfs.LinkModule(mine, loss=head.shifts), "optimizer")):
        with pytest.raises(otfs.InputError, match=f"give {missing}= again"):
            trainer(max_epochs=3).fit(resumed, data, ckpt_path=saver.last_model_path)
    (again := trainer(max_epochs=3)).fit(module, data, ckpt_path=saver.last_model_path)
    assert again.global_step == 9


@pytest.mark.parametrize("path", [*FORMATS.glob("v*/training/last.ckpt"), *sorted((ROOT / "models").glob("*.ckpt"))])
def test_every_released_checkpoint_loads_as_a_module(path):
    module, link = otfs.LinkModule.load_from_checkpoint(path), otfs.load_method(None, "siso", checkpoint=path)
    frames = link.simulate(2, 12.0)
    with torch.no_grad():
        expected = link.receive(frames.observation, None if link.estimator else frames.paths)
        assert torch.equal(module.eval()(frames).llr, expected.llr)


def test_each_epoch_has_new_frames_and_none_are_the_tests(head):
    seen = []

    def noting(result, frames):
        seen.extend(tuple(bits[:64].tolist()) for bits in frames.bits)
        return head.shifts(result, frames)

    data = otfs.LinkData(snr=[0, 5], frames=5, batch_size=2)
    trainer(max_epochs=2, limit_val_batches=0).fit(otfs.LinkModule(head.Mine(), loss=noting), data)
    tested = {tuple(bits[:64].tolist()) for bits in otfs.load_method("cross_mf").simulate(5, 0.0).bits}
    assert len(set(seen) - tested) == len(seen) == 10


@pytest.mark.parametrize("precision", ["32-true", "64-true"])
def test_a_loader_of_saved_frames_trains_tests_and_predicts(head, precision):
    otfs.load_method("cross_mf", qam=16).simulate(21, 0.0, seed=3).save("frames.pt")
    frames, own = otfs.Frames.load("frames.pt"), trainer(max_epochs=1, precision=precision)
    own.fit(otfs.LinkModule(head.Mine()), DataLoader(frames, batch_size=8, shuffle=True))
    assert own.global_step == 3
    module, loader = otfs.LinkModule("cross_mf"), DataLoader([frames[:16], frames[16:]], batch_size=None)
    (scores,) = trainer().test(module, loader, verbose=False)
    assert scores["test/bit_errors"] == rows_of("cross_mf", snr=0)[0]["bit_errors"]
    decided = torch.cat([result.bits for result in trainer().predict(module, loader)])
    assert (decided != frames.bits).sum() == scores["test/bit_errors"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": lambda result, frames: result.paths.delay}, "one real number"),
        ({"loss": lambda result, frames: 1 / 0}, "ZeroDivisionError at test_lightning.py"),
        (
            {"metrics": {"mine": lambda result, frames: result.bits}},
            "metric mine: expected a real value for each frame",
        ),
        ({"metrics": {"ber": len}}, "logged already"),
        ({"method": "cross_mf"}, "no parameters to train"),
    ],
)
def test_a_mistake_is_named(head, options, message):
    with pytest.raises(otfs.InputError, match=message):
        trainer(max_epochs=1).fit(otfs.LinkModule(**{"method": head.Mine()} | options), otfs.LinkData(frames=2))


def test_train_py_takes_a_users_functions_and_asks_for_them_on_resuming(head, train, refusal):
    functions = "--loss head.py:shifts --optimizer head.py:sgd --metrics head.py:wrong_bits"
    train(f"--method head.py:Mine {functions} --trainer.callbacks+=ModelCheckpoint --out run")
    assert list(Path("run/checkpoints").glob("*.ckpt"))
    assert "head.py" not in str(read_checkpoint("run/last.ckpt").training)
    resume = "--method head.py:Mine --ckpt_path run/last.ckpt --trainer.max_steps 3"
    assert "give --loss again" in refusal(train, resume)
    train(f"{resume} {functions}")
    train("--config run/config.yaml --trainer.max_steps 3 --out again")
    first, second = (read_checkpoint(f"{name}/last.ckpt").weights for name in ("run", "again"))
    assert all(torch.equal(first[key], second[key]) for key in first)
