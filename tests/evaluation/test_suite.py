"""The standing benchmark."""

import json
import re
from pathlib import Path

import pytest

import otfs_torch as otfs
from benchmarks import standing
from otfs_torch.benchmark.measures.ranking import gap_between
from otfs_torch.benchmark.measures.tally import Tally
from otfs_torch.benchmark.planning.compared_methods import Entrant
from otfs_torch.benchmark.store.counts import read_store
from otfs_torch.benchmark.store.keys import parse_key
from otfs_torch.benchmark.suite import rankings, suite
from otfs_torch.benchmark.suite.tasks import SUITE, plan_task, refusals, tasks
from otfs_torch.link.catalogue.sources import SOURCES
from otfs_torch.receivers.detectors.one_tap import OneTap

pytestmark = pytest.mark.filterwarnings("ignore:.*(training range|the task|is skipped|untrained)")


@pytest.mark.parametrize("name", tasks())
def test_the_code_still_gives_the_shipped_counts(name):
    """If this fails after a deliberate change, run `python -m benchmarks.standing METHOD`."""
    task, store, refused = tasks()[name], read_store(SUITE / name), refusals(name)
    firsts = json.loads((SUITE / name / standing.FIRST_FRAMES).read_text())
    assert set(firsts) | set(refused) == set(standing.shipped_methods(task)) and not store.outdated()
    ranked = [*firsts, *standing.tuned_methods(firsts)]
    counted = [(parse_key(key).label, row["frames"]) for key, row in store.rows.items()]
    assert sorted(counted) == sorted([(method, task.frames) for method in ranked] * len(task.snr))
    for method in refused:
        with pytest.raises(otfs.InputError):
            standing.first_frame(task, method)
    # A method that loses its frames is chaotic: another CPU's rounding sends it elsewhere.
    last = (row for row in store.rows.values() if row["snr_db"] == task.snr[-1])
    lost = {row["method"] for row in last if row["warning"] and (row["ber"] or 0) > 0.01}
    for method, (snr_db, errors, channel_error) in firsts.items():
        found, slack = standing.first_frame(task, method), 1.0 if method in lost else 0.03
        assert found[0] == snr_db and found[1] == pytest.approx(errors, rel=slack, abs=3), method
        assert found[2] == pytest.approx(channel_error, rel=slack), method


def test_only_the_users_method_is_simulated_and_on_the_shipped_frames(evaluate, counted, capsys):
    rows = evaluate("--suite --tasks paper --methods cross_mf:label=<Mine>", out="run")
    printed = capsys.readouterr().out.splitlines()
    assert len(printed) < 10 and any(
        re.match(r"paper +<Mine> +\d\d of \d\d +\+2\.9.* 1\.\d\d ", line) for line in printed
    )
    assert {name for name, _, _ in counted} == {"<Mine>"}
    mine, shipped = ([int(r["bit_errors"]) for r in rows if r["method"] == name] for name in ("<Mine>", "cross_mf"))
    assert mine == pytest.approx(shipped, rel=0.02, abs=1) and {row["scenario"] for row in rows} == {"paper"}
    report = Path("run/report.html").read_text(encoding="utf-8")
    assert "&lt;Mine&gt;" in report and "<Mine>" not in report
    assert all(text in report for text in ("The estimators", "The detectors", "Raviteja, Phan and Hong"))
    counted.clear()
    assert evaluate("--config run/config.yaml", out="run") == rows and not counted


@pytest.mark.filterwarnings("error:.*the task")
def test_a_sensor_enters_only_the_radars_task_and_on_the_shipped_echoes():
    results = otfs.evaluate("periodogram:label=mine", suite=True)
    (mine,) = (line for line in results.leaderboard if line["yours"])
    (shipped,) = (line for line in results.leaderboard if line["method"] == "periodogram")
    assert (mine["scenario"], mine["kind"]) == ("radar", "sensor")
    assert mine["gap_db"] == pytest.approx(shipped["gap_db"], abs=0.05) and 1 < mine["gap_low_db"] < mine["gap_db"]
    assert any(chart.name.startswith("pd_") for chart in results.charts())


def test_remedies_and_whole_receivers_stand_beside_the_plain_estimators():
    lines = otfs.evaluate(suite=True, tasks="impulses").leaderboard
    order = [line["method"] for line in lines if line["kind"] == "estimator"]
    assert order.index("unfolded_ep:compensate=known") < order.index("unfolded_ep") and "deeprx" in order
    assert next(line for line in lines if line["method"] == "no_pilot:compensate=known")["gap_db"] == 0


