import numpy as np
import pytest
import torch

import otfs_torch as otfs
from otfs_torch.captures.decoding import Recording
from tests import reference

M, N, ANTENNAS = 64, 16, 32
GAINS, ANGLES = np.array([0.7j, -0.55, 0.45]), np.array([-31, 4, 37])
DELAYS_US, DOPPLERS_HZ = np.array([0, 1.171875, 2.9296875]), np.array([2100, -1300, 400])
VECTORS = np.exp(1j * np.pi * np.outer(np.sin(np.radians(ANGLES)), np.arange(ANTENNAS)))


@pytest.mark.parametrize(("method", "chirp", "pdr_db"), [("unfolded", False, -5), ("unfolded_chirp", True, -14.5)])
def test_the_documented_equations_make_a_transmitter(method, chirp, pdr_db):
    rng = np.random.default_rng(0)
    bits = rng.integers(0, 2, M * N * 4)
    sent = reference.frame(bits, 16, reference.cross(M, N, chirp), pdr_db).ravel()
    shifts = zip(DELAYS_US * 1.92, DOPPLERS_HZ * N * (1 / 30e3 + 5e-6), strict=True)
    samples = (VECTORS.T * GAINS) @ np.array([reference.path(M, N, 9.6, *shift) @ sent for shift in shifts])
    decoded = otfs.decode(samples + reference.noise(rng, samples.shape, 0.1), method, qam=16)
    assert (decoded.bits.numpy() == bits).all()
    assert decoded.noise_var.item() == pytest.approx(0.1, 0.05)


@pytest.mark.parametrize("method", ["cross_mf", "unfolded", "joint"])
def test_samples_made_as_a_radio_makes_them(method):
    rng, fast, prefix = np.random.default_rng(1), 8, 10
    bits = rng.integers(0, 2, M * N * 2)
    slots = reference.frame(bits, 4, reference.cross(M, N, method == "joint"), -10 if method == "joint" else -5)
    spectrum = np.zeros((N, M * fast), complex)
    spectrum[:, np.fft.fftfreq(M, 1 / M).astype(int)] = np.fft.fft(slots)
    waveform = np.fft.ifft(spectrum) * fast
    stream = np.hstack([waveform[:, -prefix * fast :], waveform]).ravel()
    rate, late, offset_hz = 1.92e6 * fast, 3, 500  # the receiver starts 0.2 µs late
    time = np.arange(len(stream)) / rate
    copies = [
        np.roll(stream, round(delay * 1e-6 * rate) - late) * np.exp(2j * np.pi * (doppler + offset_hz) * time)
        for delay, doppler in zip(DELAYS_US, DOPPLERS_HZ, strict=True)
    ]
    sampled = ((VECTORS.T * GAINS) @ np.array(copies))[:, ::fast].reshape(ANTENNAS, N, -1)[..., prefix:]
    samples = 3e-4 * (sampled.reshape(ANTENNAS, -1) + reference.noise(rng, (ANTENNAS, M * N), 0.3))
    window = {"delay_us": [-0.5, 5], "doppler_hz": 4000}
    scenario = otfs.load_scenario(subcarriers="centred", cp_us=prefix / 1.92, search=window)
    assert (otfs.decode(samples, method, scenario).bits.numpy() == bits).all()


@pytest.mark.parametrize("method", ["cross_mf", "unfolded"])
@pytest.mark.parametrize("scale", [1e-6, 1e4, 1e-25])
def test_the_scale_changes_no_decision(method, scale):
    seen = otfs.load_method(method, qam=16).simulate(8, 0.0).observation
    plain, scaled = (
        otfs.decode(seen.samples * by, method, qam=16, noise_var=by**2, angles_deg=seen.angles_deg) for by in (1, scale)
    )
    assert (plain.bits != scaled.bits).sum() <= 1
    assert torch.allclose(scaled.paths.weights / scale, plain.paths.weights, atol=1e-4)


def test_a_long_capture_goes_in_batches_that_the_budget_sets():
    link = otfs.load_method("cross_mf")
    samples = link.simulate(40, 0.0).observation.samples.numpy()
    batches = [decoded.bits for _, decoded in Recording(samples, link.scenario).batches(link, memory_gb=0.05)]
    assert len(batches) >= 5
    assert torch.equal(torch.cat(batches), otfs.decode(samples, link).bits)


@pytest.mark.parametrize(
    ("samples", "known", "message"),
    [
        (np.ones((2, 1024, 32), complex), {}, r"\[frames, 32, 1024\], found \[2, 1024, 32\]"),
        (np.ones((32, 1024)), {}, "expected complex samples, found float64"),
        (np.full((2, 32, 1024), np.nan * 1j), {}, "32768 NaN or infinite ones in frame 0"),
        (np.ones((32, 1024), complex), {"noise_var": -1}, "found -1"),
        (np.ones((32, 1024), complex), {"noise_var": [1, 2]}, "one for each of 1 frames"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_samples_say_what_was_expected_and_found(samples, known, message):
    with pytest.raises(otfs.InputError, match=message):
        otfs.decode(samples, "cross_mf", **known)
