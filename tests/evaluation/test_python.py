"""`otfs.evaluate`, with a user's own parts."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest
import torch

import otfs_torch as otfs

PARTS = """
import torch
import otfs_torch as otfs

class Flat(otfs.Channel):
    def __init__(self, delay=0.0):
        self.delay = delay

    def draw(self, scenario, frames, generator):
        gains = torch.randn(frames, 1, scenario.antennas, dtype=torch.cfloat, generator=generator)
        return otfs.Paths(scenario.grid, torch.full((frames, 1), self.delay), torch.zeros(frames, 1), gains)

class Matched(otfs.Detector):
    def forward(self, observation, paths):
        matched = paths.adjoint(observation.samples) / paths.energy[:, None, None]
        return otfs.zak(matched).flatten(1), observation.noise_var / paths.energy
"""
TINY = {"base": "siso", "name": "tiny", "delay_bins": 8, "doppler_bins": 4}


@pytest.fixture
def cell():
    """Classes as a notebook has them: without a file."""
    names = {"__name__": "__main__"}
    exec(PARTS, names)
    return names


def test_python_gives_the_commands_rows_and_writes_nothing(evaluate, workdir):
    state = torch.get_rng_state()
    results = otfs.evaluate(["cross_mf", "no_pilot"], snr=np.array([-8, -4]), set={"antennas": [16, 32]}, frames=12)
    assert not list(workdir.iterdir()) and torch.equal(state, torch.get_rng_state())
    rows = evaluate("--methods cross_mf,no_pilot --snr -8:4:-4 --set antennas=16,32 --frames 12")
    assert [list(row) for row in results.rows] == [list(row) for row in rows]
    keys = ("method", "antennas", "bit_errors")
    assert [[str(row[key]) for key in keys] for row in results.rows] == [[row[key] for key in keys] for row in rows]


def test_a_users_channel_and_detector_meet_rayleighs_closed_form_on_any_processes(cell, workdir):
    options = {"snr": 10, "frames": 3000, "scenario": TINY | {"channel": cell["Flat"]()}}
    (row,) = otfs.evaluate(cell["Matched"](), **options).rows
    assert (row["method"], row["detector"]) == ("Matched", "Matched")
    assert row["ber_low"] < (1 - (5 / 6) ** 0.5) / 2 < row["ber_high"] < 1.25 * row["ber_low"]
    assert otfs.evaluate(cell["Matched"], devices=2, **options).rows == [row]
    Path("parts.py").write_text(PARTS)
    by_name = options | {"scenario": TINY | {"channel": {"kind": "parts.py:Flat"}}}
    assert otfs.evaluate("parts.py:Matched", **by_name).rows == [row]


def test_a_frame_of_a_users_channel_depends_on_the_seed_alone(cell):
    link = otfs.load_method("no_pilot", TINY | {"channel": cell["Flat"]()})
    assert torch.equal(link.simulate(70, 0.0).paths.weights[30:37], link.simulate(7, 0.0, start=30).paths.weights)


def test_an_instance_is_paired_labelled_and_left_as_it_was(cell, workdir, monkeypatch):
    monkeypatch.setattr("otfs_torch.benchmark.evaluation.sweep.write_outputs", lambda *_: None)
    mine = cell["Matched"]()
    methods = [otfs.Method("no_pilot", detector=mine, label="=Mine"), otfs.Method("perfect_csi", detector=mine)]
    results = otfs.evaluate(methods, TINY, snr=0, frames=2, out="run")
    assert [row["method"] for row in results.rows] == ["=Mine", "perfect_csi:detector=Matched"] and mine.training
    assert otfs.evaluate(from_runs=results, methods="=Mine").rows == results.rows[:1]
    mine.gain = 2
    with pytest.raises(otfs.InputError, match="'=Mine' has other options, weights or code"):
        otfs.evaluate(methods, TINY, snr=0, frames=2, out="run")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("flatten(1),", "flatten(2),", r"Matched: expected complex symbols of shape \[frames, data symbols\]"),
        ("noise_var / paths.energy", "noise_var[:, None]", "Matched: expected a real variance"),
        ("matched = paths", "matched = 1 / 0 * paths", "Matched: ZeroDivisionError at parts.py, line 15"),
        ("zak(matched)", "zak(matched / 0)", "Matched gave NaN"),
        ("delay=0.0", "delay=3.0", "Flat: delays from 3 to 3 bins lie outside the search window"),
        ("scenario.antennas,", "2,", "Flat: expected weights of shape"),
        ("Flat(otfs.Channel)", "Flat", "make it a subclass of otfs_torch.Channel"),
    ],
)
def test_a_mistake_names_the_users_class(workdir, old, new, message):
    Path("parts.py").write_text(PARTS.replace(old, new))
    with pytest.raises(otfs.InputError, match=message):
        otfs.evaluate("parts.py:Matched", TINY | {"channel": {"kind": "parts.py:Flat"}}, snr=0, frames=2)


def test_a_users_channel_may_take_gradients(cell):
    class Descending(cell["Flat"]):
        def draw(self, scenario, frames, generator):
            with torch.enable_grad():
                delay = torch.ones((), requires_grad=True)
                self.delay = float(torch.autograd.grad(delay.square() / 4, delay)[0])
            return super().draw(scenario, frames, generator)

    rows = [
        otfs.evaluate("no_pilot", TINY | {"channel": channel}, snr=0, frames=8).rows[0]
        for channel in (Descending(), cell["Flat"](0.5))
    ]
    assert rows[0]["bit_errors"] == rows[1]["bit_errors"] > 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ("antenas=2", "did you mean 'antennas'"),
        ("channel.delay_spread=3", "unknown key"),
        ("antennas=1,5000", "outside the limits"),
        ("speed_kmh=0:0.001:500", "limit of 1,000"),
        (["speed_kmh=0:1:500", "antennas=1:1:8"], "combinations pass the limit"),
        ("antennas", "expected KEY=VALUES"),
    ],
)
def test_a_bad_change_is_named(changes, message):
    with pytest.raises(otfs.InputError, match=message):
        otfs.evaluate("no_pilot", set=changes)


def test_a_swept_key_is_an_axis_with_its_unit_and_fewer_bits_are_said():
    changes = {"channel.delay_spread_ns": "30,300"}
    results = otfs.evaluate(["perfect_csi@embedded", "no_pilot"], "tdl_c", ebn0=4, set=changes, frames=2)
    (figure,) = results.plot()
    guarded, plain = results.rows[:2]
    assert guarded["ebn0_db"] == plain["ebn0_db"] == 4 and guarded["snr_db"] < plain["snr_db"] == pytest.approx(
        7.01, abs=0.01
    )
    assert figure.axes[0].get_xlabel() == "Delay spread (ns)"
    assert figure.legends[0].get_texts()[0].get_text() == "perfect_csi@embedded (11% fewer bits)"
    assert "<table" in results._repr_html_() and "<img" in results._repr_html_()


def test_figures_fit_a_column_and_take_a_style(workdir):
    otfs.evaluate("no_pilot", TINY, snr=0, set={"channel.fading": "fixed,rayleigh"}, frames=2, out="run")
    pdf = Path("run/figures/ber_channel_fading_qam4.pdf")
    assert re.search(rb"MediaBox \[ 0 0 252 ", pdf.read_bytes())
    assert b"/Type3" not in pdf.read_bytes() and b"/FontFile2" in pdf.read_bytes()
    with Path("run/results.csv").open() as file:
        assert [row["channel.fading"] for row in csv.DictReader(file)] == ["fixed", "rayleigh"]
    Path("wide.mplstyle").write_bytes("figure.figsize: 7, 3  # two columns\r\n".encode("utf-16"))
    otfs.evaluate(config="run/config.yaml", out="run", style="wide.mplstyle")
    assert re.search(rb"MediaBox \[ 0 0 504 216 ", pdf.read_bytes())
    Path("wide.mplstyle").write_text("font.sise: 7")
    with pytest.raises(otfs.InputError, match=r"line 1: .* did you mean 'font.size'"):
        otfs.evaluate("no_pilot", style="wide.mplstyle")
