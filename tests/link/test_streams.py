"""Several streams, against dense matrices and a simulation of their own."""

import numpy as np
import pytest
import torch

import otfs_torch as otfs
from otfs_torch.channel.basis import operator_of
from otfs_torch.channel.window import Window
from otfs_torch.phy import cells
from otfs_torch.phy.zak import to_samples, to_spectrum
from otfs_torch.receivers.detectors.core.equaliser import DenseEqualiser
from otfs_torch.receivers.detectors.ep import Domain, Ep
from tests import reference
from tests.helpers import gaussian, received, scores

SMALL = {"base": "mimo", "delay_bins": 32, "doppler_bins": 8}
TINY = {"base": "mimo", "delay_bins": 15, "doppler_bins": 5, "antennas": 3}
USERS = {"base": "siso", "delay_bins": 32, "doppler_bins": 8, "antennas": 4, "users": 2, "user_power_db": [0, -10]}
FLAT = {"kind": "taps", "delays": [0], "dopplers": [0]}
pytestmark = pytest.mark.filterwarnings("ignore:.*(training range|untrained)")


def dense(paths, frame=0):
    """From the formulas, path by path."""
    single, columns = paths.grid.one_stream, []
    for stream in range(paths.grid.streams):
        own = paths.weights * (paths.stream == stream).unsqueeze(-1)
        columns.append(reference.channel(otfs.Paths(single, paths.delay, paths.doppler, own), frame))
    return np.concatenate(columns, 1)


@pytest.mark.parametrize("frame", ["cp", "rcp", "zp"])
def test_the_matrix_the_operator_and_the_samples_agree(frame):
    link = otfs.load_method("no_pilot", TINY | {"users": 2, "frame": frame}).double()
    frames = link.simulate(2, snr_db=200)
    paths, sent = frames.paths, frames.sent
    assert sent.shape == (2, 4, 5, 15) and paths.matrix().shape == (2, 3, 75, 300)
    np.testing.assert_allclose(paths.matrix("time")[0].flatten(0, 1), dense(paths), atol=1e-9)
    samples = frames.observation.samples
    torch.testing.assert_close((paths.matrix("time") @ sent.flatten(1)[:, None, :, None]).view_as(samples), samples)
    in_bins = paths.matrix() @ otfs.zak(sent).flatten(1)[:, None, :, None]
    torch.testing.assert_close(in_bins.view_as(samples), otfs.zak(samples))
    np.testing.assert_allclose(
        paths.adjoint(samples)[0].flatten(), dense(paths).conj().T @ samples[0].numpy().ravel(), atol=1e-9
    )
    assert float(paths.energy[0]) == pytest.approx(np.sum(np.abs(dense(paths)) ** 2) / 75)

    channel = operator_of(paths, torch.ones(2, dtype=torch.float64), 1e-7)
    torch.testing.assert_close(channel(to_spectrum(sent)), samples, atol=1e-4, rtol=0)
    torch.testing.assert_close(
        to_samples(channel.gram(to_spectrum(sent)[None])[0]), paths.adjoint(samples), atol=1e-4, rtol=0
    )


def test_a_delay_line_is_the_matrix_too():
    frames = otfs.load_method("no_pilot", TINY | {"antennas": 9}).double().simulate(1, snr_db=200)
    samples, spectrum = frames.observation.samples, to_spectrum(frames.sent)
    line = operator_of(frames.paths, torch.ones(1, dtype=torch.float64), 1e-7, reused=False)
    torch.testing.assert_close(line(spectrum), samples, atol=1e-4, rtol=0)
    torch.testing.assert_close(to_samples(line.adjoint(samples)), frames.paths.adjoint(samples), atol=1e-3, rtol=0)
    on_cells = to_samples(torch.from_numpy(dense(frames.paths)).reshape(-1, 2, 5, 15))  # H times the inverse DFT
    grams = (on_cells.conj().unsqueeze(2) * on_cells.unsqueeze(1)).sum(0)
    torch.testing.assert_close(line.cell_grams[0], grams, atol=1e-3, rtol=0)

    window = Window(frames.paths.grid, samples)
    back = window.project(samples[None], spectrum[None])
    coefficients = gaussian(*back.shape, seed=2)
    arrived = window.channel(coefficients)(spectrum)
    torch.testing.assert_close((arrived.conj() * samples).sum(), (coefficients.conj() * back).sum())


