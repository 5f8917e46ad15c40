"""Training detectors, pilots and complex weights, and saving them."""

from pathlib import Path

import pytest
import torch

import otfs_torch as otfs
from otfs_torch.link.checkpoints.reading import read_checkpoint
from tests.helpers import scores

DETECTOR, PILOT = "custom_detector.py:Example", "learned_pilot.py:Example"
BRIEF = {"max_steps": 2, "batch_size": 2, "validation_batches": 1}
pytestmark = pytest.mark.filterwarnings("ignore:.*(training range|untrained)")


class Turn(otfs.Estimator):
    """Equal to `cross_mf` for as long as its complex weights keep their imaginary parts."""

    def __init__(self, size=1):
        super().__init__()
        self.inner = otfs.load_method("cross_mf").estimator
        self.turn = torch.nn.Parameter(torch.full((size,), -1j))
        self.register_buffer("back", torch.tensor(1j))

    def forward(self, observation):
        paths = self.inner(observation)
        return otfs.Paths(paths.grid, paths.delay, paths.doppler, paths.weights * self.back * self.turn[0])


def test_the_example_detector_learns_from_the_bits(train, evaluate):
    Path("small.yaml").write_text("{base: siso, delay_bins: 24, doppler_bins: 8}")
    flags = "--data.batch_size 8 --data.qam 4 --trainer.max_steps 30 --learning_rate 0.03 --out run"
    train(f"--detector {DETECTOR} --scenario small.yaml --loss bits {flags}")
    before, after = evaluate(f"--scenario small.yaml --methods {DETECTOR} --ckpt run --snr 15 --frames 64")
    assert after["method"] == "Example-run" and float(after["ber"]) < 0.8 * float(before["ber"])


@pytest.mark.parametrize("loss", ["nmse", "bits"])
def test_the_example_pilot_learns_at_constant_energy_and_perfect_csi_sends_it(evaluate, loss):
    path = otfs.train(PILOT, loss=loss, max_steps=40, batch_size=8, validation_batches=1, learning_rate=0.01, out="run")
    assert scores(PILOT, 0, 100, qam=16, checkpoint=path)[0] < 0.9 * scores(PILOT, 0, 100, qam=16)[0]
    start, learned = (otfs.load_method(f"perfect_csi@{PILOT}", checkpoint=file).transmitter for file in (None, path))
    assert learned.pilot.abs().square().sum().item() == pytest.approx(start.pilot_energy, 1e-5)
    rows = evaluate(f"--methods {PILOT},perfect_csi@{PILOT} --ckpt run --snr 0 --frames 2")
    peaks = {row["method"]: row["papr_db"] for row in rows}
    assert peaks["perfect_csi@Example-run"] == peaks["Example-run"] != peaks["perfect_csi@Example"]


@pytest.mark.parametrize("options", [{}, {"precision": "64-true"}])
def test_complex_weights_stay_complex(workdir, options):
    mine = Turn()
    path = otfs.train(mine, **BRIEF | options)
    assert abs(read_checkpoint(path).weights["turn"].item() + 1j) < 0.02 and mine.turn.item() != -1j
    link = otfs.load_method(Turn(), checkpoint=path).double()
    assert link.estimator.turn.dtype == link.estimator.back.dtype == torch.complex128
    assert link.to(torch.float32).estimator.back.item() == 1j
    assert scores(link.estimator, 0, 8)[1] == pytest.approx(scores("cross_mf", 0, 8)[1], abs=0.5)


def test_a_loop_of_your_own_is_saved_with_its_options(workdir):
    mine = Turn(size=3)
    mine.turn.data *= 0.5
    otfs.save_checkpoint(mine, "mine.ckpt")
    assert read_checkpoint("mine.ckpt").options == {"size": 3}
    plain, saved = otfs.evaluate(Turn(3), ckpt={"saved": "mine.ckpt"}, snr=0, frames=2).rows
    assert saved["nmse_db"] > plain["nmse_db"] + 3
    otfs.save_checkpoint(otfs.load_method("unfolded:layers=2:trained=false:pdr_db=-7"), "link.ckpt")
    link = otfs.load_method(None, checkpoint="link.ckpt")
    assert (link.estimator.passes, link.transmitter.pdr_db) == (2, -7)


def test_a_scenario_and_its_changes_reach_the_batches(workdir):
    seen = set()

    class Spy(Turn):
        def forward(self, observation):
            seen.add((observation.antennas, observation.grid.centred))
            return super().forward(observation)

    otfs.train(Spy(), scenario="siso", set={"antennas": [2, 3], "delay_bins": 16}, **BRIEF | {"max_steps": 8})
    assert seen == {(2, True), (3, True)}


def test_a_resumed_run_takes_a_new_rate_and_refuses_what_cannot_change(train, refusal):
    train("--out run")
    before = read_checkpoint("run/last.ckpt").weights
    train("--ckpt_path run/last.ckpt --trainer.max_steps 4 --learning_rate 0")
    assert all(torch.equal(value, before[key]) for key, value in read_checkpoint("run/last.ckpt").weights.items())
    assert "do not fit" in refusal(train, "--ckpt_path run/last.ckpt --trainer.max_steps 6 --options.layers 2")
    assert "4 steps already" in refusal(train, "--ckpt_path run/last.ckpt --trainer.max_steps 3")


def test_a_detector_cannot_learn_from_the_nmse(train, refusal):
    assert "use --loss bits" in refusal(train, f"--method {DETECTOR} --loss nmse")
