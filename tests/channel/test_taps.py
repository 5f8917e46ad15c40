"""The textbook channel, windows in bins, and Jakes' spectrum on listed paths."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.special import j0

import otfs_torch as otfs
from otfs_torch.channel.sampling import draw_channel
from otfs_torch.phy.draws import Draws


def drawn(scenario, frames=2000):
    return draw_channel(scenario, Draws(0, frames))[1]


def taps(**channel):
    return {"kind": "taps"} | channel


def test_whole_taps_are_distinct_uniform_and_independent_at_each_antenna():
    paths = drawn(otfs.load_scenario("small", antennas=2))
    cells = (paths.delay * 7 + paths.doppler + 3).long()
    assert torch.equal(cells.float(), paths.delay * 7 + paths.doppler + 3) and (cells.sort().values.diff() > 0).all()
    assert cells.flatten().bincount().tolist() == pytest.approx([2000 * 8 / 28] * 28, rel=0.12)
    gains = paths.weights.flatten(1)
    assert torch.allclose(gains.mH @ gains / 2000, torch.eye(16) / 8 + 0j, atol=0.012)


def test_fractional_taps_fill_their_limits():
    paths = drawn(otfs.load_scenario("taps", whole_bins=False))
    quartiles = torch.tensor([0, 0.25, 0.5, 1])
    assert paths.delay.quantile(quartiles).tolist() == pytest.approx([0, 1.5, 3, 6], abs=0.1)
    assert paths.doppler.quantile(quartiles).tolist() == pytest.approx([-3, -1.5, 0, 3], abs=0.1)


def test_lists_fix_their_quantity_and_the_rest_stays_distinct():
    scenario = otfs.load_scenario("taps", channel=taps(delays=[0, 2, 2], powers_db=[0, -3, -10], max_doppler=1))
    paths = drawn(scenario)
    assert (paths.delay == torch.tensor([0, 2, 2])).all() and (paths.doppler[:, 1] != paths.doppler[:, 2]).all()
    assert paths.power.mean(0).tolist() == pytest.approx(np.array([1, 0.501, 0.1]) / 1.601, rel=0.08)
    assert (scenario.grid.prefix, scenario.grid.max_delay, scenario.grid.max_doppler) == (2, 2, 1)


@pytest.mark.parametrize(
    ("text", "prefix"),
    [
        ("base: taps\nchannel: {max_delay: 9}", 9),
        ("base: taps\ncp_us: 25", 12),
        ("base: siso\nchannel: {kind: taps}", 6),
        ("base: siso\nchannel: {kind: taps, max_delay: 2}", 4),
        ("channel: {kind: taps, max_delay: 2}", 2),
    ],
)
def test_the_prefix_follows_the_taps_unless_a_longer_one_is_given(text, prefix, workdir):
    Path("mine.yaml").write_text(text)
    scenario = otfs.load_scenario("mine.yaml")
    assert scenario.grid.prefix == prefix and scenario.grid.max_delay == scenario.channel.max_delay
    assert otfs.load_scenario(scenario.to_mapping()) == scenario


def test_what_was_derived_is_not_stored_as_given(evaluate):
    scenario = otfs.load_scenario("taps")
    assert "cp_us" not in scenario.to_mapping() and not scenario.to_mapping()["search"]
    assert dataclasses.replace(scenario, delay_bins=64).grid.prefix == 6
    assert otfs.load_scenario("siso", cp_us=scenario.cp_us).cp_us == pytest.approx(12.5)
    evaluate("--scenario small --methods no_pilot --snr 10 --frames 1", out="run")
    rows = evaluate("--config run/config.yaml --set channel.max_delay=2,6")
    assert [float(row["spectral_efficiency"]) for row in rows] == pytest.approx([512 / 258, 512 / 262])


def test_a_window_in_bins_replaces_one_in_units(workdir):
    Path("base.yaml").write_text("base: siso\nsearch: {delay_us: [0, 3], doppler_hz: 2000}")
    grid = otfs.load_scenario({"base": "base.yaml", "search": {"delay_bins": [-1, 6], "doppler_bins": 3}}).grid
    assert (grid.min_delay, grid.max_delay, grid.max_doppler) == (-1, 6, 3)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"channel": taps(paths=50)}, "distinct"),
        ({"channel": taps(delays=[1, 1], dopplers=[0, 0])}, "distinct"),
        ({"channel": taps(delays=[0.5])}, "integer delays"),
        ({"channel": taps(delays=[0, 1], powers_db=[0])}, "powers_db has 1"),
        ({"channel": taps(delays=[7], max_delay=3)}, "past max_delay"),
        ({"channel": taps(max_doppler=16)}, "channel.max_doppler"),
        ({"cp_us": 2}, "beyond the prefix"),
        ({"search": {"delay_bins": [0, 3]}}, "search.delay_bins"),
        ({"search": {"doppler_bins": 2}}, "search.doppler_bins to 3"),
        ({"search": {"doppler_bins": 3, "doppler_hz": 1}}, "keep one"),
        ({"rolloff": 0.1, "frame": "zp"}, "needs frame: rcp"),
        ({"doppler_rolloff": 0.1, "subcarriers": "one_sided"}, "centred"),
    ],
)
def test_what_cannot_be_drawn_is_refused(changes, cause):
    with pytest.raises(otfs.InputError, match=cause):
        otfs.load_scenario("taps", **changes)


def test_jakes_fading_has_the_bessel_autocorrelation():
    listed = {"delays_us": [0, 1], "powers_db": [0, -3], "angles_deg": "random", "fading": "jakes"}
    scenario = otfs.load_scenario("siso", channel=listed)
    paths, lags = drawn(scenario), np.array([0, 1e-4, 2e-4, 4e-4])
    hertz = (paths.doppler / scenario.bins_per_hz).numpy()[:, :16, None]
    gain = (paths.weights.numpy()[:, :16] * np.exp(2j * np.pi * hertz * lags)).sum(1)
    expected = j0(2 * np.pi * scenario.site.max_doppler_hz * lags) / 1.501
    assert np.allclose((gain * gain[:, :1].conj()).mean(0), expected, atol=0.04) and scenario.doa == "known"
