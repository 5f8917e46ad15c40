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


def test_feedback_aids_the_estimate_of_ofdm():
    errors = []
    for rounds in (0, 3):
        link = otfs.load_method("ofdm_ici", SMALL, qam=64, code_rate=0.6, turbo=rounds)
        frames = link.simulate(6, 18.0)
        with torch.no_grad():
            errors.append(otfs.nmse(received(link, frames).paths, frames.paths))
    assert errors[1] < 0.8 * errors[0]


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


@pytest.mark.parametrize(
    "changes", [{}, {"tx_antennas": 2, "antennas": 2}, {"frame": "rcp", "delay_bins": 33, "doppler_bins": 9}]
)
@pytest.mark.parametrize("waveform", ["otfs", "ofdm"])
def test_the_scattered_pilots_cells_hold_no_data_and_the_rest_is_unitary(changes, waveform):
    sender = (
        otfs.load_method("perfect_csi:pilot=scattered", {"base": "siso"} | changes, waveform=waveform)
        .double()
        .transmitter
    )
    symbols = gaussian(3, sender.data_bins)
    data, own = sender.spectrum(symbols) - sender.pilot_spectrum, sender.pilot_spectrum.abs() > 1e-4
    pilot_cells = own.view(-1, *sender.grid.shape).sum(0)
    assert pilot_cells.max() == 1 and sender.data_bins == sender.grid.streams * int((pilot_cells == 0).sum())
    assert data[..., pilot_cells > 0].abs().max() < 1e-9
    torch.testing.assert_close(data.flatten(1) @ data.flatten(1).mH, sender.symbol_energy * symbols @ symbols.mH)
    torch.testing.assert_close(sender.symbols(data + sender.pilot_spectrum), symbols)


@pytest.mark.parametrize(
    ("changes", "qam", "rate", "snr_db", "pilot"),
    [
        ({}, 4, 0.12, 2, "spread"),
        ({}, 256, 0.75, 34, "scattered"),
        ({"tx_antennas": 4, "antennas": 4}, 16, 0.6, 21, "scattered"),
        ({"users": 2, "antennas": 8, "frame": "rcp"}, 16, 0.5, 12, "scattered"),
        ({"frame": "zp"}, 16, 0.5, 20, "spread"),
        ({"delay_bins": 15, "doppler_bins": 9, "doa": "estimated"}, 16, 0.5, 40, "scattered"),
    ],
)
@torch.inference_mode()
def test_turbo_ep_chooses_its_pilot_and_decodes(changes, qam, rate, snr_db, pilot):
    link = otfs.load_method("turbo_ep", {"base": "siso"} | changes, qam=qam, code_rate=rate)
    frames = link.simulate(2, float(snr_db), seed=2)
    assert link.transmitter.pilot_name == pilot and torch.equal(
        link.receive(frames.observation).payload, frames.payload
    )


@pytest.mark.parametrize(
    "method", ["turbo_ep", "no_pilot:turbo=2", "ofdm_ici:turbo=2:passes=4", "turbo_ep:compensate=known"]
)
@torch.inference_mode()
def test_frames_leave_the_loop_without_changing_the_others(method):
    tone = {"receiver": [{"kind": "tone", "hz": 0, "power_db": -30}]}
    link = otfs.load_method(method, otfs.load_scenario(SMALL, hardware=tone), qam=16, code_rate=0.6).double()
    frames = link.simulate(4, torch.tensor([30.0, 2, 13, 14]))
    together = received(link, frames)
    assert (together.payload == frames.payload).all(1)[:2].tolist() == [True, False]
    for index in (1, 2):
        torch.testing.assert_close(received(link, frames[index]).symbols[0], together.symbols[index], atol=1e-3, rtol=0)


def test_turbo_ep_needs_a_code_and_takes_a_users_pilot():
    with pytest.raises(otfs.InputError, match="needs a code"):
        otfs.load_method("turbo_ep")
    sender = otfs.load_method("turbo_ep:pilot=spread:pdr_db=-3", "siso", qam=64, code_rate=0.5).transmitter
    assert (sender.pilot_name, sender.pdr_db) == ("spread", -3)
