"""The command that checks a device against the CPU."""

import pytest

from otfs_torch.cli import check_device

ARGUMENTS = ["--device", "cpu", "--methods", "unfolded", "--scenario", "paper"]


@pytest.fixture(autouse=True)
def short_timing(monkeypatch):
    monkeypatch.setattr(check_device, "_TIMED_SECONDS", 1e-9)


def second_device(monkeypatch, change):
    real, points = check_device.outcome, []

    def outcome(point, device):
        points.append(point)
        if len(points) == 2:
            change(point.link)
        return real(point, device)

    monkeypatch.setattr(check_device, "outcome", outcome)


def test_a_device_that_only_rounds_differently_agrees(monkeypatch, capsys):
    second_device(monkeypatch, lambda link: link.double())
    check_device.main(ARGUMENTS)
    row = capsys.readouterr().out.splitlines()[3].split()
    assert row[-1] == "agrees" and all(-150 < float(level) < -60 for level in row[2:5])


def test_a_device_that_computes_something_else_fails_the_check(monkeypatch, capsys):
    second_device(monkeypatch, lambda link: setattr(link, "detector", "mrc"))
    with pytest.raises(SystemExit, match="1"):
        check_device.main(ARGUMENTS)
    assert "DIFFERS in the symbols" in capsys.readouterr().out
