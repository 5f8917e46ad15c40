import pytest
import torch

import otfs_torch as otfs
from tests.helpers import SMALL, scores
from tests.reference import ROOT


def paths_of(scenario, frames=500):
    return otfs.load_method("no_pilot", scenario).simulate(frames, 0.0).paths


def test_the_defaults_are_the_papers():
    paper = otfs.load_scenario("paper")
    assert otfs.load_scenario({"name": "paper"}) == paper
    assert (paper.grid.max_delay, paper.grid.max_doppler) == pytest.approx((9.6, 1.68), abs=0.005)


@pytest.mark.parametrize("name", sorted(path.stem for path in (ROOT / "configs" / "scenarios").iterdir()))
def test_shipped_scenarios_have_unit_power_inside_their_window(name):
    scenario = otfs.load_scenario(name, delay_bins=16, doppler_bins=8, antennas=16)
    paths, grid = paths_of(scenario, 200), scenario.grid
    assert otfs.load_scenario(scenario.to_mapping()) == scenario
    assert paths.power.sum(1).mean().item() == pytest.approx(2 if name == "radar" else 1, 0.1)  # of 1 to 3 targets
    assert paths.delay.max() <= grid.max_delay and paths.doppler.abs().max() <= grid.max_doppler
    assert scenario.doa == ("estimated" if name.startswith("cdl") else "known")


def test_whole_bins():
    paths = paths_of(otfs.load_scenario("paper", whole_bins=True, antennas=4), 50)
    assert paths.delay[0].tolist() == [0, 2, 5, 6]
    assert paths.doppler.unique().tolist() == [-2, -1, 0, 1, 2]


def test_random_paths_keep_their_distance():
    paths = paths_of(otfs.load_scenario("random", **SMALL))
    sines = (paths.weights[..., 1] * paths.weights[..., 0].conj()).angle() / torch.pi
    gaps = sines.masked_fill(paths.power == 0, torch.nan).sort(1).values.diff(dim=1)
    assert gaps[~gaps.isnan()].min().item() == pytest.approx(2 / 8, abs=0.002)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"antenas": 3}, "did you mean 'antennas'"),
        ({"channel": {"kind": "cld"}}, "did you mean 'cdl'"),
        ({"channel": {"delays_us": [0, 1, 2, 7.25]}}, "set cp_us to 7.25 or more"),
        ({"channel": {"delays_us": [0, 1]}}, "delays_us has 2, powers_db has 4"),
        ({"search": {"delay_us": [0, 2]}}, "widen search.delay_us"),
        ({"search": {"doppler_hz": 1000}}, "set search.doppler_hz to 2734"),
        ({"speed_kmh": 5000}, "would alias"),
        ({"delay_bins": 10**6}, "outside the limits"),
        ({"delay_bins": 4096, "doppler_bins": 1024}, "limit of 16,777,216"),
        ({"cp_us": "5,5"}, "ambiguous"),
        ({"antennas": "nan"}, "expected a number"),
    ],
)
def test_bad_scenarios_are_refused_with_their_cure(changes, message):
    with pytest.raises(otfs.InputError, match=message):
        otfs.load_scenario("paper", **changes)


def test_siso_is_the_textbook_case():
    siso = otfs.load_scenario("siso", whole_bins="delay")
    paths = paths_of(siso, 20)
    assert (siso.antennas, siso.grid.shape, siso.grid.centred) == (1, (16, 64), True)
    assert (siso.grid.prefix, siso.site.max_doppler_hz) == pytest.approx((4, 1853), rel=1e-3)
    assert paths.delay[0].tolist() == [0, 0, 0, 0, 0, 1, 1, 2, 2]
    assert not torch.equal(paths.doppler, paths.doppler.round())


def test_a_base_merges_its_channels_keys_unless_the_kind_changes(workdir):
    (workdir / "site").mkdir()
    (workdir / "site" / "below.yaml").write_text("{base: tdl_c, antennas: 2}")
    (workdir / "site" / "above.yaml").write_text("{base: below.yaml, channel: {delay_spread_ns: 30}}")
    above = otfs.load_scenario("site/above.yaml")
    assert (above.name, above.antennas, above.carrier_ghz) == ("above", 2, 4)
    assert above.channel.to_mapping() == {"kind": "tdl", "profile": "C", "delay_spread_ns": 30}
    assert otfs.load_scenario({"base": "tdl_e", "channel": {"kind": "cdl"}}).channel.delay_spread_ns == 300
    (workdir / "site" / "below.yaml").write_text("base: above.yaml")
    with pytest.raises(otfs.InputError, match="its own base"):
        otfs.load_scenario("site/above.yaml")


@pytest.mark.parametrize("name", ["cdl_c", "random", "tdl_d", "eva"])
def test_every_kind_runs_on_one_antenna(name):
    scenario = otfs.load_scenario(name, antennas=1, delay_bins=32, doppler_bins=12)
    assert scores("sbl", 25, 4, scenario)[0] < 5e-3
