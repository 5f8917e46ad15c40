"""The fit that `unfolded_ep` and `ofdm_ici` share, its restarts, and the detector that goes on from it."""

import pytest
import torch

import otfs_torch as otfs
from benchmarks.calls import one_round
from otfs_torch.estimators.bayesian import loop
from otfs_torch.estimators.bayesian.channel_update import from_pilot, likelihood
from otfs_torch.estimators.bayesian.constants import plain_constants
from otfs_torch.estimators.bayesian.fisher import Information, StreamInformation
from otfs_torch.estimators.bayesian.loop import layer
from otfs_torch.estimators.bayesian.state import Problem
from otfs_torch.estimators.unfolded_ep import UnfoldedEp
from otfs_torch.receivers.beams import form_beams
from otfs_torch.receivers.detectors import ep_loop
from otfs_torch.receivers.detectors.core.brief_equaliser import BriefEqualiser
from otfs_torch.receivers.detectors.core.equaliser import Equaliser
from otfs_torch.receivers.detectors.core.system import LinearSystem
from otfs_torch.receivers.messages import Message

pytestmark = pytest.mark.filterwarnings("ignore:.*training range")


@torch.no_grad()
def nmse_db(method, scenario, qam, snr_db, frames, **where):
    link = otfs.load_method(method, scenario, qam=qam)
    batch = link.simulate(frames, snr_db, **where)
    return float(10 * otfs.nmse(link.estimate(batch.observation), batch.paths).log10())


@pytest.mark.parametrize("method", ["unfolded_ep:retries=0", "ofdm_ici"])
def test_the_steps_do_not_overshoot_when_the_channel_changes_within_a_slot(method):
    assert nmse_db(method, {"base": "siso", "speed_kmh": 1500}, 4, 20, 12, seed=5) < -20


def test_16_qam_converges_on_coupled_slots():
    assert nmse_db("unfolded_ep:frame=rcp", "tdl_c", 16, 19, 1, seed=5, start=103) < -25


def test_a_frame_whose_first_tries_are_stuck_alike_is_rescued():
    assert nmse_db("unfolded_ep", "siso", 16, 40, 1, start=1471) < -40


@torch.no_grad()
def test_paths_that_were_changed_are_detected_afresh():
    class Halved(UnfoldedEp):
        def forward(self, observation):
            paths = super().forward(observation)
            paths.weights.mul_(0.5)
            return paths

    link = otfs.load_method(Halved(layers=2, retries=0), "siso", qam=16)
    seen = link.simulate(2, 25.0).observation
    result = link.receive(seen)
    assert torch.equal(result.symbols, link.detection(seen, result.paths.of(slice(None))).symbols)
    paths = UnfoldedEp(layers=2, retries=0)(seen)
    assert not torch.equal(link.detection(seen, paths).symbols, link.detection(seen, paths.of(slice(None))).symbols)


@pytest.mark.parametrize(("scenario", "snr_db"), [("siso", 13.0), ({"base": "cdl_c", "antennas": 16}, -2.0)])
@torch.no_grad()
def test_frames_that_settle_early_lose_nothing_and_do_not_depend_on_their_batch(scenario, snr_db, monkeypatch):
    link, worked = otfs.load_method("unfolded_ep:retries=0", scenario), []
    frames = link.simulate(6, snr_db, seed=3)
    monkeypatch.setattr(loop, "layer", lambda *given: worked.append(len(given[1].noise)) or layer(*given))
    early = link.respond(frames)
    assert sum(worked) < 6 * 8
    alone = link.receive(frames.observation.of(torch.tensor([4])))
    torch.testing.assert_close(alone.symbols, early.symbols[4:5], atol=5e-3, rtol=0)

    monkeypatch.setattr(loop, "_unsettled", lambda *_: None)
    monkeypatch.setattr(ep_loop, "_SETTLED", -1.0)
    full = link.respond(frames)
    assert otfs.nmse(early.paths, frames.paths) < 1.03 * otfs.nmse(full.paths, frames.paths)
    assert (early.bits != full.bits).sum() <= 4


@pytest.mark.parametrize(
    ("scenario", "qam", "snr_db"),
    [
        ({"base": "tdl_c", "antennas": 16, "channel": {"correlation": "high"}}, 4, -1.0),
        ({"base": "mimo", "antennas": 32, "delay_bins": 32, "doppler_bins": 8}, 16, 5.0),
        ("cdl_c", 64, 8.0),
    ],
    ids=["correlated antennas", "two streams", "64-QAM"],
)
@torch.no_grad()
def test_on_a_large_array_going_on_from_the_loop_is_as_good_as_detecting_afresh(scenario, qam, snr_db):
    link = otfs.load_method("unfolded_ep", scenario, qam=qam)
    frames = link.simulate(4, snr_db, seed=5)
    paths = link.estimate(frames.observation)
    warm, fresh = (link.detection(frames.observation, x) for x in (paths, paths.of(slice(None))))
    errors = [int(((link.transmitter.qam.llr(*x) > 0) != frames.bits).sum()) for x in (warm, fresh)]
    assert 0 < errors[0] <= 1.05 * errors[1] + 2
    assert 0.8 < warm.variance.mean() / fresh.variance.mean() < 1.25


def test_the_fit_on_all_beams_keeps_gaining_at_a_high_snr():
    assert nmse_db("unfolded_ep", "cdl_c", 4, 25, 6, seed=5) < -26.5


@torch.no_grad()
def test_one_round_compiles_as_one_graph_and_decides_alike():
    link = otfs.load_method("unfolded_ep", "siso")
    step, state = one_round(link, 2, 12.0)
    eager, compiled = step(state), torch.compile(step, fullgraph=True, backend="eager")(state)
    assert torch.equal(*(link.transmitter.qam.nearest(own.soft.mean) for own in (eager, compiled)))
    torch.testing.assert_close(compiled.coefficients, eager.coefficients)


