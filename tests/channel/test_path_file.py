import pytest
import torch

import otfs_torch as otfs

CLEAN = "channel,delay_ns,power_db,angle_deg\n1,100.5,-80,10\n2,40,-3,5\n1,600.5,-86.0206,-20\n"


@pytest.fixture
def paths_of(tmp_path):
    def load(content):
        (tmp_path / "rays.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        (tmp_path / "site.yaml").write_text("antennas: 4\nchannel: {kind: file, path: rays.csv}")
        return otfs.load_method("no_pilot", tmp_path / "site.yaml").simulate(20, 0.0).paths

    return load


def test_each_channel_starts_at_zero_with_power_one(paths_of):
    paths = paths_of(CLEAN)
    first = paths.power[:, 1] > 0
    assert 0 < first.sum() < 20
    assert torch.allclose(paths.power[first], torch.tensor([0.8, 0.2]), atol=1e-5)
    assert torch.allclose(paths.delay[first], torch.tensor([0, 0.5 * 1.92]))
    assert torch.allclose(paths.power[~first], torch.tensor([1.0, 0]))


def test_given_phases_and_dopplers_are_used(paths_of):
    paths = paths_of("channel,delay_ns,power_db,angle_deg,phase_deg,doppler_hz\na,0,0,30,90,-1000\n")
    assert torch.allclose(paths.weights[0, 0], torch.tensor([1j, -1, -1j, 1]), atol=1e-5)
    assert paths.doppler[0].item() == pytest.approx(-1000 * 16 * (1 / 30e3 + 5e-6))


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.encode("utf-8-sig"),
        "café\n" + CLEAN.replace("-", "−"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        ("Messung Köln;;;\n\n" + CLEAN.replace(",", ";").replace(".", ",") + ";;;\n").encode("cp1252"),
        CLEAN.replace("-", "−").replace("\n2", "\n\n2").upper(),
        CLEAN.replace(",", "   ").replace("channel", "# channel"),
        "channel,Delay (µs),power_dbm,angle_rad\n1,.1005,-80,.174532925199433\n2,.04,-3,.0872664625997165\n"
        "1,.6005,-86.0206,-.349065850398866",
        CLEAN.replace("delay_ns,power_db,angle_deg", "delay,power,angle\n-,[ns],[dB],[°]"),
        "channel;delay;power;angle\n1;100,5 ns;-80 dB;10°\n2;4e-8 s;-3dBm;5 deg\n1;0,6005 µs;-86,0206 dB;-20°",
        'Angle (deg),note,Power (dB),Channel,Delay (ns)\n10,"a, b",-80,1,100.5\n5,,-3,2,40\n-20,,-86.0206,1,600.5',
    ],
)
def test_a_file_as_people_save_it_gives_the_same_paths(paths_of, saved):
    paths, clean = paths_of(saved), paths_of(CLEAN)
    assert torch.equal(paths.weights, clean.weights) and torch.equal(paths.delay, clean.delay)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("-3", "loud"), "line 3, column power_db"),
        (CLEAN.replace(",5\n", "\n"), "line 3, column angle_deg: the cell is empty"),
        (CLEAN.replace("100.5", "100,5"), "line 2: 5 cells"),
        (CLEAN.replace("600.5", "7100.5"), "set cp_us to 7 or more"),
        (CLEAN.replace("delay_ns", "delay_samples"), "no column delay_ns"),
        (CLEAN.replace("delay_ns", "delay"), "the column delay has no unit"),
        (
            CLEAN.replace("deg\n", "deg,doppler\n").replace("0\n", "0,7\n").replace("5\n", "5,7\n"),
            "doppler has no unit",
        ),
        (CLEAN.replace("deg\n", "deg\n,us,dB,deg\n"), "has the units ns and us"),
        (CLEAN.replace("40", "nan"), "line 3, column delay_ns: expected a number"),
        (CLEAN + "1,9000,-100,0\n", "set cp_us to 8.8995 or more"),
        ("channel,delay_ns,power_db,angle_deg\n1,0,-300,0\n", "no path has any power"),
        ("channel;delay_ns;power_db;angle_deg\n1;1.200;0;0\n", "ambiguous"),
        (CLEAN.replace("1,600", "1.0,600"), "'1' and '1.0' are ambiguous"),
        (CLEAN.replace("-3", "-3\0"), "not a text file"),
        (CLEAN.splitlines()[0], "no rows"),
        (CLEAN + "3,0,0,0\n" * 2001, "2,001 paths"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_file_is_reported_by_line_and_column(paths_of, content, message):
    with pytest.raises(otfs.InputError, match=message):
        paths_of(content)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1,-1,-300,0\n", "left out 1 row"),
        ("1,-1,-inf,nan\n2,nan,NaN,nan\n", "left out 2 row"),
        ("1,0,-999,0\n3,0,-300,0\n3,0,-300,0\n", "3 row.s. of padding, and so 1 channel"),
        ("1,7000,-190,50\n", r"1 negligible ray.*8.0e-12 \(-111 dB\)"),
        ("2,0,-90,50\n", "1 negligible ray"),
    ],
)
def test_padding_and_negligible_rays_are_left_out_and_reported(paths_of, rows, message):
    with pytest.warns(UserWarning, match=message):
        paths = paths_of(CLEAN + rows)
    clean = paths_of(CLEAN)
    assert torch.equal(paths.weights, clean.weights) and torch.equal(paths.delay, clean.delay)


def test_seconds_under_nanoseconds_get_a_warning(paths_of):
    with pytest.warns(UserWarning, match="name the column delay_s"):
        paths_of("channel,delay_ns,power_db,angle_deg\na,1.2e-7,-80,10\na,4.8e-7,-85,-30\n")


def test_an_accent_is_the_same_in_either_unicode_form(workdir):
    rows = "channel,delay_ns,power_db,angle_deg\ncaf\u00e9,0,0,0\ncafe\u0301,100,-3,20\n"
    (workdir / "paths.csv").write_text(rows, encoding="utf-8")
    assert otfs.load_scenario(channel={"kind": "file", "path": "paths.csv"}).channel.size == 2
