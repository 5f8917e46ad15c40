import warnings
from pathlib import Path

import pytest

import otfs_torch as otfs


def test_a_blank_key_takes_its_default_and_warns(workdir):
    Path("blank.yaml").write_text("base: siso\ncarrier_ghz:\n")
    with pytest.warns(UserWarning, match="carrier_ghz in .*line 2, is blank"):
        assert otfs.load_scenario("blank.yaml").carrier_ghz == otfs.Scenario().carrier_ghz
    Path("null.yaml").write_text("base: siso\namplifier_backoff_db: null\n")
    with warnings.catch_warnings(action="error"):
        assert otfs.load_scenario("null.yaml").amplifier_backoff_db is None


def test_a_path_file_without_a_channel_column_is_one_channel(workdir):
    Path("one.csv").write_text("delay_ns,power_db,angle_deg\n0,0,10\n400,-3,-20\n")
    link = otfs.load_method("no_pilot", otfs.load_scenario(channel={"kind": "file", "path": "one.csv"}))
    assert link.simulate(2, 0.0).paths.delay.flatten().tolist() == pytest.approx([0, 0.768] * 2)


@pytest.mark.parametrize(
    ("method", "named"),
    [
        ("sbl:passes=0", "sbl.*passes"),
        ("unfolded_ep:retries=-1", "unfolded_ep.*retries"),
        ("sbl:detector.rounds=-1", "sbl.*rounds"),
        ("sbl:waveform=afdm:waveform.c1=x", "sbl.*c1"),
        ("sbl:frame=none", "sbl.*frame"),
        ("embedded:guard=wide", "embedded.*guard"),
    ],
)
def test_an_error_names_the_method_and_the_option(method, named):
    with pytest.raises(otfs.InputError, match=named):
        otfs.load_method(method, "siso")
