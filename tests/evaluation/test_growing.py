"""Extending and merging runs."""

import csv
import json
import shutil
from pathlib import Path

import pytest

import otfs_torch as otfs
from otfs_torch.benchmark.counting import runner
from otfs_torch.benchmark.store.keys import Key
from otfs_torch.compat.corrections import outdated_by
from tests.reference import ROOT

RELEASE = ROOT / "tests" / "formats" / "v1" / "release" / "run"
SMALL = "--set antennas=16"
pytestmark = pytest.mark.filterwarnings("ignore:.*far outside its training range")


def read(path):
    with Path(path).open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def counts(rows):
    keys = ("scenario", "method", "qam", "snr_db", "frames", "bit_errors", "nmse_db", "warning")
    return [[row.get(key) for key in keys] for row in rows]


def test_a_run_grows_by_methods_points_and_frames_and_counts_nothing_twice(evaluate, counted):
    evaluate("--methods cross_mf --snr -8 --frames 20", out="run")
    evaluate("--methods no_pilot --snr -8,-4 --frames 50", out="run")
    grown = evaluate("--methods cross_mf --snr -8,-4 --frames 50", out="run")
    assert len(counted) == len(set(counted)) == 4 * 50
    assert counts(grown) == counts(evaluate("--methods cross_mf,no_pilot --snr -8,-4 --frames 50"))
    assert grown == evaluate("--methods cross_mf --snr -8 --frames 10", out="run")
    assert counts(grown) == counts(evaluate("--config run/config.yaml"))


def test_a_swept_key_grows_too(evaluate):
    flags = "--methods no_pilot --snr -5 --frames 8"
    evaluate(flags, out="run")
    rows = evaluate(f"{flags} --set antennas=16,32", out="run")
    assert sorted(row["antennas"] for row in rows) == ["16", "32"]


def test_a_kill_while_it_grows_loses_no_row(evaluate, monkeypatch):
    first = evaluate("--methods cross_mf --snr -8 --frames 20", out="run")
    count_batch = runner.count_batch

    def dying(point, seed, frames):
        if point.snr_db == -4 and len(frames) > 1:
            raise KeyboardInterrupt
        return count_batch(point, seed, frames)

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(runner, "count_batch", dying)
        evaluate("--methods no_pilot --snr -8,-4 --frames 20", out="run")
    assert read("run/results.csv") == first
    rows = evaluate("--methods no_pilot --snr -4 --frames 20", out="run")
    assert rows[0] == first[0] and len(rows) == 3


def test_merged_runs_are_the_whole_run(evaluate, counted):
    whole = evaluate("--methods cross_mf,no_pilot --snr -8,-4 --frames 20")
    evaluate("--methods cross_mf,no_pilot --snr -8 --frames 20", out="a")
    evaluate("--methods no_pilot,embedded,cross_mf --snr -4,-8 --frames 10", out="b")
    evaluate("--methods no_pilot,cross_mf --snr -4 --frames 20", out="c")
    counted.clear()
    assert evaluate("--from a,b,c --methods cross_mf,no_pilot", out="merged") == whole
    assert evaluate("--config merged/config.yaml") == whole
    assert not counted


def test_merged_seeds_are_not_called_the_same_frames(evaluate):
    evaluate("--methods cross_mf --snr 0 --frames 2", out="a")
    evaluate("--methods no_pilot --snr 0 --frames 2 --seed 1", out="b")
    evaluate("--from a,b", out="merged", figures=True)
    page = Path("merged/report.html").read_text(encoding="utf-8")
    assert "saw the same" not in page and "different seeds" in page


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--seed 1", "other seed"),
        ("--detector lmmse", "other detector"),
        ("--scenario paper.yaml", "'paper' differs in speed_kmh"),
        ("--methods iterative:label=cross_mf", "'cross_mf' has other options"),
    ],
)
def test_what_differs_is_named(evaluate, refusal, flags, message):
    Path("paper.yaml").write_text("speed_kmh: 100")
    common = "--snr 0 --frames 2" + " --methods cross_mf" * ("--methods" not in flags)
    before = evaluate("--snr 0 --frames 2 --methods cross_mf", out="a")
    evaluate(f"{common} {flags}", out="b")
    assert message in refusal(evaluate, "--from a,b", out="merged")
    assert message in refusal(evaluate, f"{common} {flags}", out="a")
    assert read("a/results.csv") == before and not Path("merged").exists()


def test_a_released_run_is_merged_with_its_outdated_rows_marked(evaluate):
    rows, then = evaluate("--from", RELEASE), read(RELEASE / "results.csv")
    assert [row[:-1] for row in counts(rows)] == [row[:-1] for row in counts(then)]
    marked = {(row["scenario"], row["method"]) for row in rows if "before a correction" in row["warning"]}
    assert marked and not {pair for pair in marked if pair[0] == "apart" or pair[1] == "cross_mf"}


def test_extending_a_released_run_recounts_what_is_outdated_and_keeps_the_old_table(evaluate, counted):
    shutil.copytree(RELEASE, "run")
    rows = evaluate("--config run/config.yaml --methods multi_pilot", out="run")
    assert Path("run/results.before-correction.csv").read_bytes() == (RELEASE / "results.csv").read_bytes()
    assert "cross_mf" not in {method for method, _, _ in counted}
    assert len(rows) == 20 and counts(rows) == counts(evaluate("--config run/config.yaml"))


@pytest.mark.parametrize(
    ("label", "pdr_db", "keys", "outdated"),
    [
        ("unfolded_ep", -11.5, {}, True),
        ("ofdm_ici:comb=2", -10.0, {}, True),
        ("sbl", -20.0, {}, True),
        ("sbl", -7.5, {}, False),
        ("cnn", -3.0, {"doa": "estimated"}, True),
        ("no_pilot", None, {"doa": "estimated"}, False),
    ],
)
def test_only_counts_that_took_steps_of_fisher_scoring_are_outdated_by_its_correction(label, pdr_db, keys, outdated):
    scenario = json.loads(json.dumps(otfs.load_scenario("siso", **keys).by_content()))
    assert bool(outdated_by(3, Key("siso", label, 4, pdr_db, 10.0), scenario, None)) == outdated
