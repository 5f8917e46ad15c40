"""`--sense` in the benchmark, in training and on a recording."""

import csv
from pathlib import Path

import numpy as np
import pytest
import torch

import otfs_torch as otfs
from tests import impairments as air

SMALL = "--scenario radar --set delay_bins=32 --set doppler_bins=8 --set cp_us=1"
pytestmark = pytest.mark.filterwarnings("ignore:.*(training range|untrained|false alarms)")


class Fixed(otfs.Sensor):
    def __init__(self, delay=1.0, frames=0):
        super().__init__()
        self.delay, self.frames = delay, frames

    def forward(self, observation, sent, pfa):
        assert observation.replace()._known_angles is None
        assert float(observation.noise_var.mean()) == pytest.approx(0.1, rel=0.2)
        place = torch.full((self.frames or observation.frames, 1), self.delay)
        return otfs.Targets(observation.grid, place, 0 * place, place != 0)


def test_a_run_is_resumed_merged_and_drawn(evaluate, counted, refusal):
    first = evaluate(f"--sense {SMALL} --snr 0 --frames 4", out="run")
    assert [(row["method"], row["ber"], row["knows"]) for row in first] == [
        (x, "", "frame") for x in ("periodogram", "nomp")
    ]
    counted.clear()
    assert evaluate("--config run/config.yaml", out="run") == first
    assert not counted
    assert "other pfa" in refusal(evaluate, "--config run/config.yaml --pfa 1e-3", out="run")
    evaluate(f"--sense {SMALL} --methods nomp:waveform=ofdm --snr 0,5 --frames 2", out="more", figures=True)
    assert {"range_doppler", "ambiguity", "pd_snr_qam4"} <= {path.stem for path in Path("more/figures").iterdir()}
    assert "A bin is 19.52 m" in Path("more/report.html").read_text(encoding="utf-8")
    assert len(evaluate("--from run,more")) == 4
    evaluate(f"{SMALL} --methods no_pilot --snr 0 --frames 2", out="link")
    assert "other sense" in refusal(evaluate, "--from run,link")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--methods nomp", "add --sense"),
        ("--sense --methods sbl", "nomp:sender=sbl"),
        ("--methods sbl:knows=pilot", "only a sensor"),
        ("--sense --methods nomp:knows=pilot", "needs a pilot"),
        ("--sense --methods nomp:knows=decoded", "needs a receiver"),
        ("--sense --methods nomp:sender=mine.py:Mine", "sender"),
        ("--sense --adapt", "no effect with --sense"),
        ("--pfa 0.1", "without --sense"),
    ],
)
def test_what_cannot_work_is_refused(evaluate, refusal, flags, message):
    assert message in refusal(evaluate, f"{SMALL} {flags}")


def test_an_option_of_the_receiver_gets_a_warning_unless_it_decodes():
    with pytest.warns(UserWarning, match="--detector has no effect on a sensor"):
        otfs.evaluate("nomp", "radar", sense=True, detector="lmmse", snr=0, frames=1)


def test_the_hardware_acts_and_its_remedy_too():
    scenario = {
        "base": "radar",
        "delay_bins": 32,
        "cp_us": 1,
        "hardware": {"receiver": [{"kind": "impulses", "probability": 0.02, "power_db": 25}]},
    }
    plain, cleaned = otfs.evaluate("nomp,nomp:compensate=textbook", scenario, sense=True, snr=10, frames=8).rows
    assert cleaned["range_rmse_m"] < plain["range_rmse_m"] / 3


@pytest.mark.parametrize("doa", ["known", "estimated"])
def test_a_users_sensor_is_told_no_angles_and_is_checked(doa):
    scenario = {
        "base": "radar",
        "delay_bins": 32,
        "cp_us": 1,
        "antennas": 2,
        "doa": doa,
        "channel": {"ranges_m": [20, 90]},
    }
    found = otfs.evaluate(Fixed(), scenario, sense=True, snr=10, frames=3).rows[0]
    assert (found["pd"], found["false_alarms"], found["range_rmse_m"]) == pytest.approx(
        (0.5, 0, 20 - 19.5177), abs=1e-3
    )
    with pytest.warns(otfs.AssumptionWarning, match="twice the false alarms"):
        otfs.evaluate(Fixed(7.0), scenario, sense=True, snr=10, frames=3)
    for sensor, message in ((Fixed(torch.nan), "Fixed.*NaN"), (Fixed(frames=9), "Fixed.*shape")):
        with pytest.raises(otfs.InputError, match=message):
            otfs.evaluate(sensor, scenario, sense=True, snr=10, frames=3)


def test_a_users_sensor_trains(workdir, evaluate, capsys):
    from otfs_torch.cli.train import main

    brief = "--trainer.max_steps 30 --data.batch_size 4 --data.validation_batches 1 --learning_rate 0.02 --out run"
    main(f"--method custom_sensor.py:Example {SMALL} --set channel.count=1 {brief}".split())
    assert "nomp" in capsys.readouterr().out
    flags = "--methods custom_sensor.py:Example --ckpt run/best.ckpt --set channel.count=1 --snr 10 --frames 24"
    untrained, trained = evaluate(f"--sense {SMALL} {flags}")
    assert float(trained["range_rmse_m"]) < 0.8 * float(untrained["range_rmse_m"])


@pytest.mark.parametrize("method", ["unfolded_ep", "no_pilot:waveform=ofdm"])
def test_a_recordings_echo_counts_from_its_strongest_path(workdir, method):
    otfs.evaluate(method, "siso", transmit="tx.sigmf-meta", frames=4)
    loop, rate, _ = air.read_loop("tx.sigmf-meta")
    count, offsets = int(1.7 * len(loop)), {"offset_hz": 20e3}
    direct = air.record(loop, rate, count, start=500.0, **offsets)
    echo = air.record(loop, rate, count, start=500.0 - 5, **offsets) * np.exp(
        2j * np.pi * 600 * np.arange(count) / rate
    )
    samples = air.add_noise(direct + 0.1 * echo, np.mean(np.abs(loop) ** 2), 25, 2, np.random.default_rng(0))
    samples.astype(np.complex64).tofile("rx.cf32")
    otfs.evaluate(sense=True, pfa=1e-4, capture="rx.cf32", sent="tx.sigmf-meta", sample_rate=rate, out="run")
    with Path("run/targets.csv").open(encoding="utf-8") as file:
        found = [[float(row[key]) for key in ("delay_us", "doppler_hz", "power_db")] for row in csv.DictReader(file)]
    assert len(found) >= 8
    np.testing.assert_allclose(found[::2], 0)
    np.testing.assert_allclose(found[1::2], [[5e6 / rate, 600, -20]] * (len(found) // 2), rtol=0.1)
