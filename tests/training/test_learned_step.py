"""`:compensate=learned`, and the loss `samples` that trains it."""

import math

import pytest
import torch

import otfs_torch as otfs
from otfs_torch.phy.draws import Draws
from otfs_torch.receivers.learned_step import LearnedStep
from otfs_torch.training.baselines import baselines_for
from otfs_torch.training.sample_loss import log_sample_error

pytestmark = pytest.mark.filterwarnings("ignore:.*(training range|untrained)")
IMPULSES = {"receiver": [{"kind": "impulses", "probability": 0.02, "power_db": 15}]}
BURSTS = {"receiver": [{"kind": "custom_impairment.py:Example"}]}
TINY = {"base": "siso", "delay_bins": 32, "doppler_bins": 8}
BRIEF = {"validation_batches": 1, "limit_test_batches": 0, "limit_val_batches": 0}


class Scaled(otfs.Compensator):
    def __init__(self, factor):
        super().__init__()
        self.factor = factor

    def forward(self, observation, belief):
        return observation.samples, self.factor * observation.noise_var


@pytest.mark.parametrize("changes", [{}, {"antennas": 2, "tx_antennas": 2, "frame": "rcp"}])
def test_the_loss_is_least_for_the_true_variance(changes):
    frames = otfs.load_method("no_pilot", TINY | changes).simulate(32, 15.0)
    low, true, high = (float(log_sample_error(Scaled(x), frames, Draws(0, 32))) for x in (0.6, 1, 1.6))
    assert true < min(low, high)
    assert 10 * math.log10(0.1 / 1.1) < true < 0  # the Gaussian posterior, between the surest belief and none
    assert log_sample_error(LearnedStep(), frames, Draws(0, 32)).item() == pytest.approx(true, abs=1e-4)


def test_a_few_steps_undo_impulses_and_leave_the_shipped_estimator_alone(workdir):
    scenario = TINY | {"hardware": IMPULSES}
    best = otfs.train("unfolded_ep:compensate=learned:compensate.width=8", scenario=scenario, max_steps=80, **BRIEF)
    learned, plain = (otfs.load_method("unfolded_ep:retries=0", scenario, checkpoint=x) for x in (best, None))
    assert learned.estimator.hyperprior is None
    assert torch.equal(learned.estimator.net[0].weight, plain.estimator.net[0].weight)
    frames = plain.simulate(8, 18.0)
    with torch.no_grad():
        assert (
            otfs.ber(learned.respond(frames).bits, frames.bits) < otfs.ber(plain.respond(frames).bits, frames.bits) / 5
        )


def test_the_senders_distortion_has_no_part_along_the_soft_frame():
    step, link = LearnedStep(), otfs.load_method("no_pilot", TINY)
    torch.nn.init.ones_(step.sender[-1].weight)
    sent = link.simulate(2, 10.0).sent.unsqueeze(1)
    bent = step._distortion(sent, torch.ones(2, 1, 1, 1), link.scenario.grid)
    assert (bent * sent.conj()).mean((2, 3)).abs().max() < 1e-4 * bent.abs().mean()


@pytest.mark.parametrize(
    ("hardware", "names"), [(IMPULSES, ["uncompensated", "blind", "known"]), (BURSTS, ["uncompensated"])]
)
def test_its_baselines_are_the_remedies_that_exist(hardware, names):
    assert baselines_for(otfs.load_method("no_pilot:compensate=learned", TINY | {"hardware": hardware}), True) == names


@pytest.mark.parametrize(
    ("method", "options", "complaint"),
    [("no_pilot:compensate=learned", {}, "no hardware to learn from"), ("cnn", {"loss": "samples"}, "a compensator")],
)
def test_nothing_to_learn_is_refused(method, options, complaint, workdir):
    with pytest.raises(otfs.InputError, match=complaint):
        otfs.train(method, scenario=TINY, **options)
