from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.integrate import quad
from scipy.special import logsumexp

import otfs_torch as otfs
from otfs_torch.phy.qam import QAM
from tests import impairments as air
from tests.helpers import gaussian, received

TINY = {"base": "siso", "delay_bins": 16, "doppler_bins": 6, "antennas": 2}
CROSS = [1 + 1j, -1 + 1j, 1 - 1j, -1 - 1j, 2.7, -2.7, 2.7j, -2.7j]


def save_table(name, points):
    Path(name).write_text("I,Q\n" + "".join(f"{complex(x).real},{complex(x).imag}\n" for x in points))


@pytest.mark.parametrize("depth", [1, 3, 5, 6])
def test_random_points_are_weighed_as_bayes_says(depth):
    own = otfs.Constellation(gaussian(2**depth, seed=4)).double()
    points, labels = own.points.numpy(), (np.arange(2**depth)[:, None] >> np.arange(depth)[::-1]) & 1
    seen, prior, variance = gaussian(1, 7), gaussian(1, 7 * depth).real, torch.tensor([0.2], dtype=torch.float64)
    misses = np.abs(seen.numpy().T - points) ** 2
    logits = prior.numpy().reshape(7, depth) @ labels.T - misses / 0.2
    chances = np.exp(logits - logsumexp(logits, 1, keepdims=True))
    mean, doubt = own.posterior(seen, variance, own.level_odds(prior))
    assert np.mean(np.abs(points) ** 2) == pytest.approx(1)
    assert np.allclose(own.modulate(torch.from_numpy(labels.reshape(1, -1)), torch.float64), points)
    assert np.allclose(mean, chances @ points)
    assert np.allclose(doubt, chances @ np.abs(points) ** 2 - np.abs(chances @ points) ** 2)
    assert np.allclose(
        own.llr(seen, variance, prior) + prior, np.log(chances @ labels / (chances @ (1 - labels))).ravel()
    )
    assert (own.decide(seen).numpy() == labels[misses.argmin(1)].ravel()).all()


def test_square_points_as_a_table_give_what_the_fast_path_gives():
    fast, seen, floor = QAM(16), gaussian(3, 50), torch.tensor([0.01, 0.1, 1], dtype=torch.float64)
    slow = otfs.Constellation(fast.points)
    for name, arguments in {"llr": (floor,), "fit_variance": (floor,), "distance": (), "nearest": ()}.items():
        torch.testing.assert_close(*(getattr(x, name)(seen, *arguments) for x in (slow, fast)), atol=1e-3, rtol=1e-4)


def test_8psk_meets_craigs_formula_in_gaussian_noise():
    own, snr = otfs.load_method("no_pilot", TINY, qam="8-PSK").transmitter.qam, 10
    bits = torch.randint(2, (1, 3 * 10**5), generator=torch.Generator().manual_seed(0))
    noise = torch.randn(1, 10**5, dtype=torch.complex64, generator=torch.Generator().manual_seed(1)) / snr**0.5
    wrong = (own.decide(own.modulate(bits) + noise) != bits).view(-1, 3)
    exact = quad(lambda x: np.exp(-snr * np.sin(np.pi / 8) ** 2 / np.sin(x) ** 2), 0, 7 * np.pi / 8)[0] / np.pi
    assert float(wrong.any(1).float().mean()) == pytest.approx(exact, rel=0.03)
    assert int(wrong.sum()) == pytest.approx(int(wrong.any(1).sum()), rel=0.002)  # Gray: a neighbour costs one bit


@pytest.mark.parametrize(("name", "rings"), [("16apsk", {1: 4, 2.85: 12}), ("32apsk", {1: 4, 2.84: 12, 5.27: 16})])
def test_apsk_has_the_even_rings_of_dvb_s2(name, rings):
    points = otfs.load_method("no_pilot", TINY, qam=name).transmitter.qam.points.numpy()
    for radius, count in rings.items():
        angles = np.sort(np.angle(points[np.isclose(abs(points) / abs(points).min(), radius)]))
        assert np.allclose(np.diff(angles), np.full(count - 1, 2 * np.pi / count), atol=1e-5)


@pytest.mark.parametrize(
    ("points", "cause"),
    [([1, 1j, -1, 1], "0 and 3.*duplicates"), ([1, 1j, -1], "power of two"), ([1, np.nan], "point 1.*NaN")],
)
def test_a_bad_table_is_refused_by_its_cause(points, cause):
    with pytest.raises(otfs.InputError, match=cause):
        otfs.Constellation(points)


@pytest.mark.parametrize(
    ("method", "qam", "cause"),
    [
        ("no_pilot", 8, "own :constellation="),
        ("no_pilot:constellation=8psk", 4, "give --qam 8"),
        ("no_pilot:constellation=shaped", 16, "64 or 256"),
        ("no_pilot:constellation=shapd", 64, "did you mean 'shaped'"),
        ("no_pilot", "16,16apsk", "as many points"),
    ],
)
def test_an_order_must_fit_its_constellation(method, qam, cause):
    with pytest.raises(otfs.InputError, match=cause):
        otfs.evaluate(method, TINY, qam=qam, snr=10, frames=1)


