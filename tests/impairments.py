"""What lies between two radios, in NumPy and SciPy. Nothing here comes from the package."""

import json
from pathlib import Path

import numpy as np
from scipy import fft

from tests.reference import noise

EVA_US = np.array([0, 0.03, 0.15, 0.31, 0.37, 0.71, 1.09, 1.73, 2.51])
EVA_DB = np.array([0, -1.5, -1.4, -3.6, -0.6, -9.1, -7, -12, -16.9])
CHANNEL_START = 16  # each frame's channel starts at this sample, in the silence before its preamble


def read_loop(meta):
    """The samples, their rate, and the frames in the loop."""
    described = json.loads(Path(meta).read_text())
    samples = np.fromfile(Path(meta).with_suffix(".sigmf-data"), "<c8")
    return samples, described["global"]["core:sample_rate"], len(described["annotations"])


def through_paths(samples, rate, delays_s, dopplers_hz, gains):
    """A loop through paths. `dopplers_hz` and `gains` are `[frames, paths]`: each frame has its own."""
    spectrum, frequencies = fft.fft(samples), fft.fftfreq(len(samples), 1 / rate)
    time, heard = np.arange(len(samples) // len(gains)) / rate, 0
    for delay, doppler, gain in zip(np.transpose(delays_s), dopplers_hz.T, gains.T, strict=True):
        delayed = fft.ifft(spectrum * np.exp(-2j * np.pi * frequencies * delay))
        heard = heard + delayed * np.roll(
            (gain[:, None] * np.exp(2j * np.pi * doppler[:, None] * time)).ravel(), CHANNEL_START
        )
    return heard


def eva(frames, rng, max_doppler_hz=1853):
    """The arguments of `through_paths`."""
    gains = noise(rng, (frames, 9)) * np.sqrt(10 ** (EVA_DB / 10) / np.sum(10 ** (EVA_DB / 10)))
    return EVA_US * 1e-6, max_doppler_hz * np.cos(2 * np.pi * rng.random((frames, 9))), gains


def record(loop, rate, count, start=0.0, ppm=0.0, offset_hz=0.0, new_rate=None):
    """`count` samples of the loop from `start` on, by a clock that is `ppm` slow, with a carrier offset."""
    fine = fft.ifft(np.insert(fft.fft(loop), len(loop) // 2, np.zeros(7 * len(loop)))) * 8
    time = np.arange(count) / (new_rate or rate) * (1 + ppm * 1e-6)
    place = 8 * (start + time * rate)
    whole, x = np.floor(place).astype(int), place % 1
    cubic = -x * (x - 1) * (x - 2) / 6, (x * x - 1) * (x - 2) / 2, -x * (x + 1) * (x - 2) / 2, x * (x * x - 1) / 6
    heard = sum(weight * fine[(whole + shift) % len(fine)] for shift, weight in enumerate(cubic, -1))
    return heard * np.exp(2j * np.pi * offset_hz * time)


def add_noise(samples, signal_power, snr_db, oversampling, rng):
    """The SNR is that inside the signal's band."""
    return samples + noise(rng, samples.shape, signal_power * oversampling * 10 ** (-snr_db / 10))


def twelve_bits(samples, backoff_db=16):
    """`[..., 2]` of int16."""
    scaled = samples * 2047 * 10 ** (-backoff_db / 20) / np.sqrt(np.mean(np.abs(samples) ** 2))
    return np.clip(np.round(np.stack([scaled.real, scaled.imag], -1)), -2048, 2047).astype("<i2")


def save(stem, samples, rate, datatype="cf32_le", **more):
    """As SigMF. Several antennas are `[samples, antennas]`."""
    (samples.astype("<c8") if np.iscomplexobj(samples) else samples).tofile(f"{stem}.sigmf-data")
    described = {"core:datatype": datatype, "core:sample_rate": rate, "core:version": "1.0.0"}
    described |= {f"core:{key}": value for key, value in more.items()}
    Path(f"{stem}.sigmf-meta").write_text(json.dumps({"global": described, "captures": [], "annotations": []}))
    return f"{stem}.sigmf-meta"
