"""The sensors against the bound, and the bound against the closed form and autograd."""

import math

import pytest
import torch

import otfs_torch as otfs
from otfs_torch.benchmark.measures.cramer_rao import cramer_rao
from otfs_torch.channel.array import steering
from otfs_torch.sensing.correlator import Correlator
from otfs_torch.sensing.targets import match

SMALL = {"base": "radar", "delay_bins": 64, "cp_us": 8 / 15.36, "search": {"doppler_bins": 3}}
METRES, MPS = 299_792_458 / 2 / 15.36e6, 299_792_458 / 2 / 30e9 * 15e3


def row(method, channel, snr_db, frames, pfa=1e-2, **keys):
    scenario = SMALL | {"channel": channel} | keys
    return otfs.evaluate(method, scenario, sense=True, qam=16, snr=snr_db, frames=frames, pfa=pfa, seed=1).rows[0]


def over_the_bound(found):
    pairs = (
        (found[f"{x}_rmse_{u}"], found[f"{x}_crb_{u}"]) for x, u in (("range", "m"), ("speed", "mps"), ("angle", "deg"))
    )
    return [error / bound for error, bound in pairs if bound]


def test_a_target_is_a_path_there_and_back():
    channel = {"ranges_m": [90, 240], "speeds_mps": [20, -35], "powers_db": [0, -20], "angles_deg": [10, -25]}
    scenario = otfs.load_scenario({"base": "radar", "antennas": 2, "channel": channel})
    paths = otfs.load_method("nomp", scenario).simulate(2, 0.0).paths
    assert paths.delay[0].tolist() == pytest.approx([2 * x / 299_792_458 * 61.44e6 for x in (90, 240)])
    assert paths.doppler[0].tolist() == pytest.approx([x / MPS for x in (20, -35)])
    assert paths.power[0].tolist() == pytest.approx([1, 0.01])
    assert otfs.Targets.of_paths(paths).angle_deg[0].tolist() == pytest.approx([10, -25])
    assert scenario.grid.max_doppler == pytest.approx(35 / MPS + 1)


def test_drawn_targets_keep_their_count_and_distance():
    link = otfs.load_method(
        "nomp", SMALL | {"channel": {"count": [0, 3], "separation_bins": 1.2, "fading": "rayleigh"}}
    )
    truth = otfs.Targets.of_paths(paths := link.simulate(400, 0.0).paths)
    assert truth.present.sum(1).bincount().tolist() == pytest.approx([100] * 4, abs=30)
    apart = torch.maximum(*((x.unsqueeze(1) - x.unsqueeze(2)).abs() for x in (truth.delay, truth.doppler)))
    assert (apart + 9 * torch.eye(3)).min() >= 1.2
    assert float(paths.power[truth.present].mean()) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"channel": {"ranges_m": [400]}}, r"400 m lies beyond the prefix, which reaches 300\.\d+ m"),
        ({"channel": {"ranges_m": [90], "speeds_mps": [700]}}, r"alias beyond ±599\.\d+ m/s"),
        (
            {"channel": {"ranges_m": [90], "speeds_mps": [99]}, "search": {"doppler_bins": 1}},
            r"window of ±74\.9\d+ m/s",
        ),
        ({"channel": {"ranges_m": [90]}, "search": {"delay_bins": [0, 10]}}, r"window of 0 to 24\.\d+ m"),
        ({"channel": {"ranges_m": [1, 2], "powers_db": [0, 1, 2]}}, "powers_db has 3 entries"),
        ({"channel": {"count": 9, "max_range_m": 3}}, "do not fit"),
    ],
)
def test_targets_that_do_not_fit_are_refused_in_their_units(keys, message):
    with pytest.raises(otfs.InputError, match=message):
        otfs.load_scenario({"base": "radar"} | keys)


def test_the_bound_of_one_target_is_the_closed_form():
    found = otfs.evaluate("nomp", {"base": "radar", "channel": {"count": 1}}, sense=True, snr=-10, frames=4).rows[0]
    bins = math.sqrt(3 / (2 * math.pi**2 * 4096 * 0.1))
    assert (found["range_crb_m"], found["speed_crb_mps"]) == pytest.approx((bins * METRES / 4, bins * MPS), rel=0.02)


def test_the_bound_of_several_is_autograds():
    channel = {"ranges_m": [60, 80], "speeds_mps": [20, 50], "powers_db": [0, -6], "angles_deg": [10, 25]}
    link = otfs.load_method(
        "nomp", {"base": "radar", "delay_bins": 16, "doppler_bins": 6, "antennas": 3, "channel": channel}
    )
    frames = link.double().simulate(1, 0.0)
    paths, gains = frames.paths, frames.paths.weights[..., 0]

    def echo(parts):
        delay, doppler, sine, real, imaginary = parts
        weights = torch.complex(real, imaginary).unsqueeze(-1) * steering(sine, 3)
        return torch.view_as_real(otfs.Paths(paths.grid, delay, doppler, weights)(frames.sent)).flatten()

    parts = torch.stack([paths.delay, paths.doppler, paths.sines, gains.real, gains.imag])
    slopes = torch.autograd.functional.jacobian(echo, parts).flatten(1)
    expected = torch.linalg.inv(2 * slopes.T @ slopes).diagonal()[:6]
    torch.testing.assert_close(
        torch.cat(cramer_rao(paths, frames.sent, angles=True)[1:], 1)[0], expected, rtol=1e-4, atol=0
    )


