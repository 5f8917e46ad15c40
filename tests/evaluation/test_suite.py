"""The standing benchmark."""

import json
import re
from pathlib import Path

import pytest

import otfs_torch as otfs
from benchmarks import standing
from otfs_torch.methods.sources import SOURCES
from otfs_torch.metrics.ranking import gap_between
from otfs_torch.metrics.tally import Tally
from otfs_torch.store.counts import read_store
from otfs_torch.suite import rankings, suite
from otfs_torch.suite.tasks import SUITE, tasks

pytestmark = pytest.mark.filterwarnings("ignore:.*(training range|fails the task|is skipped|untrained)")


@pytest.mark.parametrize("name", tasks())
def test_the_code_still_gives_the_shipped_counts(name):
    """If this fails after a deliberate change, run `python -m benchmarks.standing METHOD`."""
    task, store, firsts = tasks()[name], read_store(SUITE / name), json.loads(standing.FIRST_FRAMES.read_text())[name]
    assert [row["frames"] for row in store.rows.values()] == [task.frames] * len(task.snr) * len(firsts)
    assert set(firsts) == set(standing.SHIPPED_METHODS) and not store.outdated()
    # A method that loses its frames is chaotic: another CPU's rounding sends it elsewhere.
    last = (row for row in store.rows.values() if row["snr_db"] == task.snr[-1])
    lost = {row["method"] for row in last if row["warning"] and row["ber"] > 0.01}
    for method, (snr_db, errors, channel_error) in firsts.items():
        found, slack = standing.first_frame(task, method), 1.0 if method in lost else 0.03
        assert found[0] == snr_db and found[1] == pytest.approx(errors, rel=slack, abs=3), method
        assert found[2] == pytest.approx(channel_error, rel=slack), method


def test_only_the_users_method_is_simulated_and_on_the_shipped_frames(evaluate, counted, capsys):
    rows = evaluate("--suite --tasks paper --methods cross_mf:label=<Mine>", out="run")
    printed = capsys.readouterr().out.splitlines()
    assert len(printed) < 10 and any(re.match(r"paper +<Mine> +1\d of 2\d +\+2\.9", line) for line in printed)
    assert {name for name, _, _ in counted} == {"<Mine>"}
    mine, shipped = ([int(r["bit_errors"]) for r in rows if r["method"] == name] for name in ("<Mine>", "cross_mf"))
    assert mine == pytest.approx(shipped, rel=0.02, abs=1) and {row["scenario"] for row in rows} == {"paper"}
    report = Path("run/report.html").read_text(encoding="utf-8")
    assert "&lt;Mine&gt;" in report and "<Mine>" not in report
    assert all(text in report for text in ("The estimators", "The detectors", "Raviteja, Phan and Hong"))
    counted.clear()
    assert evaluate("--config run/config.yaml", out="run") == rows and not counted


def test_a_method_that_cannot_run_a_task_is_listed_as_failing_it():
    class Picky(otfs.Detector):
        def forward(self, observation, paths):
            raise ValueError("needs an array")

    (line,) = (line for line in otfs.evaluate(Picky(), suite=True, tasks="siso").leaderboard if line["yours"])
    assert line["kind"] == "detector" and line["outcome"].startswith("fails") and "needs an array" in line["outcome"]


def test_without_the_extra_the_coded_task_is_skipped_with_a_note(monkeypatch):
    monkeypatch.setattr(suite.importlib.util, "find_spec", lambda name: None)
    results = otfs.evaluate(suite=True, tasks=["siso", "coded"])
    assert isinstance(results, rankings.Standings) and "'coded' is skipped" in results.notes[0]
    assert {row["scenario"] for row in results.rows} == {"siso"}
    assert {line["method"].rpartition("=")[2] for line in results.leaderboard} >= SOURCES.keys()


def test_options_that_would_change_a_task_are_refused(evaluate, refusal):
    assert "--snr has no effect with --suite" in refusal(evaluate, "--suite --methods sbl --snr 0")
    assert "siso" in refusal(evaluate, "--suite --tasks sisso")


def test_a_gap_is_read_off_the_logarithm_and_scatter_between_folds_widens_it():
    def curve(rates, folds):
        row = {"bler": None, "frames": 64}
        return [(row | {"snr_db": 10.0 * at, "ber": rate}, Tally(folds=folds)) for at, rate in enumerate(rates)]

    even, uneven = (1,) * 8, (5,) + (1,) * 7
    reference = curve([1e-1, 1e-3], even)
    assert gap_between(curve([10**-0.5, 10**-2.5], even), reference, 1e-2)[2:] == pytest.approx((2.5, 0))
    assert gap_between(curve([1e-1, 1e-3], uneven), reference, 1e-2).margin_db > 1
