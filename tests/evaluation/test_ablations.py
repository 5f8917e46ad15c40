"""Groups of checkpoints, paired gains, and a user's metrics."""

import csv
import math
import statistics
from pathlib import Path

import numpy as np
import pytest
import torch

import otfs_torch as otfs
from otfs_torch.benchmark.measures.paired import paired_cells
from otfs_torch.benchmark.measures.tally import Tally

METRIC = "def wrong(result, frames):\n    return (result.bits != frames.bits).sum(1) * {}\n"


@pytest.fixture
def seeds(workdir):
    for seed in (0, 1, 10):
        link = otfs.load_method("profile_net")
        link.estimator.heads[-1].weight.data *= 1 - seed / 12
        otfs.save_checkpoint(link, f"wide/seed_{seed}/best.ckpt")


def test_a_glob_is_a_group_with_its_mean_and_range(seeds, evaluate):
    flags = "--methods cross_mf --qam 16 --snr -10,-5 --frames 32 --target-ber 0.15 --against cross_mf"
    rows = evaluate(f"{flags} --ckpt w=wide/*/best.ckpt", out="run")
    assert [(row["method"], row["group"]) for row in rows[2::2]] == [(f"w/seed_{seed}", "w") for seed in (0, 1, 10)]
    nmse = [float(row["nmse_db"]) for row in rows[3::2]]
    _, group = csv.DictReader(Path("run/groups.csv").read_text().splitlines())
    assert (group["group"], group["snr_db"], group["seeds"]) == ("w", "-5", "3")
    assert float(group["nmse_db"]) == pytest.approx(statistics.mean(nmse))
    assert float(group["nmse_std_db"]) == pytest.approx(statistics.stdev(nmse))

    results = otfs.evaluate(from_runs="run", methods="w", against="w", target_ber=0.15)
    (curve, _) = next(chart for chart in results.charts() if chart.name.startswith("nmse_snr")).curves
    assert curve.legend == "w (mean and range of 3)"
    assert curve.marks[1][1:4] == pytest.approx((statistics.mean(nmse), min(nmse), max(nmse)))
    (line,) = results.leaderboard
    assert line["snr_min_db"] < line["snr_db"] < line["snr_max_db"]
    assert results.groups[1]["nmse_gain_db"] == pytest.approx(0, abs=1e-3)
    assert evaluate("--config run/config.yaml") == rows


def test_a_file_is_never_a_glob_and_files_of_one_label_are_a_group(seeds):
    Path("wide/seed_0").rename("wide/seed_[1]")
    literal = "wide/seed_[1]/best.ckpt"
    entries = [f"one={literal}", f"two={literal}", "two=wide/seed_10"]
    rows = otfs.evaluate("no_pilot", ckpt=entries, snr=0, frames=1).rows
    assert [row["method"] for row in rows[1:]] == ["one", "two/seed_[1]", "two/seed_10"]
    with pytest.raises(otfs.InputError, match="no checkpoint matches"):
        otfs.evaluate(ckpt="w=narrow/*/best.ckpt")


def test_a_gain_is_over_the_frames_that_both_saw(evaluate):
    point = "--qam 16 --snr 0 --methods"
    plain, head = evaluate(f"{point} cross_mf,profile_net --frames 256 --against cross_mf")
    assert float(head["nmse_gain_db"]) == pytest.approx(float(plain["nmse_db"]) - float(head["nmse_db"]), abs=2e-4)
    assert float(head["ber_ratio"]) == pytest.approx(float(head["ber"]) / float(plain["ber"]), rel=1e-5)
    assert 0 < float(head["nmse_gain_low_db"]) < float(head["nmse_gain_db"]) < float(head["nmse_gain_high_db"])
    assert (plain["nmse_gain_high_db"], plain["ber_ratio_low"]) == ("0", "1")
    evaluate(f"{point} cross_mf --frames 600", out="uneven")
    _, longer = evaluate(f"{point} profile_net --frames 256 --against cross_mf", out="uneven")
    assert (longer["nmse_gain_low_db"], longer["ber_ratio"]) == (head["nmse_gain_low_db"], head["ber_ratio"])


def test_the_paired_interval_covers_the_true_gain():
    """Both see one fade, and each has a lognormal error of its own. The true gain is 1 dB, and the true ratio 0.8."""
    draw, covered = np.random.default_rng(0), []
    for _ in range(600):
        fade, counted = draw.lognormal(0, 1, 200), []
        for level, rate in ((10**-0.1, 8), (1, 10)):
            terms = {
                "error": level * fade * draw.lognormal(0, 0.3, 200),
                "energy": 1 / fade,
                "bit_errors": draw.poisson(rate * fade),
            }
            counted.append(
                ({"bits": 1e6, "frames": 200}, Tally.of(**{name: torch.tensor(x) for name, x in terms.items()}))
            )
        cells = paired_cells(counted[0], counted[1:])
        covered.append(
            [
                cells["nmse_gain_low_db"] < 1 < cells["nmse_gain_high_db"],
                cells["ber_ratio_low"] < 0.8 < cells["ber_ratio_high"],
            ]
        )
    assert np.mean(covered, 0) == pytest.approx(0.95, abs=3 * math.sqrt(0.05 * 0.95 / 600))


def test_an_unknown_rival_is_refused_before_anything_is_counted(evaluate, refusal, workdir):
    assert "did you mean 'cross_mf'" in refusal(evaluate, "--methods cross_mf --against crossmf")
    assert not list(workdir.iterdir())


def test_a_metric_is_a_column_that_follows_its_code_and_is_never_imported_unasked(evaluate, counted, capsys):
    flags, file = "--methods cross_mf --snr -8 --frames", Path("mine.py")
    evaluate(f"{flags} 8", out="run")
    for factor in (1, 20):
        file.write_text(METRIC.format(factor))
        (row,) = evaluate(f"{flags} 4 --metrics mine.py:wrong", out="run")
        assert float(row["wrong"]) == factor * int(row["bit_errors"]) / 8
    counted.clear()
    assert evaluate("--config run/config.yaml", out="run") == [row]
    assert not counted
    file.write_text("raise SystemError")
    assert evaluate("--from run") == [row]
    capsys.readouterr()
    assert [own["wrong"] for own in evaluate("--methods cross_mf --snr -8,0 --frames 8", out="run")] == [
        row["wrong"],
        "",
    ]
    assert "name it again in --metrics" in capsys.readouterr().err


def test_a_metric_is_drawn_and_cannot_take_a_columns_name():
    def mean_delay(result, frames):
        return result.paths.delay.mean(1)

    results = otfs.evaluate("perfect_csi", snr=[0, 5], frames=2, metrics={"delay $": mean_delay})
    assert results.rows[0]["delay $"] == pytest.approx((0.9 + 2.4 + 3) / 4 * 1.92)
    assert results.plot()[-1].axes[0].get_ylabel() == r"delay \$"
    with pytest.raises(otfs.InputError, match="column 'ber' already"):
        otfs.evaluate("cross_mf", metrics={"ber": mean_delay})
