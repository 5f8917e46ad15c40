import pytest

from otfs_torch.benchmark.measures.crossings import crossing
from otfs_torch.benchmark.measures.leaderboard import leaderboard
from otfs_torch.benchmark.report.text import leaderboard_table


def curve(bers, method="a", limit=1e-4, frame_bits=2048, factor=1.1):
    """Each interval reaches a `factor` either way, and without errors up to the `limit`."""
    fixed = {
        "method": method,
        "scenario": "s",
        "qam": 4,
        "pdr_db": None,
        "papr_db": 9.0,
        "frames": 10,
        "bits": 10 * frame_bits,
    }
    return [
        fixed | {"snr_db": 2.0 * at, "ber": ber, "ber_low": ber / factor, "ber_high": ber * factor or limit}
        for at, ber in enumerate(bers)
    ]


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (curve([1e-1, 1e-2, 1e-4]), (3.0, None)),
        (curve([1e-4, 1e-2, 1e-4]), (3.0, None)),
        (curve([1e-1, 1e-4, 1e-2]), (None, "above 4")),
        (curve([1e-4, 1e-5]), (None, "below 0")),
        (curve([1e-2, 0], factor=1), (None, "below 1")),
        (curve([1e-2, 0], limit=0.03), (None, "no errors at 2")),
        (curve([5e-4, 0], limit=0.03, factor=4), (None, "undecided")),
        (curve([2e-3], factor=4), (None, "undecided")),
    ],
)
def test_a_crossing_is_only_claimed_as_far_as_the_intervals_bear_it_out(rows, expected):
    assert crossing(rows, "ber", 1e-3) == pytest.approx(expected)


def test_each_needed_snr_has_an_interval_and_an_overlap_is_undecided():
    rows = curve([1e-2, 1e-4], "a", factor=10**0.5) + curve([2e-2, 2e-4], "b") + curve([1, 1e-1, 1e-5], "c")
    lines = leaderboard(rows, [(0, 0.0)] * 7, 1e-3)
    assert [lines[0][key] for key in ("snr_low_db", "snr_db", "snr_high_db")] == pytest.approx([0.5, 1, 1.5])
    assert [line["order"] for line in lines] == ["undecided", "undecided", None]
    assert "0.50 to 1.50" in leaderboard_table(lines).rows[0]


def test_a_short_sweep_ranks_by_the_snrs_that_it_shares():
    rows = curve([0.3, 0.1, 1e-2, 1e-4], "long") + curve([1e-1, 2e-3], "short") + curve([0.4, 0.3], "poor")
    lines = leaderboard(rows, [(0, 0.0)] * 8, 1e-3)
    assert [line["method"] for line in lines] == ["short", "long", "poor"]
    assert {line["order"] for line in lines} == {"undecided"}


def test_a_method_without_errors_ranks_by_its_upper_limit():
    rows = curve([1e-2, 9e-4], "errs") + curve([2e-3, 0], "clean", limit=0.3)
    assert [line["method"] for line in leaderboard(rows, [(0, 0.0)] * 4, 1e-3)] == ["clean", "errs"]


def test_lines_are_ranked_with_their_gaps_and_costs():
    rows = curve([0.3, 0.2, 0.1], "bad") + curve([1e-1, 1e-2, 1e-4]) + curve([1e-2, 1e-4, 0], "no_pilot")
    lines = leaderboard(rows, [(7, 0.02)] * 9, 1e-3)
    assert [(line["method"], line["gap_db"]) for line in lines] == [
        ("no_pilot", 0),
        ("a", pytest.approx(2)),
        ("bad", None),
    ]
    assert (lines[0]["parameters"], lines[0]["ms_per_frame"]) == (7, pytest.approx(2))


def test_a_method_that_wins_on_fewer_bits_is_shown_to():
    def table(rival):
        return leaderboard_table(leaderboard(curve([1e-1, 1e-4], "no_pilot") + rival, [(0, 1)] * 4, 1e-3))

    guarded = table(curve([1e-2, 1e-5], "embedded", frame_bits=1700))
    column = guarded.header.index("bits a frame")
    assert [(row[0], row[column]) for row in guarded.rows] == [("embedded", "1,700"), ("no_pilot", "2,048")]
    assert "Fewer bits" in guarded.note
    other_order = table([row | {"qam": 16} for row in curve([1e-2, 1e-5], frame_bits=4096)])
    assert "bits a frame" not in other_order.header and "Fewer bits" not in other_order.note
