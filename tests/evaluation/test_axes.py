"""The field's axes, and what keeps a comparison honest."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch

import otfs_torch as otfs
from otfs_torch.benchmark.counting.auto_pdr import best_pdr, errs_clearly_less
from otfs_torch.benchmark.measures.tally import Tally
from tests.helpers import gaussian
from tests.reference import EXAMPLE

pytestmark = pytest.mark.filterwarnings("ignore:.*(training range|untrained)")


def test_the_pilots_snr_is_held_while_the_datas_is_swept():
    results = otfs.evaluate(["ls", "no_pilot:frame=zp"], "small", data_snr=[0, 10], pilot_snr=[20, 30], frames=64)
    rows, rest = results.rows[:4], results.rows[4:]
    assert [(row["pilot_snr_db"], row["data_snr_db"]) for row in rows] == [(20, 0), (20, 10), (30, 0), (30, 10)]
    assert [row["nmse_db"] for row in rows] == pytest.approx([-5.5, -5.5, -15.5, -15.5], abs=0.5)
    assert rows[0]["snr_db"] == pytest.approx(10 * math.log10((100 + rows[0]["bits"] / 128) / 256))
    assert [row["snr_db"] for row in rest] == pytest.approx([10 * math.log10(13 / 16) + x for x in (0, 10)])
    assert len(results.leaderboard) == 3
    charts = {chart.name: chart for chart in results.charts()}
    assert [mark.x for mark in charts["nmse_pilot_snr_qam4_data_snr10"].curves[0].marks] == [20, 30]
    assert [len(curve.marks) for curve in charts["ber_data_snr_qam4_pilot_snr30"].curves] == [2, 2]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--pilot-snr 30", "add --data-snr"),
        ("--data-snr 0 --snr 0", "in place of"),
        ("--data-snr 0 --pilot-snr 30 --pdr -5", "in place of"),
        ("--data-snr 0 --pdr auto", "give a PDR"),
    ],
)
def test_axes_that_contradict_are_refused(flags, cause, evaluate, refusal):
    assert cause in refusal(evaluate, f"--scenario small --methods ls {flags}")


def test_the_search_finds_the_least_errors_and_a_tie_keeps_the_default():
    assert [best_pdr(lambda pdr, x=x: (0, 100 + abs(pdr - x)), -7.5) for x in (-13.4, -7, 0, 50)] == [
        -13.5,
        -7.5,
        0.5,
        8.5,
    ]
    assert best_pdr(lambda pdr: (0, 0), -7.5) == -7.5


def test_the_search_steps_back_from_where_frames_get_lost_but_never_past_the_default():
    def errors(pdr_db):
        return 0, 9000 if pdr_db < -16 else 1000 + pdr_db

    assert (best_pdr(errors, -10), best_pdr(errors, -16)) == (-14, -16)


def test_a_far_weaker_pilot_must_pay_on_fresh_frames_too():
    def errors(pdr_db):
        return 0, 1000 + abs(pdr_db + 20)

    def losing_under(limit_db):
        return lambda pdr_db: (0, errors(pdr_db)[1] + 500 * max(limit_db - pdr_db, 0))

    assert [best_pdr(errors, -10, fresh_errors=losing_under(x)) for x in (-25, -17, -11)] == [-20, -16, -14]


def test_only_a_weaker_pilot_needs_a_gain_beyond_chance():
    def folds(*errors):
        return Tally(cells={"bit_errors": errors})

    usual = folds(10, 90, 20, 400, 30, 10, 70, 50)
    assert errs_clearly_less(folds(9, 88, 19, 397, 28, 9, 69, 48), usual)
    assert not errs_clearly_less(folds(11, 92, 21, 40, 31, 10, 72, 51), usual)  # one lucky frame
    chosen = [best_pdr(lambda pdr, x=x: (0, 100 + abs(pdr - x)), -8, lambda *_: False) for x in (-14, -4)]
    assert chosen == [-8, -4]


def test_auto_takes_a_better_pdr_from_frames_that_are_not_counted(evaluate, counted):
    flags = "--scenario small --methods ls,ls:pdr_db=auto --snr 6 --frames 32"
    usual, chosen = rows = evaluate(flags, out="run")
    assert float(chosen["pdr_db"]) > float(usual["pdr_db"]) and int(chosen["bit_errors"]) < int(usual["bit_errors"])
    (fixed,) = evaluate(f"--scenario small --methods ls --pdr {chosen['pdr_db']} --snr 6 --frames 32")
    assert fixed["bit_errors"] == chosen["bit_errors"] and chosen["pdr_from"] == "auto"
    counted.clear()
    assert evaluate("--config run/config.yaml", out="run") == rows and not counted
    assert len(Path("run/leaderboard.csv").read_text().splitlines()) == 3


def test_an_untrained_model_is_marked_everywhere(evaluate, capsys):
    methods = f"--methods profile_net,profile_net:trained=false,cross_mf,{EXAMPLE} --snr -15,30 --frames 1"
    assert [row["trained"] for row in evaluate(methods, out="run", figures=True)[::2]] == ["1", "0", "", "0"]
    assert capsys.readouterr().out.count("untrained") == 4 + 2
    assert Path("run/figures/ber_snr_qam4.tex").read_text().count("(untrained)") == 2
    assert len(list(Path("run/tensorboard").glob("*.untrained"))) == 2


def test_an_instance_counts_as_trained_once_its_parameters_have_moved():
    link = otfs.load_method(EXAMPLE)
    assert link.trained is False and link.double().trained is False
    link.estimator.log_sharpness.data += 1e-3
    assert link.trained is True


def test_a_point_without_errors_is_drawn_under_those_with_some():
    (chart, *_) = otfs.evaluate("no_pilot", "small", snr=[12, 40], frames=8).charts()
    some, none = chart.curves[0].marks
    assert none.limit and none.y == 1 / 4096 <= some.y


def test_the_report_opens_with_the_set_up(evaluate):
    evaluate(
        "--scenario small --methods lmmse_ce:label=<L>,oracle,no_pilot --snr 9 --frames 1", out="run", figures=True
    )
    opening = Path("run/report.html").read_text(encoding="utf-8").split("<h2>")[1]
    facts = ["M = 16", "one cyclic prefix for the frame", "8 Rayleigh paths", "which shifts are integers", "The SNR is"]
    facts += [
        "&lt;L&gt; is also given the channel&#39;s second-order",
        "oracle is also given the true delays",
        "(PDR)",
    ]
    assert opening.startswith("Set-up") and [fact for fact in facts if fact not in opening] == []


def test_training_ends_beside_the_best_baselines_on_its_own_frames(train, capsys):
    train("--method denoiser --scenario small --learning_rate 0")
    lines = capsys.readouterr().out.splitlines()
    verdict = next(line for line in lines if line.startswith("Validation"))
    scores = {line.split()[0]: line.split()[1] for line in lines if " dB: " in line and line.startswith("  ")}
    assert scores.keys() == {"ls", "lmmse_ce", "omp", "sbl", "sbl-1-pass", "lmmse_ce-1-pass"}
    assert f"decibels: {scores['ls']} dB" in verdict and "worse than the best" in verdict  # untrained, it is ls


def test_a_capture_brings_its_own_pilot(evaluate):
    link = otfs.load_method(otfs.Method("unfolded_ep", pilot=gaussian(16, 16), pdr_db=-2), "small")
    with torch.no_grad():
        frames = link.simulate(2, 25.0)
    arrays = {"samples": frames.observation.samples, "bits": frames.bits, "pilot_symbols": link.transmitter.pilot}
    np.savez("theirs.npz", pdr_db=-2, noise_var=10**-2.5, **{key: x.numpy() for key, x in arrays.items()})
    (row,) = evaluate("--capture theirs.npz --scenario small --methods unfolded_ep")
    assert (row["pilot"], row["bit_errors"], row["warning"]) == ("custom", "0", "")
