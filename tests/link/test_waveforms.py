"""Every waveform on every frame: what is sent, what receives it, and what is stored of it."""

from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.io import savemat

import otfs_torch as otfs
from otfs_torch.receivers.detectors import DETECTORS
from tests import reference
from tests.helpers import UNCODED_METHODS, gaussian, received, scores

USERS = "custom_waveform.py:Example"
SYSTEMS = ["frame=rcp", "frame=zp", "frame=zp:waveform=otsm", "waveform=afdm", "waveform=ocdm", f"waveform={USERS}"]
LITTLE = {"base": "siso", "delay_bins": 24, "doppler_bins": 8}
pytestmark = pytest.mark.filterwarnings("ignore:.*(training range|untrained)")


@pytest.mark.parametrize(
    ("options", "matrix"),
    [
        ("waveform=otsm", np.kron(reference.walsh(8), np.eye(24))),
        ("waveform=afdm", reference.chirps(192, 5 / 384, 1 / (2 * np.pi * 192))),
        ("waveform=afdm:waveform.c1=9/384:waveform.c2=0.3", reference.chirps(192, 9 / 384, 0.3)),
        ("waveform=ocdm", reference.chirps(192, 1 / 384, 1 / 384)),
    ],
)
def test_modulators_are_their_formulas_and_the_pilot_keeps_its_samples(options, matrix):
    link, plain = (otfs.load_method(f"unfolded_ep:{x}", LITTLE, qam=16, pdr_db=-5) for x in (options, "waveform=otfs"))
    frames, sender = link.simulate(1, 0.0), link.transmitter
    data = sender.symbol_energy**0.5 * matrix @ reference.qam(frames.bits, 16)
    assert np.allclose(
        frames.sent.flatten(), data + otfs.inverse_zak(plain.transmitter.pilot).numpy().ravel(), atol=1e-5
    )
    assert torch.equal(sender.qam.decide(sender.symbols(torch.fft.fft(frames.sent, norm="ortho"))), frames.bits)


def test_chirps_keep_their_precision_on_a_long_frame():
    waveform = otfs.load_method("no_pilot:waveform=afdm", {"base": "taps", "delay_bins": 2048}).transmitter.waveform
    bins = gaussian(32, 2048)
    assert (waveform.to_samples(bins.cfloat()) - waveform.to_samples(bins)).abs().max() < 1e-4
    assert waveform.settings()["c1"] == 7 / 2**17  # whole Dopplers need no margin


@pytest.mark.parametrize("method", ["no_pilot", "unfolded_ep", "sbl", "cross_mf", "multi_pilot", "sbl:waveform=otsm"])
def test_padding_is_zero_and_the_power_is_one(method):
    sent = otfs.load_method(f"{method}:frame=zp", {"base": "siso", "cp_us": 4.1667}).simulate(64, 0.0).sent
    assert not sent[..., -4:].any() and sent[..., -5].any()
    assert sent.abs().square().mean().item() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("options", "empty"),
    [("frame=rcp", 13 * 13), ("frame=zp", 6 * 32 + 7 * 13), ("waveform=otsm", 13 * 32), ("waveform=afdm", 2 * 48 + 1)],
)
def test_each_guard_keeps_whole_taps_of_data_off_its_pilot(options, empty):
    link = otfs.load_method(f"sbl:{options}", "taps")
    frames, sender = link.simulate(16, 0.0), link.transmitter
    pilot = otfs.inverse_zak(sender.pilot).expand_as(frames.sent)
    leak = (frames.paths(pilot).conj() * frames.paths(frames.sent - pilot)).sum((1, 2, 3))
    assert leak.abs().max() < 1e-3 and sender.data_bins == 1024 - empty


def test_frames_share_their_draws_and_pay_for_their_overhead():
    methods = ["no_pilot", "no_pilot:frame=rcp", "no_pilot:frame=zp", "no_pilot:waveform=afdm"]
    rows = (
        otfs.evaluate(methods, "siso", snr=30, frames=1).rows
        + otfs.evaluate(["sbl", "ofdm"], "zak", snr=30, frames=1).rows
    )
    assert [row["frame"] for row in rows] == ["cp", "rcp", "zp", "rcp", "rcp", "cp"]
    expected = [
        2048 / 1088,
        2048 / 1028,
        1920 / 1024,
        2048 / 1028,
        rows[4]["bits"] / 1540 / 1.32,
        rows[5]["bits"] / 1632,
    ]
    assert [row["spectral_efficiency"] for row in rows] == pytest.approx(expected)
    links = [otfs.load_method(method, "siso") for method in methods]
    hertz = [link.simulate(2, 0.0).paths.doppler / link.scenario.bins_per_hz for link in links]
    assert all(torch.allclose(each, hertz[0]) for each in hertz)
    (row,) = otfs.evaluate("no_pilot:frame=rcp", LITTLE, snr=4, frames=16, code_rate=0.5).rows
    assert 0 < row["bler"] < 1 and row["spectral_efficiency"] == pytest.approx(192 * (1 - row["bler"]) / 193.5)