def log_likelihood(samples, channel, mean, variance, noise):
    """Of CN(H·m, H·V·Hᴴ + σ²·I), with dense matrices."""
    covariance = (channel * variance) @ channel.mH + noise * torch.eye(len(channel))
    left = samples - channel @ mean
    return -(left.conj() @ torch.linalg.solve(covariance, left)).real - torch.logdet(covariance).real


def test_the_score_is_the_gradient_of_the_dense_likelihood():
    """Without delay spread or Doppler, the one-tap response gives the posterior's covariance exactly."""
    still = {"kind": "taps", "delays": [0], "dopplers": [0]}
    scenario = otfs.load_scenario("taps", delay_bins=4, doppler_bins=4, antennas=2, channel=still)
    link = otfs.load_method("unfolded_ep", scenario).double()
    seen = link.simulate(1, 10.0).observation
    problem = Problem(link.transmitter, form_beams(seen)[0], 1, 0, steps=30, quick=True)
    state, window = from_pilot(problem), problem.window
    learned = plain_constants(state.noise, {"fit_inflation": 0, "variance_inflation": 0})
    equaliser = BriefEqualiser(window.channel(state.coefficients), state.samples, 30, probed=False)
    score, _ = likelihood(problem, state, equaliser, learned)

    coefficients = state.coefficients.detach().requires_grad_()
    dense = window.channel(coefficients)(torch.eye(16, dtype=torch.cdouble).view(16, 1, 1, 4, 4)).flatten(1).T
    samples, pilot = state.samples.flatten(), problem.pilot.flatten()
    log_likelihood(samples, dense, pilot, state.data.variance.item(), state.noise.item()).backward()
    torch.testing.assert_close(score, coefficients.grad / 2, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(("beams", "streams"), [(1, 1), (3, 1), (3, 2)])
def test_the_information_is_the_curvature_of_the_expected_likelihood(beams, streams):
    generator, noise = torch.Generator().manual_seed(0), 0.3
    channel, change = torch.randn(2, beams, streams, dtype=torch.cdouble, generator=generator)
    mean = torch.randn(streams, dtype=torch.cdouble, generator=generator)
    variance = torch.rand(streams, dtype=torch.double, generator=generator) + 0.2

    def covariance(h):
        return (h * variance) @ h.mH + noise * torch.eye(beams)

    def divergence(pairs):
        other = torch.view_as_complex(pairs)
        moved, inverse = (other - channel) @ mean, torch.linalg.inv(covariance(other))
        spread = (inverse @ covariance(channel)).trace() + moved.conj() @ inverse @ moved
        return spread.real + torch.logdet(covariance(other)).real

    curved = torch.autograd.functional.hvp(divergence, *map(torch.view_as_real, (channel, change)))[1]
    response, ones = channel.view(1, -1, 1, 1), (torch.ones(1, 1, 1, 1),) * 2
    frame, level = Message(mean.view(1, -1, 1, 1), variance.view(1, -1, 1, 1)), torch.full([1] * 4, noise).double()
    if streams > 1:
        information = StreamInformation(response, frame, level, ones)
    else:
        information = Information(response, response.abs().square().sum(1, keepdim=True), frame, level, ones)
    found = information(change.view(1, -1, 1, 1)).view_as(change)
    torch.testing.assert_close(found, torch.view_as_complex(curved.contiguous()) / 2, rtol=1e-5, atol=1e-6)


def test_subcarriers_with_one_response_may_share_their_information():
    def normal(*shape):
        return torch.randn(*shape, dtype=torch.cdouble, generator=generator)

    generator, ones = torch.Generator().manual_seed(0), (torch.ones(1, 1, 1, 1),) * 2
    response, change = normal(2, 1, 6, 3, 2).unbind()
    frame, noise = Message(normal(1, 2, 3, 8), normal(1, 2, 1, 1).abs()), normal(1, 1, 1, 1).abs()
    each, shared = (StreamInformation(response.repeat_interleave(4, -1), frame, noise, ones, x) for x in (1, 4))
    torch.testing.assert_close(shared(change), each(change.repeat_interleave(4, -1)).unflatten(-1, (2, 4)).mean(-1))
    torch.testing.assert_close((shared.noise(), shared.wiener), (each.noise(), each.wiener))


@pytest.mark.parametrize("keys", [{}, {"frame": "rcp"}, {"tx_antennas": 2, "antennas": 3}], ids=str)
def test_both_equalisers_take_the_same_steps(keys):
    link = otfs.load_method("no_pilot", otfs.load_scenario("siso", delay_bins=15, doppler_bins=7, **keys)).double()
    frames, found = link.simulate(2, 10.0), []
    system = LinearSystem(frames.observation, frames.paths)
    for kind in (Equaliser, BriefEqualiser):
        equaliser = kind(system.channel, system.received, 2)
        first = equaliser(Message(equaliser.solution[0], system.noise.new_ones(1, 1, 1, 1)), system.disturbance)
        equaliser.go_on_from(equaliser.solution / 2)
        found.append((*first, *equaliser(first, system.disturbance), equaliser.misfit()))
    torch.testing.assert_close(*found)


@pytest.mark.parametrize(("method", "gain_db"), [("cnn", 6), ("denoiser", 2)])
def test_the_networks_gain_from_cancelling_the_data(method, gain_db):
    one, three = (nmse_db(f"{method}:passes={passes}", "siso", 4, 25, 4, seed=8) for passes in (1, 3))
    assert three < one - gain_db
