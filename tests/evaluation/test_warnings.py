from pathlib import Path

import pytest

import otfs_torch as otfs
from otfs_torch.benchmark.counting.row_warnings import Twin, twin_of
from otfs_torch.benchmark.planning.options import Experiment
from otfs_torch.benchmark.planning.plan import Plan


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--scenario siso --methods unfolded", "one path a beam"),
        ("--scenario siso --methods no_pilot:detector=mrc_ic", "use :detector=ep"),
        ("--scenario siso --methods joint --qam 16", "floors here"),
        ("--set delay_bins=16 --set doppler_bins=8 --methods unfolded_chirp:pdr_db=-25", "pilot is too weak"),
        ("--scenario siso --set delay_bins=16 --set doppler_bins=8 --methods sbl:pdr_db=-25", "pilot is too weak"),
        ("--scenario siso --methods single_pilot --qam 16", "estimate is too poor"),
        ("--set antennas=8 --methods no_pilot:detector=mrc --qam 64", "use :detector=ep"),
    ],
)
def test_a_broken_assumption_is_in_the_row_and_on_the_terminal(evaluate, capsys, flags, message):
    (row,) = evaluate(f"{flags} --snr 25 --frames 4")
    assert message in row["warning"]
    assert capsys.readouterr().err.count(row["warning"]) == 1


def test_a_clipped_pilot_is_not_told_to_grow(evaluate):
    flags = "--set amplifier_backoff_db=6 --set antennas=8 --methods sbl --qam 16 --snr 8 --frames 4"
    (row,) = evaluate(flags)
    assert "the amplifier clips" in row["warning"] and "higher" not in row["warning"]


def test_python_and_the_report_hear_of_it_too(workdir):
    with pytest.warns(otfs.AssumptionWarning, match="cross_mf on siso: it assumes one path a beam"):
        otfs.evaluate("cross_mf", "siso", snr=5, frames=2, out="run")
    assert "<li>cross_mf on siso: it assumes one path a beam" in Path("run/report.html").read_text(encoding="utf-8")
    with pytest.warns(otfs.AssumptionWarning, match="one path a beam"):
        otfs.load_method("unfolded", "siso").simulate(1, 10.0)


@pytest.mark.parametrize("flags", ["--snr -15:5:5", "--scenario siso --methods sbl,no_pilot --snr 5,10"])
def test_sound_runs_get_none(evaluate, capsys, flags):
    assert not any(row["warning"] for row in evaluate(f"{flags} --frames 16"))
    assert "warning" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("method", "changes", "qam", "named"),
    [
        ("no_pilot:detector=mp", {"whole_bins": True}, 64, "its detector mp"),
        ("no_pilot", {"phase_noise_hz": 300}, 16, "phase noise"),
    ],
)
def test_the_floor_of_a_reference_is_named(method, changes, qam, named):
    scenario = otfs.load_scenario("siso", delay_bins=32, **changes)
    with pytest.warns(otfs.AssumptionWarning, match=f"error floor.*{named}"):
        otfs.evaluate(method, scenario, qam=qam, snr=40, frames=6)


def test_an_assumption_that_does_no_harm_is_not_named(evaluate):
    assert otfs.load_method("unfolded", "siso").broken_assumptions()
    (row,) = evaluate("--scenario siso --methods unfolded --snr -15 --frames 4")
    assert not row["warning"]


def test_feedback_that_cannot_be_used_is_named():
    link = otfs.load_method("no_pilot:detector=mrc_iter:turbo=3", "small", code_rate=0.5)
    with pytest.warns(otfs.AssumptionWarning, match="mrc_iter cannot use feedback"):
        link.simulate(1, 10.0)


def test_a_code_that_cannot_decode_is_refused():
    with pytest.raises(otfs.InputError, match="cannot decode even a noiseless frame"):
        otfs.load_method("no_pilot", otfs.load_scenario("siso", delay_bins=12, doppler_bins=8), code_rate=0.94)


def test_a_pilot_that_is_weak_for_a_wide_window_is_named():
    channel = {"kind": "random", "paths": [8, 8], "power_range_db": 0, "fading": "rayleigh"}
    scenario = otfs.load_scenario("siso", delay_bins=16, cp_us=12.5, speed_kmh=760, whole_bins=True, channel=channel)
    with pytest.warns(otfs.AssumptionWarning, match="pilot is too weak"):
        otfs.load_method("unfolded_ep", scenario).simulate(1, 20.0)


def test_the_twin_draws_where_its_point_does():
    point = Plan(Experiment(methods=("cross_mf",), snr=(0,))).points[0]
    point.link.draws_on_cpu = True
    assert twin_of(point, Twin(0.0)).link.draws_on_cpu