@pytest.mark.parametrize("options", ["frame=rcp", "waveform=afdm"])
@pytest.mark.parametrize("pulses", [0, 0.4])
def test_lmmse_and_the_matched_bound_are_the_dense_solutions(options, pulses):
    keys = {"base": "siso", "delay_bins": 8, "doppler_bins": 4, "antennas": 2, "frame": "rcp", "rolloff": pulses}
    link = otfs.load_method(f"no_pilot:detector=lmmse:{options}", keys).double()
    frames, bound = link.simulate(1, 25.0), otfs.load_method(f"matched_bound:{options}", keys).double()
    modulator = link.transmitter.waveform.to_samples(torch.eye(32).view(32, 4, 8).cdouble()).flatten(1).T.numpy()
    H, y = reference.channel(frames.paths) @ modulator, frames.observation.samples.numpy().ravel()
    W = np.linalg.solve(H.conj().T @ H + 10**-2.5 * np.eye(32), H.conj().T)
    assert np.allclose(received(link, frames).symbols[0], W @ y / np.trace(W @ H).real * 32, atol=1e-4)
    x = reference.qam(frames.bits, 4)
    expected = x + H.conj().T @ (y - H @ x) / np.linalg.norm(H, axis=0) ** 2
    assert np.allclose(received(bound, frames).symbols[0], expected, atol=1e-3)


@pytest.mark.parametrize("frame", ["rcp", "zp"])
def test_the_detectors_keep_their_order_on_whole_taps(frame):
    scenario = otfs.load_scenario("small", frame=frame)
    ber = {name: scores("no_pilot", 13, 24, scenario, detector=name)[0] for name in DETECTORS}
    assert max(ber["ep"], ber["mp"]) < ber["lmmse"] / 3 and ber["mrc_iter"] < ber["one_tap"] / 2


@pytest.mark.parametrize("options", SYSTEMS)
def test_one_checkpoint_serves_every_waveform(options):
    own, ideal = (scores(f"{method}:{options}", 20, 8, "siso", qam=16) for method in ("unfolded_ep", "no_pilot"))
    assert own[0] < 3 * ideal[0] + 1e-3 and own[1] < -28


@pytest.mark.parametrize("method", UNCODED_METHODS)
@pytest.mark.parametrize("keys", [{"frame": "zp"}, {"frame": "rcp", "rolloff": 0.2, "doppler_rolloff": 0.2}])
def test_every_method_does_about_as_well_as_with_a_prefix_on_each_slot_or_is_refused(method, keys):
    plain = otfs.load_scenario(delay_bins=32, antennas=16, subcarriers="centred")
    try:
        ber = scores(method, 0, 4, otfs.load_scenario(plain, **keys))[0]
    except otfs.InputError as error:
        assert "; use " in str(error) and method in (
            "cross_mf",
            "profile_net",
            "iterative",
            "unfolded",
            "unfolded_chirp",
        )
    else:
        assert ber < 2 * scores(method, 0, 4, plain)[0] + 5e-3


@pytest.mark.parametrize("method", ["unfolded_ep:waveform=afdm", "sbl:frame=zp", "no_pilot:frame=rcp:detector=lmmse"])
def test_coupled_slots_run_without_values_and_pass_gradients(method):
    link = otfs.load_method(method, LITTLE)
    frames = link.simulate(2, 5.0)
    samples = frames.observation.samples.requires_grad_()
    result = link.receive(link.observe(samples, 0.3), None if link.estimator else frames.paths)
    result.llr.tanh().sum().backward()
    assert samples.grad.isfinite().all() and samples.grad.any()
    assert received(link.to("meta"), link.simulate(2, 5.0)).llr.is_meta


def test_feedback_from_the_decoder_helps_on_afdm():
    plain, turbo = otfs.evaluate(
        [f"unfolded_ep:waveform=afdm:pdr_db=-6:turbo={x}" for x in (0, 2)], LITTLE, snr=9, frames=16, code_rate=0.5
    ).rows
    assert turbo["ber"] < 0.8 * plain["ber"] and turbo["nmse_db"] < plain["nmse_db"]


class Loud(otfs.Waveform):
    def to_samples(self, bins):
        return torch.fft.fft2(bins)

    def from_samples(self, samples):
        return torch.fft.ifft2(samples)


class Transposed(otfs.Waveform):
    def to_samples(self, bins):
        return torch.fft.fft2(bins, norm="ortho")

    def from_samples(self, samples):
        return torch.fft.ifft2(samples, norm="ortho")


class Mirrored(Transposed):
    def from_samples(self, samples):
        return self.to_samples(samples)