def test_paths_may_name_their_streams_in_any_order():
    link = otfs.load_method("no_pilot", TINY)
    grid, stream = link.scenario.grid, torch.tensor([[1, 0, 1], [0, 0, 1]])
    shifts = torch.tensor([[0.0, 0.4, 0.9]]).expand(2, -1)
    paths = otfs.Paths(grid, shifts, shifts / 2, gaussian(2, 3, 3), stream=stream)
    np.testing.assert_allclose(paths.matrix("time")[1].flatten(0, 1), dense(paths, 1), atol=1e-6)
    frames = link.simulate(2, 40.0, paths=paths)
    assert torch.equal(received(link, frames).bits, frames.bits)
    with pytest.raises(otfs.InputError, match="2 streams; give each path's as stream="):
        otfs.Paths(grid, shifts, shifts, gaussian(2, 3, 3))
    with pytest.raises(otfs.InputError, match="stream 2, and the streams are 0 to 1"):
        link.simulate(2, 40.0, paths=otfs.Paths(grid, shifts, shifts / 2, gaussian(2, 3, 3), stream=stream + 1))


@pytest.mark.parametrize("size", [1, 2, 5])
def test_the_matrices_of_the_cells_invert_as_lapack_does(size):
    columns = gaussian(2, size + 1, size, 3, 4)
    gram = cells.plus_diagonal(cells.gram(columns), torch.tensor([1e-3, 1e9, 1, 1, 1])[:size, None, None])
    usual = gram.permute(0, 3, 4, 1, 2)
    torch.testing.assert_close(cells.inverse(gram).permute(0, 3, 4, 1, 2), usual.inverse(), rtol=1e-6, atol=1e-18)
    torch.testing.assert_close(cells.log_determinant(gram), usual.logdet().real)


@pytest.mark.parametrize("base", ["siso", "tdl_d", "taps", "cdl_c"])
def test_a_users_antennas_share_their_paths_and_users_their_power(base):
    keys = {"base": base, "antennas": 2, "users": 2, "tx_antennas": 2, "user_power_db": [0, -6], "delay_bins": 32}
    paths = otfs.load_method("no_pilot", keys).simulate(300, 0.0).paths
    first, second, third, _ = paths.by_stream
    assert torch.equal(first.delay, second.delay) and torch.equal(first.doppler, second.doppler)
    assert not torch.equal(first.doppler, third.doppler)
    assert [float(own.power.sum(1).mean()) for own in paths.by_stream] == pytest.approx([0.4, 0.4, 0.1, 0.1], rel=0.1)
    alike = (first.weights * second.weights.conj()).sum().abs() / first.weights.abs().square().sum()
    assert alike < 0.1 or base == "cdl_c"
    alone = otfs.load_method("no_pilot", {"base": base, "antennas": 2, "delay_bins": 32}).simulate(300, 0.0).paths
    torch.testing.assert_close(first.weights * first.weights.new_tensor(2 * (1 + 10**-0.6)).sqrt(), alone.weights)


def test_cdl_steers_the_senders_antennas():
    """CDL-D's line of sight leaves at an azimuth of 180°, which is broadside."""
    streams = (
        otfs.load_method("no_pilot", {"base": "cdl_d", "antennas": 1, "tx_antennas": 3})
        .simulate(2, 0.0)
        .paths.by_stream
    )
    first, second, third = (own.weights[..., 0] for own in streams)
    torch.testing.assert_close(second[:, 0], first[:, 0])
    torch.testing.assert_close(second * second, first * third)
    assert not torch.allclose(first, second, atol=1e-2)


