import math
from pathlib import Path

import pytest
import torch

import otfs_torch as otfs
from otfs_torch.benchmark.counting import runner
from otfs_torch.cli.evaluate import main
from otfs_torch.link.memory import plan_batches, plan_run
from tests.reference import EXAMPLE

CONTRACT = (
    "method, scenario, qam, snr_db, pdr_db, frames, bits, bit_errors, ber, ber_low, ber_high, nmse_db, nmse_bound_db, "
    "papr_db, detector, doa, seed, ebn0_db, code_rate, coded_ber, bler, throughput"
)


def test_a_row_is_what_the_python_interface_gives(evaluate):
    row, bound = evaluate("--methods Cross_MF,no_pilot --snr -5 --qam 16QAM --frames 150 --seed 9")
    link = otfs.load_method("cross_mf", qam=16)
    frames = link.simulate(150, -5.0, seed=9)
    result = link.receive(frames.observation)
    assert list(row)[:22] == CONTRACT.split(", ")
    assert (int(row["bit_errors"]), int(row["bits"])) == ((result.bits != frames.bits).sum(), 150 * 4096)
    assert float(row["nmse_db"]) == pytest.approx(10 * math.log10(otfs.nmse(result.paths, frames.paths)), abs=1e-3)
    assert float(row["nmse_bound_db"]) == pytest.approx(-31.1, abs=0.4)
    assert float(row["ebn0_db"]) == pytest.approx(-5 - 10 * math.log10(4))
    assert float(row["delay_rmse"]) > float(row["delay_bound"]) > 0
    assert [bound[key] for key in ("pdr_db", "nmse_db", "nmse_bound_db", "bler", "code_rate")] == [""] * 5


def test_a_row_depends_on_the_seed_alone(evaluate):
    (alone,) = evaluate("--methods cross_mf --snr -5")
    assert alone in evaluate("--methods no_pilot,cross_mf --snr -10,-5 --qam 4,16")
    assert alone["bit_errors"] != evaluate("--methods cross_mf --snr -5 --seed 1")[0]["bit_errors"]


def test_the_number_of_cores_changes_nothing(evaluate):
    flags = "--methods unfolded --snr -5 --frames 300"
    alone = evaluate(flags)
    torch.set_num_threads(3)
    try:
        assert evaluate(flags) == alone
    finally:
        torch.set_num_threads(1)


def test_points_run_until_they_are_tight_or_capped(evaluate):
    easy, harder, capped = evaluate("--methods no_pilot --snr -10,-4.2,5 --max-frames 1500 --tolerance 0.16")
    assert [row["capped"] for row in (easy, harder, capped)] == ["0", "0", "1"]
    assert int(easy["frames"]) == 256 < int(harder["frames"]) < int(capped["frames"]) == 1500
    assert float(harder["ber_high"]) - float(harder["ber_low"]) <= 0.32 * float(harder["ber"])
    assert float(capped["ber_high"]) == pytest.approx(3 / 1500, 0.01)


def test_the_recorded_config_repeats_the_run(evaluate):
    Path("site.yaml").write_text("{antennas: 8, doa: estimated}")
    rows = evaluate(f"--scenario site.yaml --methods iterative:passes=2,{EXAMPLE} --snr 0 --frames 9 --seed 3", out="a")
    Path("site.yaml").unlink()
    assert evaluate("--config a/config.yaml") == rows
    assert torch.__version__ in Path("a/config.yaml").read_text()


def test_an_interrupted_run_goes_on_where_it_stopped(evaluate, monkeypatch):
    flags, count_batch, counted = "--methods cross_mf --snr -10,-4,0 --max-frames 700", runner.count_batch, []
    whole = evaluate(flags)

    def counting(point, seed, frames):
        counted.append((point.snr_db, frames.start))
        if counted[-1] == (0, 512) and counted.count((0, 512)) == 1:
            raise KeyboardInterrupt
        return count_batch(point, seed, frames)

    monkeypatch.setattr(runner, "count_batch", counting)
    with pytest.raises(SystemExit):
        evaluate(flags, out="run")
    before = len(counted)
    assert evaluate(flags, out="run") == whole
    assert counted[before + 1] == (0, 512)  # after the one frame that sizes the batches


def test_earlier_results_are_never_overwritten(evaluate, train, refusal):
    flags = "--methods cross_mf --snr 0 --frames 4"
    evaluate(flags, out="run")
    before = {path: path.stat().st_mtime_ns for path in Path("run").iterdir()}
    evaluate(flags, out="run")
    assert "different experiment (other seed)" in refusal(evaluate, flags + " --seed 1", out="run")
    assert "already holds a run" in refusal(train, "--out run")
    assert before == {path: path.stat().st_mtime_ns for path in Path("run").iterdir()}
    Path("run/state.json").unlink()
    assert "already holds a run" in refusal(evaluate, flags, out="run")


