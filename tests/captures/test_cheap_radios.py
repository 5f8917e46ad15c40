"""What recorders declare in SigMF's captures, and what cheap radios do to a recording."""

import json

import numpy as np
import pytest

import otfs_torch as otfs
from tests import impairments as air

RATE, PERIOD, FRAMES = 1.92e6, 2408, 12


@pytest.fixture(scope="module")
def radio(tmp_path_factory):
    """The signal, two draws of noise 17 dB under it, and what receives samples or their bytes."""
    folder = tmp_path_factory.mktemp("radio")
    sent = folder / "tx.sigmf-meta"
    otfs.evaluate("sbl:passes=2", "siso", qam=16, frames=FRAMES, seed=1, transmit=str(sent))
    loop = air.read_loop(sent)[0]
    signal = loop[(np.arange(len(loop) + PERIOD) - PERIOD // 2) % len(loop)] / loop.std()
    noise = np.random.default_rng(1).normal(size=(2, len(signal), 2)) @ [1, 1j] * 10 ** (-17 / 20)

    def receive(samples, captures=(), **fields):
        described = {"datatype": "cf32_le", "sample_rate": RATE} | fields
        with_prefix = [{f"core:{key}": value for key, value in own.items()} for own in (described, *captures)]
        (folder / "rx.sigmf-meta").write_text(json.dumps({"global": with_prefix[0], "captures": with_prefix[1:]}))
        (folder / "rx.sigmf-data").write_bytes(samples if isinstance(samples, bytes) else stored(samples))
        results = otfs.evaluate(capture=str(folder / "rx.sigmf-meta"), sent=str(sent))
        return results.rows[0] | {"each": results.frames}

    return signal, noise, receive, receive(signal + noise[0])


def stored(samples):
    return (0.05 * samples).astype("<c8").tobytes()


def turn(hz, count):
    return np.exp(2j * np.pi * hz * np.arange(count) / RATE)


def test_headers_and_an_offset_change_nothing(radio):
    signal, noise, receive, clean = radio
    starts, heard = range(0, len(signal), 5000), signal + noise[0]
    blocks = b"".join(b"\x7f" * (3 + at % 7) + stored(heard[at : at + 5000]) for at in starts)
    captures = [{"sample_start": 10**6 + at, "header_bytes": 3 + at % 7, "global_index": 77 + at} for at in starts]
    assert receive(blocks, captures, offset=10**6) == clean
    assert (clean["frames"], clean["warning"]) == (FRAMES, "")


@pytest.mark.parametrize(("change", "fault"), [({"frequency": 4e9 + 2e5}, "retuned"), ({"global_index": 14001}, "gap")])
def test_a_declared_break_costs_one_frame(radio, change, fault):
    signal, noise, receive, clean = radio
    heard, first = signal + noise[0], {"sample_start": 0, "frequency": 4e9, "global_index": 0}
    after = heard[14000:] * turn(-2e5, len(heard) - 14000) if fault == "retuned" else heard[14001:]
    with pytest.warns(otfs.AssumptionWarning, match="1 frame"):
        found = receive(np.concatenate([heard[:14000], after]), [first, {"sample_start": 14000} | change])
    assert [frame["fault"] for frame in found["each"] if frame["fault"]] == [fault]
    assert found["ber"] < 2 * clean["ber"]


def test_a_carrier_leak_and_a_noisy_antenna_cost_nothing(radio):
    signal, noise, receive, clean = radio
    assert receive((signal + 0.2) * turn(9e3, len(signal)) + noise[0])["ber"] < 2 * clean["ber"]
    both = np.stack([signal + noise[0], 1j * signal + 4 * noise[1]], 1)
    assert receive(both, num_channels=2)["ber"] < 1.2 * clean["ber"]


def test_each_side_of_a_step_in_gain_has_its_own_noise(radio):
    signal, noise, receive, _ = radio
    with pytest.warns(otfs.AssumptionWarning, match="gain"):
        found = receive((signal + noise[0]) * np.where(np.arange(len(signal)) < 6.5 * PERIOD, 1, 0.25))
    assert [frame["snr_db"] for frame in found["each"]] == pytest.approx([17] * FRAMES, abs=3)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda x: x + 0.6 * np.roll(x, 38), "an echo lies outside"),
        (lambda x: x + 0.6 * np.roll(x, 4) * turn(9e3, len(x)), "an echo lies outside"),
        (lambda x: x + (np.arange(len(x)) > 7 * PERIOD) * turn(-37e3, len(x)), "a tone"),
        (lambda x: x * (np.arange(len(x)) < FRAMES * PERIOD), "ends inside the last frame"),
    ],
)
def test_what_the_receiver_cannot_explain_is_named(radio, spoil, cause):
    signal, noise, receive, _ = radio
    with pytest.warns(otfs.AssumptionWarning, match=cause):
        receive(spoil(signal) * turn(37e3, len(signal)) + 0.4 * noise[0])