def test_a_file_of_impulse_responses_gives_its_transmit_antennas(workdir):
    a = gaussian(3, 2, 1, 2, 4, 1).numpy() * np.exp(2j * np.pi * 500 * np.arange(4) / 1e4)
    np.savez("cir.npz", a=a, tau=np.tile(np.arange(4) * 4e-7, (3, 1, 1)), sampling_frequency=1e4)
    keys = {"base": "siso", "antennas": 2, "channel": {"kind": "cir", "path": "cir.npz"}}
    frame = otfs.load_method("no_pilot", keys | {"tx_antennas": 2}).simulate(1, 0.0).paths
    drawn = torch.stack([own.weights[0] for own in frame.by_stream], -1).numpy()
    stored = a[:, :, 0, :, :, 0].transpose(0, 3, 1, 2)
    assert min(np.abs(drawn - x * np.sqrt(2 / np.sum(np.abs(x) ** 2))).max() for x in stored) < 1e-4
    with pytest.warns(UserWarning, match="only the first of 2"):
        users = otfs.load_method("no_pilot", keys | {"users": 3}).simulate(40, 0.0).paths.by_stream
    assert all((users[i].weights - users[i - 1].weights).abs().amax((1, 2)).min() > 0.01 for i in range(3))
    with pytest.raises(otfs.InputError, match="4 users need a channel each, and it has 3"):
        otfs.load_scenario(keys | {"users": 4})


def test_a_users_channel_is_drawn_for_each_stream():
    class Flat(otfs.Channel):
        def draw(self, scenario, frames, generator):
            gain = torch.randn(frames, 1, scenario.antennas, dtype=torch.cfloat, generator=generator)
            return otfs.Paths(scenario.grid, torch.zeros(frames, 1), torch.zeros(frames, 1), gain)

    first, second = (
        otfs.load_method("no_pilot", otfs.load_scenario(TINY, channel=Flat())).simulate(200, 0.0).paths.by_stream
    )
    assert float(first.power.mean()) == pytest.approx(0.5, rel=0.15)
    assert (first.weights * second.weights.conj()).mean().abs() < 0.06


@pytest.mark.parametrize("method", ["lmmse", "lmmse:frame=rcp", "one_tap", "lmmse:waveform=ofdm"])
def test_the_linear_detectors_meet_a_simulation_of_flat_rayleigh_fading(method):
    rng, noise = np.random.default_rng(0), 10**-0.8
    channel, bits = reference.noise(rng, (200_000, 2, 2), 0.5), rng.integers(0, 2, (200_000, 4))
    heard = channel @ reference.qam(bits.ravel(), 4).reshape(-1, 2, 1) + reference.noise(rng, (200_000, 2, 1), noise)
    back = channel.conj().transpose(0, 2, 1)
    symbols = np.linalg.solve(back @ channel + noise * np.eye(2), back @ heard)
    expected = np.mean((symbols.view(float).reshape(-1, 4) < 0) != bits)
    scenario = {"base": "mimo", "delay_bins": 8, "doppler_bins": 2, "cp_us": 0, "channel": FLAT}
    (row,) = otfs.evaluate(method, scenario, snr=8, frames=2000).rows
    assert row["ber_low"] < expected < row["ber_high"] < 1.2 * expected


@pytest.mark.parametrize("frame", ["cp", "rcp"])
def test_lmmse_is_the_dense_solution(frame):
    link = otfs.load_method("no_pilot:detector=lmmse", TINY | {"frame": frame}).double()
    frames = link.simulate(1, 12.0)
    matrix = frames.paths.matrix()[0].flatten(0, 1)
    solved = torch.linalg.solve(matrix.mH @ matrix + 10**-1.2 * torch.eye(150), matrix.mH)
    gain = (solved @ matrix).diagonal().real.view(2, -1).mean(1).repeat_interleave(75)
    expected = solved @ otfs.zak(frames.observation.samples).flatten() / gain
    torch.testing.assert_close(received(link, frames).symbols[0], expected, atol=0.01, rtol=0.01)


class DenseEp(Ep):
    handles_streams = True

    def linear_step(self, system, transmitter):
        domain = Domain.cells(transmitter.waveform)
        return DenseEqualiser(system.channel, system.received, domain.axes), domain