def test_a_users_own_folders_are_not_written_over(evaluate, refusal):
    Path("paper/tensorboard").mkdir(parents=True)
    assert "tensorboard" in refusal(evaluate, "--methods cross_mf", out="paper")


def test_coded_rows(evaluate):
    lost, clean = evaluate("--methods embedded --qam 16 --code-rate 1/2 --snr -12,0 --frames 4")
    assert (float(lost["bler"]), float(lost["throughput"]), float(clean["bler"])) == (1, 0, 0)
    assert float(clean["ber"]) > 0 == float(clean["coded_ber"])
    assert float(clean["throughput"]) == pytest.approx(853 / 1024 * 0.5 * 4)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("return seen.paths(seen.sines, seen.sines, seen.sines / 0 * 0)", "Mine gave NaN"),
        ("return seen.paths(seen.sines, seen.sines, seen.sines[:, :2])", "Mine: expected gains of shape"),
        ("return seen.beams", "Mine: forward must return Paths, found Tensor"),
        ("return seen.beams @ seen.beams", "Mine: RuntimeError at mine.py, line 4"),
    ],
)
def test_a_users_mistake_names_their_estimator(evaluate, refusal, body, message):
    Path("mine.py").write_text(
        f"import otfs_torch\nclass Mine(otfs_torch.Estimator):\n  def forward(self, seen):\n    {body}"
    )
    assert message in refusal(evaluate, "--methods mine.py:Mine")


def test_a_user_may_bring_a_pilot_and_an_edit_is_another_experiment(evaluate, refusal):
    source = """
import torch
from otfs_torch.estimators.iterative import Iterative
class Spread(Iterative):
    pdr_db = -10
    def pilot(self, grid):
        return torch.randn(grid.shape, dtype=torch.cfloat, generator=torch.Generator().manual_seed(0))
"""
    Path("spread.py").write_text(source)
    flags = "--methods spread.py:Spread,perfect_csi@spread.py:Spread --snr -6 --frames 16"
    own, ideal = evaluate(flags, out="run")
    assert (own["pilot"], own["pdr_db"], own["papr_db"]) == ("custom", "-10", ideal["papr_db"])
    assert float(own["ber"]) < 1.2 * float(ideal["ber"])
    Path("spread.py").write_text(source.replace("-10", "-12"))
    assert "other methods" in refusal(evaluate, flags, out="run")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--methods unfloded", "did you mean 'unfolded'"),
        ("--methods iterative:pases=3", "did you mean 'passes'"),
        ("--scenario cdl", "did you mean 'cdl_"),
        ("--frame 5", "did you mean '--frames'"),
        ("--snr 0 5", "join an option's values with commas"),
        ("--qam 8", "use 2 (BPSK), 4, 16, 64 or 256"),
        ("--frames 0", "outside the limits"),
        ("--ckpt", "run train.py first"),
        ("--ckpt gone.ckpt", "does not exist"),
        ("--config gone.yaml", "does not exist"),
        ("--methods gone.py:Mine", "does not exist"),
        ("--snr 0:0.1:90 --pdr 0:0.1:90", "pass the limit of 20,000"),
        ("--scenario cdl_c --memory-gb 0.01", "raise --memory-gb"),
        pytest.param(
            "--device cuda", "no GPU", marks=pytest.mark.skipif(torch.cuda.is_available(), reason="has a GPU")
        ),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(workdir, refusal, flags, message):
    assert message in refusal(main, flags.split())
    assert not list(workdir.iterdir())


def test_batches_follow_the_memory_budget():
    def one_frame():
        return [torch.zeros(2**20) + 1 for _ in range(3)]  # three of 4 MB, and a temporary

    cpu = torch.device("cpu")
    assert plan_batches(one_frame, cpu, 2).frames == 8
    assert plan_batches(one_frame, cpu, 0.2) == (1, 2)


def test_a_long_run_doubles_its_batches_only_if_the_frames_share_memory():
    def holding(shared_mb, each_mb):
        return lambda frames: torch.zeros(2**18 * (shared_mb + each_mb * len(frames)))

    cpu = torch.device("cpu")
    assert [plan_run(holding(3, 1), frames, cpu, 2) for frames in (1000, 1024)] == [(32, 6), (64, 7)]
    assert plan_run(holding(0, 4), 1024, cpu, 2) == (32, 6)
