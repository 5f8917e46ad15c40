import pytest
import torch

import otfs_torch as otfs
from tests.helpers import received


def test_an_option_wins_over_the_flag_and_reaches_its_part():
    link = otfs.load_method(
        "sbl:pilot=spread:pdr_db=-3:detector=ep:detector.rounds=5:passes=2:label=Mine", "siso", pdr_db=0, detector="mp"
    )
    sender = link.transmitter
    assert (link.name, sender.pilot_name, sender.pdr_db, link.detector) == ("Mine", "spread", -3, "ep")
    assert (link.detection.rounds, link.estimator.passes) == (5, 2)
    assert torch.allclose(sender.pilot.abs(), sender.pilot_spectrum.abs().mean(), atol=1e-5)


def test_a_reference_sends_what_its_method_sends():
    own, twin = (otfs.load_method(f"{prefix}sbl:pilot=spread:pdr_db=-3", "siso") for prefix in ("", "perfect_csi@"))
    assert twin.estimator is None and torch.equal(own.transmitter.pilot, twin.transmitter.pilot)


def test_a_class_that_sets_a_detector_keeps_it_and_is_warned():
    class Mine(otfs.Estimator):
        detector = "mrc"

    assert otfs.load_method(otfs.Estimator(), "siso").detector == "ep"
    link = otfs.load_method(Mine(), "siso")
    assert link.detector == "mrc" and "use :detector=ep" in link.broken_assumptions()[0]


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ("sbl:pilot=sperad", "did you mean 'spread'"),
        ("sbl:pilot=none", "choose another pilot"),
        ("cross_mf:pilot=spread", "the pilot 'cross' only"),
        ("sbl:detector=epp", "did you mean 'ep'"),
        ("sbl:detector.round=3", "did you mean 'rounds'"),
        ("sbl:label=", "label is empty"),
        ("sbl:pdr_db=loud", "pdr_db: expected a number"),
        ("no_pilot:passes=3", "unknown option 'passes'"),
        ("matched_bound:detector=ep", "takes no detector"),
        ("sbl:passes=0", "sbl.*passes"),
        ("unfolded_ep:retries=-1", "unfolded_ep.*retries"),
        ("sbl:detector.rounds=-1", "sbl.*rounds"),
        ("sbl:waveform=afdm:waveform.c1=x", "sbl.*c1"),
        ("sbl:frame=none", "sbl.*frame"),
        ("embedded:guard=wide", "embedded.*guard"),
    ],
)
def test_a_bad_option_is_named(method, message):
    with pytest.raises(otfs.InputError, match=message):
        otfs.load_method(method, "siso")


@pytest.mark.parametrize(
    "method", ["cross_mf", "profile_net", "unfolded_ep", "no_pilot", "custom_estimator.py:Example"]
)
def test_a_compiled_link_gives_the_same_bits(method):
    link = otfs.load_method(method, otfs.load_scenario(delay_bins=32, doppler_bins=12, antennas=16), qam=16)
    frames = link.simulate(2, 0.0)
    compiled = torch.compile(link, backend="aot_eager")(frames.observation, None if link.estimator else frames.paths)
    assert torch.equal(compiled.bits, received(link, frames).bits)
    if method in ("cross_mf", "profile_net"):
        paths = torch.compile(link.estimator, backend="aot_eager")(frames.observation)
        assert torch.equal(paths.weights, compiled.paths.weights)