@pytest.mark.parametrize(("qam", "snr_db"), [(4, 10), (16, 19)])
def test_ep_is_near_its_dense_version_and_between_the_bounds(qam, snr_db):
    methods = "matched_bound", DenseEp(), "ep", "lmmse", "one_tap"
    bound, exact, ep, lmmse, one_tap = (scores(method, snr_db, 24, SMALL, qam=qam)[0] for method in methods)
    assert bound < ep < 1.15 * exact < lmmse < one_tap


@pytest.mark.parametrize(
    ("method", "nmse_db"),
    [
        *(("unfolded_ep", -22), ("unfolded_ep:frame=rcp", -22), ("unfolded_ep:waveform=afdm", -22)),
        *(("sbl", -19), ("sbl:frame=zp:waveform=otsm", -19), ("sbl:waveform=afdm", -19), ("omp", -19)),
        *(("embedded", -15), ("lmmse_ce", -19), ("oracle", -21), ("ls", -5), ("ofdm", -11), ("ofdm_ici", -20)),
    ],
)
def test_each_receiver_finds_every_streams_channel(method, nmse_db):
    assert scores(method, 20, 4, SMALL | {"antennas": 3})[1] < nmse_db


@pytest.mark.parametrize(("streams", "uses_weights"), [(4, True), (5, False)])
def test_the_shipped_weights_serve_no_more_streams_than_they_were_trained_on(streams, uses_weights):
    scenario = TINY | {"antennas": 6, "tx_antennas": streams}
    trained, plain = (otfs.load_method(f"unfolded_ep:layers=1:retries=0:trained={x}", scenario) for x in (True, False))
    with torch.no_grad():
        seen = trained.simulate(1, 10.0).observation
        assert torch.equal(trained.estimate(seen).weights, plain.estimate(seen).weights) != uses_weights


def test_streams_that_arrive_alike_converge_on_coupled_slots():
    link = otfs.load_method("unfolded_ep:retries=0", {"base": "tdl_d", "frame": "rcp", "antennas": 2, "tx_antennas": 2})
    frames = link.simulate(1, 20.0, seed=102, start=2)
    with torch.no_grad():
        assert otfs.ber(link.receive(frames.observation).bits, frames.bits) < 0.02


def test_a_large_array_takes_several_users():
    ber, nmse_db = scores("unfolded_ep", 5, 2, SMALL | {"antennas": 16, "users": 2, "doa": "estimated"})
    assert ber < 1.5e-2 and nmse_db < -10


def test_on_whole_taps_the_guarded_pilots_do_not_touch():
    """Least squares then has the error taps·σ²/Ep on each of the streams, which share the power."""
    link = otfs.load_method("ls", {"base": "taps", "antennas": 2, "tx_antennas": 3})
    sender, frames = link.transmitter, link.simulate(40, 10.0)
    assert sender.pilot.shape == sender.data_mask.shape == (3, 32, 32)
    assert int((1 - sender.data_mask[0]).sum()) == ((3 + 1) * 6 + 3) * (4 * 3 + 1)
    error = otfs.nmse(link.estimate(frames.observation), frames.paths) * frames.paths.energy.mean() / 2
    assert float(error) == pytest.approx(3 * 49 * 0.1 / sender.pilot_energy, rel=0.05)


@pytest.mark.parametrize("method", ["unfolded_ep", "sbl", "sbl:waveform=afdm", "ofdm"])
def test_the_streams_pilots_are_orthogonal_and_the_power_is_one(method):
    link = otfs.load_method(method, {"base": "mimo", "tx_antennas": 4})
    pilots = link.transmitter.pilot.flatten(1)
    torch.testing.assert_close(pilots @ pilots.mH / link.transmitter.pilot_energy, torch.eye(4) + 0j, atol=1e-4, rtol=0)
    assert link.simulate(8, 0.0).sent.abs().square().mean((0, 2, 3)).tolist() == pytest.approx([1] * 4, abs=0.02)


@pytest.mark.parametrize(("method", "fit"), [("unfolded_ep", 24), ("sbl", 12), ("ofdm", 12)])
def test_too_many_streams_are_refused_with_how_many_fit(method, fit):
    assert otfs.load_method(method, {"base": "siso", "users": fit}).transmitter.pilot.shape[0] == fit
    with pytest.raises(otfs.InputError, match=f"{fit + 1} streams are too many.*where {fit} fit"):
        otfs.load_method(method, {"base": "siso", "users": fit + 1})


