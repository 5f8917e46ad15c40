import pytest

from otfs_torch.benchmark.leaderboard import crossing, leaderboard


def curve(bers, method="a", limit=1e-4):
    fixed = {
        "method": method,
        "scenario": "s",
        "qam": 4,
        "pdr_db": None,
        "papr_db": 9.0,
        "frames": 10,
        "ber_high": limit,
    }
    return [fixed | {"snr_db": 2.0 * at, "ber": ber} for at, ber in enumerate(bers)]


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (curve([1e-1, 1e-2, 1e-4]), (3.0, None)),
        (curve([1e-4, 1e-2, 1e-4]), (3.0, None)),
        (curve([1e-1, 1e-4, 1e-2]), (None, "above 4")),
        (curve([1e-4, 1e-5]), (None, "below 0")),
        (curve([1e-2, 0]), (None, "below 2")),
        (curve([1e-2, 0], limit=0.03), (None, "too few frames")),
    ],
)
def test_a_crossing_is_only_claimed_between_measured_points(rows, expected):
    assert crossing(rows, "ber", 1e-3) == pytest.approx(expected)


def test_lines_are_ranked_with_their_gaps_and_costs():
    rows = curve([0.3, 0.2, 0.1], "bad") + curve([1e-1, 1e-2, 1e-4]) + curve([1e-2, 1e-4, 0], "no_pilot")
    lines = leaderboard(rows, [(7, 0.02)] * 9, 1e-3)
    assert [(line["method"], line["gap_db"]) for line in lines] == [
        ("no_pilot", 0),
        ("a", pytest.approx(2)),
        ("bad", None),
    ]
    assert (lines[0]["parameters"], lines[0]["ms_per_frame"]) == (7, pytest.approx(2))
