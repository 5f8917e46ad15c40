"""To a file for a radio, through impairments of the tests' own, and back."""

import csv
import json
import tarfile
from pathlib import Path

import numpy as np
import pytest
import sigmf
import torch
from scipy.signal import welch

import otfs_torch as otfs
from otfs_torch.captures.radio.air import AirFormat
from otfs_torch.captures.radio.band_edge import wrapped
from tests import impairments as air
from tests.reference import noise

pytestmark = pytest.mark.filterwarnings("ignore:.*(training range|rounded up)")
PERIOD = 2408  # of a frame of siso, at twice its bandwidth
QUICK = "unfolded_ep:layers=5:retries=0"


def transmit(path, method=QUICK, scenario="siso", frames=8, **options):
    otfs.evaluate(method, scenario, transmit=str(path), frames=frames, **options)
    return air.read_loop(path)


@pytest.fixture(scope="module")
def sent(tmp_path_factory):
    path = tmp_path_factory.mktemp("sent") / "tx.sigmf-meta"
    return str(path), *transmit(path)


def heard(sent, frames=6.6, snr_db=20, seed=0, **impairments):
    """From the middle of frame 2 on."""
    _, loop, rate, _ = sent
    ratio = impairments.get("new_rate", rate) / rate
    impairments = {"start": 2.5 * PERIOD + 0.3, "ppm": 40, "offset_hz": -80e3} | impairments
    samples = air.record(loop, rate, int(frames * PERIOD * ratio), **impairments)
    return air.add_noise(samples, np.mean(np.abs(loop) ** 2), snr_db, 2 * ratio, np.random.default_rng(seed))


def receive(sent, capture, **options):
    return otfs.evaluate(capture=capture, sent=sent[0], **options)


@pytest.mark.parametrize(
    ("method", "scenario", "options"),
    [
        ("unfolded_ep", "siso", {"qam": 64, "code_rate": 0.5}),
        ("sbl:frame=zp:waveform=otsm", "siso", {"oversampling": 2.5}),
        ("sbl:waveform=afdm", "siso", {"oversampling": 4}),
        ("ofdm", "siso", {"qam": 16}),
        (QUICK, "zak", {"qam": 16}),
        ("omp", "small", {}),
        ("embedded", {"base": "siso", "delay_bins": 45, "doppler_bins": 15}, {}),
        ("multi_pilot_tuned", {"antennas": 1}, {}),
    ],
)
def test_every_frame_and_waveform_comes_back(method, scenario, options, workdir):
    loop, rate, frames = transmit("tx.sigmf-meta", method, scenario, 3, **options)
    sigmf.fromfile("tx.sigmf-meta").validate()
    own = otfs.load_scenario(scenario)
    assert np.abs(loop).max() <= 1 and rate == pytest.approx(options.get("oversampling", 2) * own.bins_per_us * 1e6)
    frequencies, spectrum = welch(
        np.tile(loop, 2), rate / (own.bins_per_us * 1e6 * (1 + own.rolloff)), nperseg=1024, return_onesided=False
    )
    assert spectrum[np.abs(frequencies) > 0.55].sum() < 1e-3 * spectrum[np.abs(frequencies) <= 0.5].sum()

    samples = air.record(
        loop, rate, int(1.5 * len(loop)), 0.6 * len(loop) / frames, ppm=-40, offset_hz=2e-5 * own.carrier_ghz * 1e9
    )
    samples = air.add_noise(samples, np.mean(np.abs(loop) ** 2), 32, 2, np.random.default_rng(0))
    name = air.save("rx", air.twelve_bits(samples + 0.05), rate, "ci16_le")
    results = otfs.evaluate(capture=name, sent="tx.sigmf-meta")
    assert results.frames[0]["frequency_offset_hz"] == pytest.approx(2e4 * own.carrier_ghz, abs=0.1 / own.bins_per_hz)
    assert [frame["index"] for frame in results.frames] == [1, 2, 0, 1]
    (row,) = results.rows
    assert (row["method"], row["frames"], row["bit_errors"]) == (method, 4, 0) and row["bler"] in (None, 0)


def test_the_preambles_take_under_a_tenth(sent):
    assert len(sent[1]) == 8 * PERIOD and 2 * 16 * 68 / PERIOD > 0.9


def test_the_offsets_and_the_snr_are_measured(sent, workdir):
    frames = receive(sent, air.save("rx", heard(sent, 24.6, snr_db=12), sent[2])).frames
    assert [frame["index"] for frame in frames] == [(3 + count) % 8 for count in range(24)]
    assert frames[0]["sample"] == pytest.approx(PERIOD / 2 - 4, abs=1)  # two chips early, to the prefix's middle
    assert frames[0]["frequency_offset_hz"] == pytest.approx(-80e3, abs=150)
    assert frames[0]["clock_offset_ppm"] == pytest.approx(-40, abs=6)
    assert np.mean([frame["snr_db"] for frame in frames]) == pytest.approx(12, abs=1)


