import pytest
import torch

import otfs_torch as otfs

pytestmark = pytest.mark.filterwarnings("ignore:.*training range")


@pytest.mark.parametrize(
    ("qam", "keys"), [(16, {}), (2, {"antennas": 8}), ("8psk", {"delay_bins": 21, "doppler_bins": 7})]
)
def test_untrained_it_errs_as_ofdm_does(qam, keys):
    own, classical = (
        otfs.load_method(x, otfs.load_scenario("siso", **keys), qam=qam) for x in ("deeprx:trained=false", "ofdm")
    )
    frames = own.simulate(3, 12.0)
    assert torch.equal(frames.sent, classical.simulate(3, 12.0).sent)
    rates = [float(otfs.ber(link.respond(frames).bits, frames.bits)) for link in (own, classical)]
    assert rates[0] == pytest.approx(rates[1], rel=0.05, abs=1e-3)


def test_trained_it_carries_more_than_ofdm():
    own, classical = otfs.evaluate("deeprx,ofdm", "tdl_c", qam=16, snr=15, frames=8).rows
    assert own["gmi"] > 1.05 * classical["gmi"]


@pytest.mark.parametrize("scale", [0, 1e-6, 1e6])
def test_its_outputs_and_gradients_are_finite_at_any_scale(scale):
    link = otfs.load_method("deeprx", "siso", qam=256)
    seen = link.simulate(1, 60.0).observation
    llr = link.receive(link.observe(seen.samples * scale, seen.noise_var * scale**2)).llr
    llr.tanh().mean().backward()
    assert all(x.isfinite().all() for x in (llr, *(parameter.grad for parameter in link.parameters())))


def test_it_refuses_a_spread_waveform():
    with pytest.raises(otfs.InputError, match="OFDM's cells"):
        otfs.load_method("deeprx:waveform=otfs", "siso")
