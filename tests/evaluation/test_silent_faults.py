"""Results that would be wrong or unfair without a word."""

import warnings
from unittest import mock

import pytest
import torch

import otfs_torch as otfs
from otfs_torch.benchmark.api import KINDS
from otfs_torch.benchmark.counting import processes, runner
from otfs_torch.benchmark.evaluation import sweep
from otfs_torch.benchmark.planning.options import Experiment, flag
from otfs_torch.benchmark.report.setup import describe
from otfs_torch.inputs.files import locked
from otfs_torch.phy import maths

pytestmark = pytest.mark.filterwarnings("ignore:.*(training range|untrained)")


@torch.no_grad()
def test_a_rebuilt_observation_keeps_its_inactive_beams():
    link = otfs.load_method("cross_mf", "random")
    seen = link.simulate(8, 0.0, seed=5).observation
    assert not seen.active.all()
    assert torch.equal(link.observe(seen.samples, seen.noise_var, seen.angles_deg).active, seen.active)


def test_the_energy_has_the_links_precision():
    for dtype in (torch.float32, torch.float64):
        assert otfs.load_method("no_pilot", "small").to(dtype).simulate(1, 0.0).paths.energy.dtype == dtype


def test_decode_evaluates_and_gives_the_mode_back():
    modes = []

    class Noting(otfs.estimators.cross_mf.CrossMF):
        def forward(self, observation):
            modes.append(self.training)
            return super().forward(observation)

    mine, samples = Noting(), otfs.load_method("cross_mf", "small").simulate(1, 10.0).observation.samples
    otfs.decode(samples, mine, "small")
    assert (set(modes), mine.training) == ({False}, True)


def test_sound_is_not_simulated_as_radio_in_silence():
    channel = {"kind": "paths", "delays_us": [0, 1000], "powers_db": [0, -2], "angles_deg": [0, 9]}
    with pytest.warns(UserWarning, match="speed of light"):
        otfs.load_scenario("siso", carrier_ghz=12e-6, subcarrier_khz=0.0625, cp_us=4000, speed_kmh=5, channel=channel)


def test_a_user_under_the_noise_is_no_error_floor():
    scenario = otfs.load_scenario("siso", antennas=4, doppler_bins=8, users=2, user_power_db=[0, -30])
    (row,) = otfs.evaluate("no_pilot", scenario, snr=8, frames=4, seed=1).rows
    assert row["ber"] > 0.05
    assert not row["warning"]


def test_the_check_of_a_sound_row_receives_few_frames_again(monkeypatch):
    again, count = [], runner.Runner.twin_errors
    monkeypatch.setattr(runner.Runner, "twin_errors", lambda *given: again.append(len(given[3])) or count(*given))
    rows = otfs.evaluate("iterative:passes=2", "small", snr=[-8, -2], frames=1500).rows
    assert [row["warning"] for row in rows] == ["", ""]
    assert 0 < sum(again) < 0.1 * 2 * 1500


def test_the_set_up_says_that_embedded_knows_the_number_of_paths():
    one_path = {"kind": "paths", "delays_us": [1], "powers_db": [0], "angles_deg": [0]}
    store = otfs.evaluate("embedded,omp", {"base": "siso", "channel": one_path}, snr=9, frames=1).store
    (text,) = describe([(*store.identity["scenario"].values(), list(store.rows.values()))])
    assert "embedded is also given the number of paths" in text
    assert "Nothing more is given to omp" in text


@pytest.mark.parametrize(("frame", "first"), [("rcp", "ber"), ("cp", "spectral_efficiency")])
def test_bits_a_hertz_come_first_where_the_frames_differ(frame, first):
    results = otfs.evaluate(f"no_pilot,no_pilot:frame={frame}:label=b", "small", snr=5, frames=1, code_rate=0.5)
    names = [chart.name.rpartition("_snr")[0] for chart in results.charts()]
    assert names[0] == first
    assert {"throughput", "spectral_efficiency"} <= set(names)


def test_a_dictionary_that_is_too_large_is_refused_before_any_frame():
    with pytest.raises(otfs.InputError, match="dictionary"):
        otfs.load_method("sbl", otfs.load_scenario("siso", delay_bins=4096, doppler_bins=1024))


