"""Slips in saving a capture, where wrong symbols explain the samples as well as right ones."""

from functools import cache

import pytest

import otfs_torch as otfs

SCENARIO = otfs.load_scenario("siso", delay_bins=32)
QUICK = "unfolded_ep:retries=0"


@cache
def capture(method=QUICK, snr_db=25.0, qam=4):
    frames = otfs.load_method(method, SCENARIO, qam=qam).simulate(2, snr_db, seed=1)
    return frames.observation.samples, frames.bits


def decode(samples, method=QUICK):
    with pytest.warns(otfs.AssumptionWarning):
        return otfs.decode(samples.resolve_conj().flatten(2), method, SCENARIO)


@pytest.mark.parametrize(
    ("slip", "named"),
    [
        (lambda x: 1j * x.conj(), "I and Q swapped"),
        (lambda x: x.roll(-1, 3), "too late"),
        (lambda x: x.mT, "column by column"),
        (otfs.zak, "delay-Doppler grid"),
    ],
)
def test_a_slip_is_named_and_undone(slip, named):
    samples, bits = capture()
    decoded = decode(slip(samples))
    assert named in decoded.warning and "Also" not in decoded.warning
    assert otfs.ber(decoded.bits, bits) < 1e-2


@pytest.mark.parametrize(
    ("samples", "named"),
    [
        (lambda: capture(qam=16)[0], "--qam 16"),
        (lambda: capture()[0].roll(1, 2), "one slot later"),
        (lambda: capture()[0].real + 0j, "only one of I and Q"),
        (lambda: capture(snr_db=-60.0)[0], "pilot was not found"),
    ],
)
def test_guesses_are_never_silent(samples, named):
    assert named in decode(samples()).warning


def test_known_angles_show_a_conjugated_cross():
    link = otfs.load_method("cross_mf")
    frames = link.simulate(2, 0.0, seed=1)
    with pytest.warns(otfs.AssumptionWarning, match="I and Q swapped"):
        decoded = otfs.decode(frames.observation.samples.conj().resolve_conj(), link)
    assert otfs.ber(decoded.bits, frames.bits) < 1e-2


@pytest.mark.parametrize(("method", "snr_db", "qam"), [(QUICK, 0.0, 4), ("ofdm", 22.0, 16)])
def test_a_clean_capture_with_many_errors_is_not_warned_of(method, snr_db, qam):
    samples, bits = capture(method, snr_db, qam)
    decoded = otfs.decode(samples, method, SCENARIO, qam=qam)
    assert not decoded.warning and otfs.ber(decoded.bits, bits) > 0.03