def test_the_strongest_path_need_not_be_the_first_nor_at_rest(sent, workdir):
    _, loop, rate, frames = sent
    dopplers, gains = np.tile([-1800.0, 1800.0], (frames, 1)), np.tile([0.35, 0.94], (frames, 1))
    echoed = sent[0], air.through_paths(loop, rate, [0, 3.3e-6], dopplers, gains), rate, frames
    results = receive(sent, air.save("rx", heard(echoed, 12.6, snr_db=25), rate))
    assert results.rows[0]["bit_errors"] == 0 and results.rows[0]["frames"] == 12
    assert results.frames[0]["frequency_offset_hz"] == pytest.approx(-80e3, abs=300)


@pytest.mark.parametrize("dropped", [5, 300, PERIOD, 3 * PERIOD + 77])
def test_a_gap_costs_the_frames_that_it_touches(dropped, sent, workdir):
    whole = heard(sent, 20.6 + dropped / PERIOD, seed=dropped)
    samples = np.delete(whole, np.s_[10 * PERIOD : 10 * PERIOD + dropped])
    with pytest.warns(otfs.AssumptionWarning, match="samples were dropped"):
        results = receive(sent, air.save("rx", samples, sent[2]), methods="unfolded_ep:layers=2:retries=0")
    touched = [frame["index"] for frame in results.frames if not frame["counted"]]
    assert touched == sorted({4, (12 + round(dropped / PERIOD)) % 8}, key=lambda index: index != 4)
    assert results.rows[0]["bit_errors"] == 0 and results.rows[0]["frames"] == 20 - len(touched) + (dropped >= PERIOD)


def test_zeros_in_place_of_samples_are_a_gap_too(sent, workdir):
    samples = heard(sent)
    samples[3 * PERIOD : 3 * PERIOD + 200] = 0
    results = receive(sent, air.save("rx", samples, sent[2]))
    assert [frame["counted"] for frame in results.frames] == [True, True, False, True, True, True]


@pytest.mark.parametrize(
    ("slip", "warning"), [(lambda x: x[..., ::-1], "I and Q swapped"), (lambda x: np.clip(x, -420, 420), "clipped")]
)
def test_faults_of_the_recording_get_a_warning(slip, warning, sent, workdir):
    samples = np.ascontiguousarray(slip(air.twelve_bits(heard(sent))))
    with pytest.warns(otfs.AssumptionWarning, match=warning):
        (row,) = receive(sent, air.save("rx", samples, sent[2], "ci16_le")).rows
    assert row["frames"] == 6 and row["ber"] < 1e-3


def test_several_antennas_add_up(sent, workdir):
    samples = np.stack([heard(sent, snr_db=3, seed=seed) * 1j**seed for seed in range(4)], 1)
    (one,), (four,) = (
        receive(sent, air.save(f"rx{count}", samples[:, :count], sent[2], num_channels=count)).rows for count in (1, 4)
    )
    assert four["ber"] < one["ber"] / 10 and four["frames"] == 6


@pytest.mark.parametrize("kind", ["cf32", "cs16", "cs8", "cu8", "sigmf", "sigmf.gz", "be"])
def test_each_kind_of_file_gives_the_same_frames(kind, sent, workdir):
    rate = 5e6 if kind == "cs8" else 1.5e6 if kind == "cu8" else sent[2]
    samples = heard(sent, 3.6, new_rate=rate)
    pairs, name, options = air.twelve_bits(samples), f"rx.{kind}", {"sample_rate": rate}
    stored = {
        "cf32": 1e-6 * samples.astype("<c8"),
        "cs16": pairs,
        "cs8": (pairs >> 4).astype("i1"),
        "cu8": (128 + (pairs >> 4)).astype("u1"),
    }
    if kind in stored:
        stored[kind].tofile(name)
    elif kind == "be":
        name, options = air.save("rx", pairs.astype(">i2"), rate, "ci16_be"), {}
    else:
        air.save("rx", samples, rate)
        with tarfile.open(name, "w:gz" if kind.endswith("gz") else "w") as archive:
            for suffix in ("data", "meta"):
                archive.add(f"rx.sigmf-{suffix}", f"rx/rx.sigmf-{suffix}")
    (row,) = receive(sent, name, **options).rows
    assert (row["frames"], row["bit_errors"], row["warning"]) == (3, 0, "")


def test_a_recording_without_frames_says_why(sent, workdir):
    rate, rng, samples = sent[2], np.random.default_rng(0), heard(sent, 14)
    other = "other.sigmf-meta", *transmit("other.sigmf-meta", seed=1)
    tone = np.exp(0.3j * np.arange(10**5)) + noise(rng, 10**5, 1e-3)
    cases = {
        "holds noise": (noise(rng, 10**5), rate),
        "steady tone": (tone, rate),
        "truncated": (samples[:1000], rate),
        "another transmission": (heard(other), rate),
        "sample rate is about 1920000 Hz": (samples, 2e6),
        "sample rate is about 1920000 Hz, and not 3840000": (samples, 2 * rate),
        "cannot hold": (samples, 1.92),
        "type is ci16_le, and not cf32_le": (air.twelve_bits(samples), rate),
        "type is cf32_le, and not ci16_le": (samples, rate, "ci16_le"),
        "expected complex samples": (samples, rate, "rf32_le"),
    }
    for cause, stored in cases.items():
        with pytest.raises(otfs.InputError, match=cause):
            receive(sent, air.save("rx", *stored))