def test_eigh_in_pieces_equals_eigh(monkeypatch):
    roots = torch.randn(3, 5, 4, 4, generator=torch.Generator().manual_seed(0))
    monkeypatch.setattr(maths, "EIGH_AT_ONCE", 4)
    torch.testing.assert_close(maths.eigh(roots @ roots.mT), tuple(torch.linalg.eigh(roots @ roots.mT)))


def test_a_folder_takes_one_run_at_a_time(workdir):
    (workdir / "run").mkdir()
    with locked(workdir / "run"), pytest.raises(otfs.InputError, match="run"):
        otfs.evaluate("no_pilot", "small", snr=0, frames=1, out="run")
    assert otfs.evaluate("no_pilot", "small", snr=0, frames=1, out="run").rows


def test_configs_merge_in_order(evaluate, workdir):
    (workdir / "a.yaml").write_text("scenario: small\nmethods: no_pilot\nsnr: 0\nframes: 1\n")
    (workdir / "b.yaml").write_text("snr: 3\n")
    assert [(row["scenario"], row["snr_db"]) for row in evaluate("--config a.yaml --config b.yaml")] == [("small", "3")]


@pytest.mark.parametrize("idle", [{"tolerance": 0.1}, {"max_frames": 9}, {"target_bler": 0.3}, {"pdr": -3}])
def test_an_option_without_effect_gets_a_warning(idle):
    with pytest.warns(UserWarning, match=next(iter(idle)).replace("_", "-")):
        otfs.evaluate("no_pilot", "small", snr=0, frames=1, **idle)


GIVEN = {
    **{"scenario": "small", "set": {"antennas": [2]}, "methods": "ls", "ckpt": "a.ckpt", "snr": 1, "ebn0": 1},
    **{"data_snr": 1, "pdr": -1, "qam": 16, "frames": 3, "tolerance": 0.1, "max_frames": 9, "doa": "known"},
    **{"detector": "ep", "code_rate": 0.5, "adapt": True, "turbo": 1, "target_ber": 0.1, "target_bler": 0.2},
    **{"published": "a.csv", "style": "a.mplstyle", "against": "ls", "metrics": "a.py:f", "per_layer": True},
    **{"export": "a.npz", "seed": 3, "devices": 2, "memory_gb": 1, "from_runs": "a", "suite": True},
    **{"capture": "a.npz", "transmit": "a.sigmf-meta", "sent": "a.sigmf-meta", "interleaver": "nr", "sense": True},
}
NEED_ANOTHER = {
    "pilot_snr": 9,
    "tasks": "small",
    "oversampling": 3,
    "sample_rate": 1e6,
    "mcs_table": "all",
    "adapt_rank": True,
    "pfa": 0.1,
}


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.asked_by)
def test_an_option_that_a_kind_of_run_does_not_read_gets_a_message(kind):
    assert {*GIVEN, *NEED_ANOTHER, "out", "device", "recorded"} == vars(Experiment()).keys()
    for key, value in (GIVEN | NEED_ANOTHER).items():
        if key != kind.asked_by and (key in kind.passed_over or key not in kind.options):
            with (
                warnings.catch_warnings(action="error"),
                pytest.raises((otfs.InputError, UserWarning), match=flag(key)),
            ):
                kind.check(Experiment.from_mapping({kind.asked_by: GIVEN[kind.asked_by], key: value}))


def test_a_finished_run_is_drawn_again_when_asked_for_more(workdir, monkeypatch):
    drawn, options = [], {"snr": 0, "frames": 1, "out": "run"}
    monkeypatch.setattr(sweep, "write_outputs", lambda *_: drawn.append(1))
    monkeypatch.setattr(sweep, "is_missing_outputs", lambda _: False)
    for target in (1e-3, 1e-3, 1e-2):
        otfs.evaluate("no_pilot", "small", target_ber=target, **options)
    assert len(drawn) == 2
    assert ",0.01," in (workdir / "run/leaderboard.csv").read_text()


def test_one_gpu_runs_on_fabric(monkeypatch):
    from lightning import fabric

    monkeypatch.setattr(fabric, "Fabric", made := mock.Mock())
    assert processes.launch("cuda", 1, may_fork=False) is made.return_value
    assert made.call_args.kwargs["accelerator"] == "cuda"
