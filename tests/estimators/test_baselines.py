import pytest

import otfs_torch as otfs
from tests.helpers import scores


@pytest.mark.parametrize("method", ["multi_pilot_tuned", "single_pilot", "embedded", "embedded:fractional=false"])
def test_baselines_are_sound_on_whole_bins(method):
    scenario = otfs.load_scenario(whole_bins=True)
    assert scores(method, -5, 100, scenario)[0] < 2 * scores(f"perfect_csi@{method}", -5, 100, scenario)[0]


@pytest.mark.parametrize(("qam", "snr_db"), [(4, -10), (4, 5), (16, -5), (16, 5), (16, 20)])
def test_the_tuned_lattice_is_never_worse_than_the_papers(qam, snr_db):
    assert scores("multi_pilot_tuned", snr_db, 32, qam=qam)[0] < scores("multi_pilot", snr_db, 32, qam=qam)[0]


def test_embedded_is_no_straw_man_on_fractional_paths():
    assert scores("embedded", 0, qam=16)[0] < 1.5 * scores("perfect_csi@embedded", 0, qam=16)[0]


def test_a_bound_stays_below_its_method_where_paths_share_a_beam():
    scenario = otfs.load_scenario(channel={"angles_deg": [10, 10, -25, 24]})
    link, bound = (otfs.load_method(name, scenario, qam=16) for name in ("joint", "perfect_csi@joint"))
    frames = link.simulate(4, snr_db=0.0)
    ideal = otfs.ber(bound.receive(frames.observation, frames.paths).bits, frames.bits)
    assert 0 < ideal < otfs.ber(link.receive(frames.observation).bits, frames.bits) < 2 * ideal


def test_the_full_guard_keeps_fractional_dopplers_of_the_data_off_the_pilot():
    scenario = otfs.load_scenario("siso", whole_bins="delay")
    reduced, full = (
        scores(f"embedded:passes=1:guard={guard}", 40.0, 4, scenario, pdr_db=-15)[1] for guard in ("reduced", "full")
    )
    assert full < reduced - 5
    mask = otfs.load_method("embedded:guard=full", scenario).transmitter.data_mask
    assert (mask == mask[0]).all() and not mask.all()
