import numpy as np
import pytest
import torch

import otfs_torch as otfs
from otfs_torch.phy.qam import QAM
from tests import reference
from tests.helpers import gaussian, received

SMALL = otfs.load_scenario("siso", delay_bins=32)


@pytest.mark.parametrize("order", [4, 16, 64])
def test_a_prior_weighs_the_constellation_as_bayes_says(order):
    qam, depth = QAM(order), int(np.log2(order))
    labels = (np.arange(order)[:, None] >> np.arange(depth)) & 1
    points, seen, prior = reference.qam(labels, order), gaussian(1, 5), gaussian(1, 5 * depth).real * 2
    odds = np.exp(prior.numpy().reshape(5, depth) @ labels.T - np.abs(seen.numpy().T - points) ** 2 / 0.3)
    variance = torch.tensor([0.3], dtype=torch.float64)
    assert np.allclose(qam.posterior(seen, variance, qam.level_odds(prior))[0][0], odds @ points / odds.sum(1))
    assert np.allclose(qam.llr(seen, variance, prior) + prior, np.log(odds @ labels / (odds @ (1 - labels))).ravel())


@pytest.mark.parametrize("method", ["no_pilot", "sbl", "unfolded_ep"])
def test_feedback_saves_bits(method):
    errors = []
    for rounds in (0, 2):
        link = otfs.load_method(method, SMALL, qam=16, code_rate=0.5, turbo=rounds)
        frames = link.simulate(10, 11.0)
        with torch.no_grad():
            errors.append(otfs.ber(received(link, frames).bits, frames.bits))
    assert errors[1] < 0.85 * errors[0]


def test_a_users_classes_find_the_extrinsic_llrs_in_the_observation():
    priors = []

    class Spy(otfs.Detector):
        def forward(self, observation, paths):
            priors.append(observation.prior)
            return otfs.load_method("no_pilot:detector=lmmse").detection(observation, paths)

    link = otfs.load_method(otfs.Method(Spy(), turbo=1), SMALL, code_rate=0.5)
    frames = link.simulate(2, 20.0)
    received(link, frames)
    assert priors[0] is None and torch.equal(priors[1] > 0, frames.bits.bool())


def test_turbo_needs_a_code(evaluate, refusal):
    assert "needs a code" in refusal(evaluate, "--methods no_pilot --turbo 2")
    rows = evaluate("--methods no_pilot,no_pilot:turbo=0 --turbo 1 --code-rate 1/2 --snr 0 --frames 1")
    assert [row["turbo"] for row in rows] == ["1", "0"]
