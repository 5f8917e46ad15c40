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