@pytest.mark.parametrize(
    ("method", "settings"),
    [
        *((f"no_pilot:detector={name}", {}) for name in ("ep", "lmmse", "mp", "mrc_iter", "oamp_net")),
        *((name, {}) for name in ("sbl", "ofdm_ici", "unfolded_ep")),
        *((name, {"code_rate": 0.8, "turbo": 2}) for name in ("turbo_ep", "sbl", "ofdm_ici")),
    ],
)
def test_every_kind_of_receiver_finds_apsk(method, settings):
    link = otfs.load_method(method, {"base": "siso", "antennas": 2, "delay_bins": 32}, qam="16apsk", **settings)
    frames = link.simulate(1, 30.0, seed=2)
    with torch.no_grad():
        assert otfs.ber(received(link, frames).bits, frames.bits) < 0.03


@pytest.mark.parametrize(("order", "snr_db"), [(64, 11.5), (256, 16)])
def test_shaped_points_lose_less_information_than_square_ones(order, snr_db):
    losses, variance = [], torch.tensor([10 ** (-snr_db / 10)])
    noise = variance.sqrt() * torch.randn(1, 2**14, dtype=torch.complex64, generator=torch.Generator().manual_seed(5))
    for option in ("", ":constellation=shaped"):
        own = otfs.load_method("no_pilot" + option, TINY, qam=order).transmitter.qam
        bits = own.decide(own.points.repeat(1, 2**14 // order))
        llr = own.llr(own.modulate(bits) + noise, variance)
        losses.append(torch.nn.functional.softplus((1 - 2 * bits) * llr).sum() / 2**14 / np.log(2))
    assert losses[0] - losses[1] > 0.08  # bits a symbol, or about 0.25 dB


def test_a_run_names_its_points_and_keeps_others_of_their_number_out(workdir):
    options = {"scenario": TINY, "snr": "10,20", "frames": 2, "out": "run"}
    results = otfs.evaluate("no_pilot", qam="16apsk", **options)
    assert {(row["qam"], row["constellation"]) for row in results.rows} == {(16, "16apsk")}
    assert "16-APSK" in Path("run/figures/ber_snr_qam16.tex").read_text(encoding="utf-8")
    assert "axis equal" in Path("run/figures/constellation_qam16.tex").read_text(encoding="utf-8")
    with pytest.raises(otfs.InputError, match="as many points"):
        otfs.evaluate("no_pilot", qam=16, **options)


def test_a_table_goes_with_an_export_and_with_saved_frames(workdir):
    save_table("cross.csv", CROSS)
    method, options = "sbl:constellation=cross.csv", {"qam": 8, "snr": 12, "frames": 2}
    (row,) = otfs.evaluate(method, TINY, **options).rows
    otfs.evaluate(method, TINY, export="sent.npz", **options)
    link = otfs.load_method(method, TINY, qam=8)
    kept = otfs.Frames.load(link.simulate(1, 9.0).save("frames.pt")).observation.transmitter.qam
    torch.testing.assert_close(kept.points, link.transmitter.qam.points)
    Path("cross.csv").unlink()
    assert otfs.evaluate("sbl", capture="sent.npz").rows[0]["bit_errors"] == row["bit_errors"] > 0
    with pytest.raises(otfs.InputError, match="other points"):
        otfs.evaluate("sbl:constellation=8psk", capture="sent.npz")


def test_points_go_on_the_air_in_the_metadata(workdir):
    otfs.evaluate("unfolded_ep", "siso", qam="8psk", transmit="tx.sigmf-meta", frames=3)
    loop, rate, _ = air.read_loop("tx.sigmf-meta")
    samples = air.record(loop, rate, int(1.5 * len(loop)), 700.3, ppm=10, offset_hz=5e3)
    samples = air.add_noise(samples, np.mean(np.abs(loop) ** 2), 28, 2, np.random.default_rng(0))
    (row,) = otfs.evaluate(capture=air.save("rx", samples, rate), sent="tx.sigmf-meta").rows
    assert row["bits"] >= 3 * 3072 and row["bit_errors"] == 0 and not row["warning"]


def test_a_learned_constellation_trains_and_pairs_with_any_method(workdir):
    brief = {"trainer": {"max_steps": 4}, "data": {"qam": 16, "batch_size": 2, "validation_batches": 1}}
    best = otfs.train("no_pilot:detector.rounds=2:constellation=learned", scenario=TINY, out="model", **brief)
    start = otfs.load_method("sbl:constellation=learned", TINY, qam=16)
    link = otfs.load_method("sbl", TINY, qam=16, checkpoint=best)
    assert (start.trained, link.trained) == (False, True)
    assert 0 < (link.transmitter.qam.points - start.transmitter.qam.points).abs().max() < 0.1
    assert otfs.evaluate("no_pilot", TINY, qam=16, ckpt=best, snr=10, frames=1).rows[-1]["constellation"] == "learned"


def test_a_users_trainable_points_get_gradients_and_are_saved(workdir):
    own = otfs.Constellation(CROSS, trainable=True)
    link = otfs.load_method(otfs.Method("no_pilot", constellation=own), TINY, qam=8)
    frames = link.simulate(2, 8.0)
    torch.nn.functional.softplus((1 - 2 * frames.bits) * received(link, frames).llr).mean().backward()
    torch.optim.SGD(link.parameters(), 1).step()
    loaded = otfs.load_method(None, TINY, qam=8, checkpoint=otfs.save_checkpoint(link, "own.ckpt")).transmitter.qam
    torch.testing.assert_close(loaded.points, own.points)
    assert not torch.allclose(own.points, otfs.Constellation(CROSS).points)