@pytest.mark.parametrize(
    ("method", "scenario", "cause"),
    [
        (otfs.Method("no_pilot", waveform=Loud), LITTLE, "not unitary"),
        (otfs.Method("no_pilot", waveform=Mirrored()), LITTLE, "not the inverse"),
        (otfs.Method("no_pilot:frame=zp", waveform=Transposed()), LITTLE, "into the zeros"),
        (otfs.Method("sbl", waveform=Transposed()), LITTLE, "pilot=spread"),
        ("sbl:waveform=ocdm", LITTLE, "pilot=spread"),
        ("sbl:waveform=afdm:waveform.c1=1/384", LITTLE, "c1=3/384"),
        ("ofdm:frame=rcp", LITTLE, "needs the frame cp"),
        ("no_pilot:waveform=afdm:frame=zp", LITTLE, "needs the frame rcp"),
        ("no_pilot:waveform=afdm:waveform.c1=0.0137", LITTLE, "not a cyclic one.*c1=5/384"),
        ("no_pilot:waveform=afdm", LITTLE | {"delay_bins": 15, "doppler_bins": 7}, "c1=6/210"),
        ("no_pilot:waveform=ocdm", LITTLE | {"delay_bins": 15, "doppler_bins": 7}, "even number"),
        ("no_pilot:waveform=otsm", LITTLE | {"doppler_bins": 12}, "power of two"),
        ("no_pilot:waveform=afdm:detector=mp", LITTLE, "use ep"),
        ("no_pilot:waveform.c1=0", LITTLE, "no option 'c1'"),
        ("no_pilot:frame=cp", "zak", "roll-off needs frame: rcp"),
    ],
)
def test_a_pairing_that_cannot_work_names_what_to_use(method, scenario, cause):
    with pytest.raises(otfs.InputError, match=cause):
        otfs.load_method(method, scenario)


def test_a_users_waveform_trains_and_its_checkpoint_imports_nothing(train, evaluate, refusal):
    method = f"no_pilot:waveform={USERS}"
    train("--scenario small --out run --method", method)
    rates = otfs.load_method(method, "small", checkpoint="run/best.ckpt").transmitter.waveform.rates
    assert 0 < (rates - torch.tensor([1, 0.5])).abs().max() < 0.1
    rows = evaluate("--scenario small --snr 5 --frames 2 --ckpt run/best.ckpt --methods", method)
    assert [(row["method"], row["waveform"]) for row in rows] == [
        ("no_pilot:waveform=Example", "Example"),
        ("Example-run", "Example"),
    ]
    assert "never imports code" in refusal(evaluate, "--scenario small --ckpt run/best.ckpt")
    assert "never imports code" in refusal(train, "--ckpt_path run/last.ckpt --trainer.max_steps 3")
    with pytest.raises(otfs.InputError, match="never imports code"):
        otfs.load_method(None, "small", checkpoint="run/best.ckpt")
    train("--ckpt_path run/last.ckpt --trainer.max_steps 3 --options.waveform", USERS)


def test_a_checkpoint_keeps_its_waveforms_options(train):
    train("--scenario small --out run --method unfolded_ep:layers=1:waveform=afdm:waveform.c1=9/512")
    assert otfs.load_method(None, "small", checkpoint="run/best.ckpt").transmitter.waveform.settings()["c1"] == 9 / 512
    assert otfs.load_method("unfolded_ep:waveform=otfs", "small", checkpoint="run/best.ckpt").scenario.frame == "rcp"


@pytest.mark.parametrize(
    ("scenario", "method", "file"),
    [
        ("small", "sbl:waveform=afdm:waveform.c1=9/512", "x.mat"),
        ("zak", "sbl", "x.npz"),
        ("siso", "unfolded_ep:frame=zp:waveform=otsm", "x.npz"),
        ("small", f"no_pilot:waveform={USERS}", "x.npz"),
    ],
)
def test_an_export_gives_its_counts_back(scenario, method, file, evaluate, refusal):
    (sent,) = evaluate(f"--scenario {scenario} --methods {method} --snr 8 --frames 3 --export {file}")
    (back,) = evaluate(f"--capture {file}", *["--methods", method] * (USERS in method or "frame" in method))
    assert back["frame"] == sent["frame"] and int(back["bit_errors"]) == pytest.approx(int(sent["bit_errors"]), abs=2)
    assert "add :" in refusal(evaluate, f"--capture {file} --methods no_pilot:waveform=ocdm")


def test_a_workspaces_own_frame_counter_and_rolloff_are_passed_over(evaluate):
    frames = otfs.load_method("cross_mf").simulate(1, 10.0)
    arrays = {"samples": frames.observation.samples.flatten(2).numpy(), "bits": frames.bits.numpy()}
    savemat("mine.mat", arrays | {"frame": 17, "rolloff": 0.25, "c1": [1, 2]})
    (row,) = evaluate("--capture mine.mat")
    assert (row["frame"], row["bit_errors"]) == ("cp", "0")


def test_a_run_on_the_new_frames_is_drawn(evaluate):
    evaluate("--scenario small --methods sbl:waveform=afdm,no_pilot:frame=zp --snr 9 --frames 1", out="a", figures=True)
    assert Path("a/figures/frame.png").exists() and "zp, no pilot" in Path("a/figures/papr_ccdf_qam4.tex").read_text()