@pytest.mark.parametrize("frame", ["cp", "rcp", "zp"])
def test_the_map_is_the_matched_filter(frame):
    keys = {
        "delay_bins": 15,
        "doppler_bins": 9,
        "frame": frame,
        "cp_us": 1,
        "search": {"delay_bins": [-1, 4], "doppler_bins": 2},
    }
    frames = otfs.load_method("nomp", SMALL | keys | {"channel": {"count": 1}}).simulate(1, 10.0)
    grid, samples = frames.observation.grid, frames.observation.samples
    correlator = Correlator(grid, frames.sent, groups=1000)
    doppler, delay = torch.meshgrid(correlator.dopplers, correlator.delays, indexing="ij")
    echoes = grid.shift(torch.fft.fft(frames.sent[0], norm="ortho"), delay, doppler)
    torch.testing.assert_close(
        correlator(samples)[0, 0], (echoes.conj() * samples[0, 0]).sum((2, 3)), atol=0.02, rtol=0
    )


@pytest.mark.parametrize(
    ("options", "snr_db", "keys"),
    [
        ("", -15, {}),
        (":waveform=ofdm", 30, {}),
        (":waveform=afdm", 0, {}),
        (":frame=zp", 40, {"subcarriers": "one_sided"}),
        (":sender=embedded", 10, {"rolloff": 0.1, "doppler_rolloff": 0.2}),
        ("", 10, {"antennas": 8, "delay_bins": 15, "doppler_bins": 9, "cp_us": 1.5}),
    ],
)
def test_nomp_reaches_the_bound(options, snr_db, keys):
    found = row(f"nomp{options}", {"count": 2}, snr_db, 48, **keys)
    assert found["pd"] > 0.95
    assert found["false_alarms"] < 0.1
    assert over_the_bound(found) == pytest.approx([1] * (2 + ("antennas" in keys)), abs=0.25)


@pytest.mark.parametrize(("apart", "weaker_db", "snr_db"), [(2.5, -30, 20), (0.5, 0, 10)])
def test_nomp_separates_weak_and_close_targets(apart, weaker_db, snr_db):
    found = row("nomp", {"ranges_m": [20, 20 + apart * METRES], "powers_db": [0, weaker_db]}, snr_db, 48)
    assert found["pd"] == 1
    assert over_the_bound(found) == pytest.approx([1, 1], abs=0.25)


@pytest.mark.parametrize("sensor", ["nomp", "periodogram"])
@pytest.mark.parametrize(("count", "antennas"), [(0, 1), (0, 3), (1, 3)])
def test_false_alarms_are_as_asked(sensor, count, antennas):
    keys = {"delay_bins": 32, "doppler_bins": 8, "cp_us": 1, "antennas": antennas, "doa": "estimated"}
    alarms = row(sensor, {"count": count}, 20, 150 if count else 400, pfa=0.1, **keys)["false_alarms"]
    assert (0 if count else 0.05) <= alarms < 0.2


def test_the_periodogram_interpolates_and_keeps_its_sidelobes_down():
    found = row("periodogram", {"count": 1}, 0, 64)
    assert (found["pd"], found["false_alarms"]) == pytest.approx((1, 0), abs=0.04)
    assert max(over_the_bound(found)) < 2


def test_a_detection_finds_one_target():
    def targets(*delays):
        return otfs.Targets(None, torch.tensor([delays]), torch.zeros(1, len(delays)), torch.tensor([delays]) > 0)

    hit, index = match(targets(1.35, 5.6, -1.0), targets(1.0, 1.4, 5.0, -1.0))
    assert (hit.tolist(), int(index[0, 1])) == ([[False, True, False, False]], 0)


def test_a_decoded_frame_is_as_good_as_a_known_one():
    pytest.importorskip("sionna")
    methods = [f"nomp:sender=unfolded_ep:knows={knows}" for knows in ("frame", "decoded", "pilot")]
    frame, decoded, pilot = otfs.evaluate(methods, SMALL, sense=True, snr=10, frames=8, code_rate=0.5).rows
    assert decoded["range_rmse_m"] == frame["range_rmse_m"] < pilot["range_rmse_m"] / 5


@pytest.mark.parametrize("sensor", ["nomp", "periodogram"])
@pytest.mark.parametrize("scale", [1, 1e-15])
def test_own_samples_at_any_scale(sensor, scale):
    scenario = SMALL | {"channel": {"ranges_m": [40], "speeds_mps": [-30], "powers_db": [-6]}}
    frames = otfs.load_method("no_pilot", scenario).simulate(3, 10.0)
    samples, sent = frames.observation.samples.flatten(2).numpy() * scale, frames.sent.flatten(1).numpy()
    found = otfs.sense(samples, sent, SMALL, sensor, pfa=1e-4)
    assert found.present.sum(1).tolist() == [1, 1, 1]
    first = [float(x[2, 0]) for x in (found.range_m, found.speed_mps, found.power_db - 20 * math.log10(scale))]
    assert first == pytest.approx([40, -30, -6], abs=1.5)
    assert not otfs.sense(0 * samples, sent, SMALL, sensor).present.any()
    for bad, message in (((samples, sent[:2]), "sent of shape"), ((samples * math.nan, sent), "NaN")):
        with pytest.raises(otfs.InputError, match=message):
            otfs.sense(*bad, SMALL, sensor)