def test_the_oracle_is_no_rival_in_the_summary():
    results = otfs.evaluate("ls:label=mine", suite=True, tasks="small")
    assert results.leaderboard[0]["method"].startswith("oracle")
    assert "mine" in repr(results) and "oracle" not in repr(results)


def test_a_method_that_cannot_run_a_task_is_shown_apart_from_one_that_fails_it(tmp_path):
    class Picky(otfs.Detector):
        def forward(self, observation, paths):
            raise ValueError("needs an array")

    class Breaking(OneTap):
        def forward(self, observation, paths):
            if observation.frames > 1:
                raise ValueError("out of luck")
            return super().forward(observation, paths)

    results = otfs.evaluate([Picky(), Breaking()], suite=True, tasks="small", out=tmp_path)
    outcomes = {line["method"]: line["outcome"] for line in results.leaderboard}
    assert re.match("cannot run.*needs an array", outcomes["Picky"]) and outcomes["Breaking"].startswith("fails")
    assert outcomes["profile_net"].startswith("cannot run") and outcomes["multi_pilot"].startswith("fails")
    estimators, detectors = results.tables()
    assert "profile_net" in estimators.note and "Picky" in detectors.note
    assert {"Picky", "Breaking"} & {row[0] for row in detectors.rows} == {"Breaking"}


def test_the_afdm_task_lays_its_waveform_over_a_method_but_not_over_the_methods_own():
    task = tasks()["afdm"]
    link = plan_task(task, Entrant("mine", otfs.Method("sbl"))).points[0].link
    assert (link.name, link.transmitter.waveform.name, link.scenario.frame) == ("mine", "afdm", "rcp")
    with pytest.raises(otfs.InputError, match="has the waveform otsm"):
        plan_task(task, Entrant("mine", otfs.Method("sbl:waveform=otsm")))


def test_a_users_method_is_tuned_only_on_request_and_then_as_ours_are(evaluate, refusal):
    rows = evaluate("--suite --tasks small --methods ls:label=mine --pdr auto")

    def of(method):
        return [
            (row["pdr_db"], pytest.approx(int(row["bit_errors"]), rel=0.02)) for row in rows if row["method"] == method
        ]

    for suffix in ("", ":pdr_db=auto"):
        mine = [(row["pdr_db"], int(row["bit_errors"])) for row in rows if row["method"] == f"mine{suffix}"]
        assert len(mine) == 6 and mine == of(f"ls{suffix}")
    assert "only --pdr auto" in refusal(evaluate, "--suite --methods sbl --pdr -5")


def test_no_tuned_methods_interval_lies_behind_that_of_its_default():
    lines = {(line["scenario"], line["method"]): line for line in otfs.evaluate(suite=True).leaderboard}
    pairs = [(line, lines.get((task, f"{method}:pdr_db=auto"))) for (task, method), line in lines.items()]
    placed = [(own, tuned) for own, tuned in pairs if tuned and own["gap_high_db"] is not None and tuned["gap_low_db"]]
    assert len(placed) > 100
    assert [tuned for own, tuned in placed if tuned["gap_low_db"] > own["gap_high_db"]] == []


def test_only_one_known_tuned_point_lies_beyond_the_interval_of_its_default():
    rows = {(row["scenario"], row["snr_db"], row["method"]): row for row in otfs.evaluate(suite=True).rows}
    pairs = [(row, rows.get((*point, f"{method}:pdr_db=auto"))) for (*point, method), row in rows.items()]
    tuned = [(own, auto) for own, auto in pairs if auto]
    assert len(tuned) > 1000
    behind = [(own["scenario"], own["method"], own["snr_db"]) for own, auto in tuned if auto["ber"] > own["ber_high"]]
    assert behind == [("paper", "joint", -5)]  # a rare lost frame; on 2,048 other frames that PDR errs less


def test_without_the_extra_the_coded_task_is_skipped_with_a_note(monkeypatch):
    monkeypatch.setattr(suite.importlib.util, "find_spec", lambda name: None)
    results = otfs.evaluate(suite=True, tasks=["siso", "coded"])
    assert isinstance(results, rankings.Standings) and "'coded' is skipped" in results.notes[0]
    assert {row["scenario"] for row in results.rows} == {"siso"}
    assert {line["method"].rpartition("=")[2] for line in results.leaderboard} >= SOURCES.keys() - {"nomp"}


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