def test_a_class_must_opt_in_and_again_with_another_forward():
    class Same(otfs.estimators.sbl.Sbl):
        pass

    class Other(Same):
        def forward(self, observation):
            return super().forward(observation)

    class Again(Other):
        handles_streams = True

    assert all(otfs.load_method(kind(), SMALL) for kind in (Same, Again))
    for method in (Other(), "cross_mf", "denoiser", "no_pilot:detector=mp", "embedded:fractional=false"):
        with pytest.raises(otfs.InputError, match="one stream"):
            otfs.load_method(method, SMALL)


def test_more_streams_than_antennas_get_a_warning():
    with pytest.warns(otfs.AssumptionWarning, match="4 streams are more than 2"):
        (row,) = otfs.evaluate("no_pilot", SMALL | {"tx_antennas": 4}, snr=30, frames=4).rows
    assert row["ber"] > 0.01


def test_each_user_has_its_own_block_and_its_own_errors():
    (row,) = otfs.evaluate("no_pilot", USERS | {"user_power_db": [0, -40]}, snr=10, frames=8, code_rate=0.5).rows
    assert (row["bler"], row["throughput"]) == (0.5, 1.0)
    assert row["worst_user_ber"] == pytest.approx(2 * row["ber"], rel=0.01)


def test_feedback_helps_several_streams():
    plain, fed = otfs.evaluate(["unfolded_ep", "unfolded_ep:turbo=2"], SMALL, snr=9, frames=8, code_rate=0.5).rows
    assert fed["bler"] <= plain["bler"] and fed["nmse_db"] < plain["nmse_db"] - 1


@pytest.mark.parametrize(("method", "file"), [("unfolded_ep", "x.npz"), ("sbl", "x.mat")])
def test_an_export_gives_its_counts_back(method, file, evaluate):
    sets = "--set users=2 --set user_power_db=[0,-3] --set antennas=3 --set delay_bins=32 --set doppler_bins=8"
    (sent,) = evaluate(f"--scenario siso {sets} --methods {method} --snr 9 --frames 4 --export {file}", figures=True)
    (row,) = evaluate(f"--capture {file}")
    assert int(row["bit_errors"]) == pytest.approx(int(sent["bit_errors"]), abs=2) and not row["warning"]
    assert float(row["nmse_db"]) == pytest.approx(float(sent["nmse_db"]), abs=0.1)


def test_it_trains_on_several_streams(train, workdir):
    train("--method unfolded_ep --scenario mimo --set delay_bins=16 --set doppler_bins=8 --data.qam 4 --out run")
    link = otfs.load_method("unfolded_ep", SMALL, checkpoint="run/best.ckpt")
    assert link.trained and link.estimator.hyperprior is not None


@pytest.mark.parametrize("method", ["unfolded_ep", "sbl:frame=rcp", "ofdm_ici", "no_pilot:detector=lmmse"])
def test_it_runs_without_values_and_with_the_hardware(method):
    link = otfs.load_method(
        method, SMALL | {"amplifier_backoff_db": 6, "phase_noise_hz": 1, "antenna_phase_error_deg": 5}
    ).to("meta")
    assert received(link, link.simulate(2, 10.0)).llr.shape == (2, link.transmitter.bits_per_frame)


def test_a_weak_user_is_heard_beside_a_far_stronger_one():
    scenario = {"base": "siso", "antennas": 4, "users": 2, "user_power_db": [0, -25]}
    link = otfs.load_method("unfolded_ep", scenario)
    with torch.no_grad():
        frames = link.simulate(3, 35, seed=1)
        assert (link(frames.observation).bits != frames.bits).float().mean() < 2e-3


def test_a_weak_user_in_noise_is_fitted_again_though_it_leaves_no_residual():
    link = otfs.load_method("unfolded_ep", {"base": "siso", "antennas": 4, "users": 2, "user_power_db": [0, -20]})
    with torch.no_grad():
        frames = link.simulate(2, 24.04, seed=55, start=2)
        assert (link(frames.observation).bits != frames.bits).float().mean() < 0.02
