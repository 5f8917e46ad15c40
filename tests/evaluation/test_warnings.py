from pathlib import Path

import pytest

import otfs_torch as otfs


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--scenario siso --methods unfolded", "one path a beam"),
        ("--scenario siso --methods no_pilot:detector=mrc_ic", "use :detector=ep"),
        ("--scenario siso --methods joint --qam 16", "floors here"),
        ("--set delay_bins=16 --set doppler_bins=8 --methods unfolded_chirp", "pilot is too weak"),
        ("--scenario siso --set delay_bins=16 --set doppler_bins=8 --methods unfolded_ep", "pilot is too weak"),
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