def test_a_truncated_file_is_read_as_far_as_it_goes(sent, workdir):
    name, data = air.save("rx", heard(sent, 3.8), sent[2]), Path("rx.sigmf-data")
    data.write_bytes(data.read_bytes()[:-3])
    with pytest.warns(UserWarning, match="truncated"):
        assert receive(sent, name).rows[0]["frames"] == 3
    Path(name).write_text(Path(name).read_text()[:-9])
    with pytest.raises(otfs.InputError, match="truncated"):
        receive(sent, name)


def test_the_command_reports_and_keeps_text_as_text(sent, evaluate, workdir):
    described = json.loads(Path(sent[0]).read_text())
    described["global"]["otfs:settings"] |= {"method": "evil.py:Run", "scenario": "<b>=1"}
    Path("tx.sigmf-meta").write_text(json.dumps(described))
    Path("evil.py").write_text("raise SystemExit(9)")
    name = air.save("rx", heard(sent, 3.6), sent[2], description="<script>alert(1)</script>")
    (row,) = evaluate(f"--capture {name} --sent tx.sigmf-meta", out="run")
    page = Path("run/report.html").read_text(encoding="utf-8")
    assert (
        row["method"] == "unfolded_ep"
        and "<script>" not in page
        and "&lt;script&gt;" in page
        and page.count("<img") == 8
    )
    with Path("run/frames.csv").open() as file:
        assert [frame["bit_errors unfolded_ep"] for frame in csv.DictReader(file)] == ["0"] * 3
    assert np.load("run/unfolded_ep.npz")["index"].tolist() == [3, 4, 5]


def test_what_cannot_be_sent_or_received_is_refused(sent, workdir):
    with pytest.warns(UserWarning, match="9.6 samples is rounded up to 10"):
        otfs.evaluate("cross_mf", transmit="a.sigmf-meta", frames=1)
    name = air.save("rx", heard(sent), sent[2])
    for cause, options in {
        "one stream": {"scenario": "mimo", "transmit": "b.sigmf-meta"},
        "already exists": {"transmit": "a.sigmf-meta"},
        "at most 4,096": {"transmit": "b.sigmf-meta", "frames": 5000},
        "add --sent": {"capture": name},
        "does not describe a transmission": {"capture": name, "sent": name},
        "holds 'spread'": {"capture": name, "sent": sent[0], "methods": "sbl"},
    }.items():
        with pytest.raises(otfs.InputError, match=cause):
            otfs.evaluate(**options)


@pytest.mark.parametrize("frame", ["cp", "rcp"])
def test_what_crosses_the_bands_edge_is_the_models_difference_from_a_filtered_channel(frame):
    link = otfs.load_method(f"no_pilot:frame={frame}", "siso")
    grid, sent = link.scenario.grid, link.simulate(1, 0.0).sent
    paths = otfs.Paths(grid, torch.zeros(1, 1), torch.full((1, 1), 1.7), torch.ones(1, 1, 1, dtype=torch.cfloat))
    blocks, length = grid.blocks
    tones, fine = np.fft.fftfreq(length, 1 / length), (np.arange(8 * length) + 0.5) / 8 - 0.5
    waves = np.exp(2j * np.pi * np.outer(tones, fine) / length)
    time = np.arange(blocks)[:, None] * (length + grid.prefix) + fine
    moved = (
        np.fft.fft(sent.reshape(blocks, -1).numpy()) @ waves * np.exp(2j * np.pi * 1.7 * grid.sample_time / 16 * time)
    )
    filtered = torch.from_numpy(np.fft.ifft(moved @ waves.conj().T / (8 * length**2)) * length).reshape(sent.shape)
    before, after = ((paths(sent)[:, 0] - x - filtered).abs().square().mean() for x in (0, wrapped(paths, sent)[:, 0]))
    assert after < before / 4 and 3e-4 < before < 1e-2


def test_a_moving_tone_is_received_as_the_simulation_has_it():
    grid = otfs.load_scenario("siso").grid
    on_air = AirFormat(grid, 1, 0)
    times = on_air.block_times()
    starts = on_air.preamble + on_air.prefix + 68 * torch.arange(16.0).unsqueeze(1)
    tone, simulated = (torch.exp(2j * torch.pi * 0.12 / 64 * own) for own in (times, starts + torch.arange(64)))
    near = (torch.fft.fft(on_air.demodulate(tone) - simulated, norm="forward"))[:, [-2, -1, 0, 1, 2]]
    assert near.abs().max() < 3e-4
