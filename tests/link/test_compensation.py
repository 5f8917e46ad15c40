"""The hardware's step: ours and a user's, in every receiver, command and file."""

from pathlib import Path

import numpy as np
import pytest
import torch

import otfs_torch as otfs
from otfs_torch.estimators.bayesian import loop
from otfs_torch.receivers.detectors import ep_loop
from tests.helpers import received

pytestmark = pytest.mark.filterwarnings("ignore:.*(training range|untrained)")
IMPULSES = {"kind": "impulses", "probability": 0.01, "power_db": 15}
TONE = {"kind": "tone", "hz": -123e3, "power_db": -10}
MIXER = {"kind": "iq_imbalance", "gain_db": 1.5, "phase_deg": -9}


def radio(*receiver, sender=(), **changes):
    return {"base": "siso", "hardware": {"sender": list(sender), "receiver": list(receiver)}} | changes


@torch.inference_mode()
def outcome(method, scenario, qam, snr_db, frames=3):
    link = otfs.load_method(method, scenario, qam=qam)
    batch = link.simulate(frames, snr_db, seed=3)
    result = received(link, batch)
    return int((result.bits != batch.bits).sum()), result


@pytest.mark.parametrize(
    ("scenario", "qam", "snr_db", "keys"),
    [
        (radio(IMPULSES), 4, 17, {"probability": (0.01, 0.01), "power_db": (15, 3)}),
        (
            radio(TONE, MIXER),
            16,
            26,
            {"hz": (-123e3, 20), "power_db": (-10, 0.3), "gain_db": (1.5, 0.2), "phase_deg": (-9, 1)},
        ),
        (radio(sender=[{"kind": "rapp", "backoff_db": 2}]), 16, 26, {"backoff_db": (2, 1)}),
        (radio(sender=[MIXER]), 64, 33, {"gain_db": (1.5, 0.2), "phase_deg": (-9, 1)}),
        (radio({"kind": "adc", "bits": 4}), 16, 28, {"bits": (4, 0)}),
        (radio({"kind": "phase_noise", "linewidth_hz": 100}), 16, 28, {"linewidth_hz": (150, 100)}),
        (radio({"kind": "frequency_offset", "hz": -4000}), 4, 20, {"hz": (-4000, 1900)}),
    ],
    ids=["impulses", "tone and mixer", "amplifier", "sender's mixer", "converter", "phase noise", "offset"],
)
def test_known_and_blind_remove_most_errors_and_blind_finds_the_keys(scenario, qam, snr_db, keys):
    (none, _), (known, _), (blind, result) = (
        outcome(f"unfolded_ep:retries=0:compensate={how}", scenario, qam, snr_db) for how in ("none", "known", "blind")
    )
    assert none > 30 and max(known, blind) < none / 3
    found = {key.rpartition(".")[2]: float(values.mean()) for key, values in result.hardware_keys.items()}
    for key, (value, margin) in keys.items():
        assert found[key] == pytest.approx(value, abs=margin), key


@pytest.mark.parametrize(
    ("method", "changes"),
    [
        ("sbl:passes=2:compensate=known", {}),
        ("ofdm_ici:passes=4:compensate=blind", {}),
        ("ofdm:compensate=textbook", {"speed_kmh": 50}),
        ("no_pilot:frame=rcp:compensate=known", {}),
        ("unfolded_ep:retries=0:waveform=afdm:compensate=blind", {"doa": "estimated"}),
        ("unfolded_ep:retries=0:compensate=known", {"antennas": 3, "users": 2, "delay_bins": 31, "doppler_bins": 9}),
        ("unfolded_ep:retries=0:compensate=blind", {"antennas": 8}),
    ],
)
def test_every_receiver_gains(method, changes):
    scenario = radio(IMPULSES | {"power_db": 22}, **changes)
    plain = method.rpartition(":")[0]
    assert outcome(method, scenario, 4, 18, 2)[0] < outcome(plain, scenario, 4, 18, 2)[0] / 3


def test_blind_leaves_ideal_hardware_alone_even_under_a_pilot_with_peaks():
    kinds = "amplifier+impulses+phase_noise+iq_imbalance+tone+adc"
    for method in ("unfolded_ep:retries=0", "sbl:passes=2"):
        plain, blind = (outcome(method + own, "siso", 4, 10)[0] for own in ("", f":compensate=blind:assume={kinds}"))
        assert blind < 1.25 * plain


class Eraser(otfs.Compensator):
    def __init__(self, limit=1e9):
        super().__init__()
        self.limit, self.beliefs = limit, []

    def forward(self, observation, belief):
        self.beliefs.append(belief)
        return observation.samples, torch.where(
            observation.samples.abs() > self.limit, torch.inf, observation.noise_var[0]
        )


def test_the_identity_and_an_untrained_network_change_nothing(monkeypatch):
    monkeypatch.setattr(loop, "_STILL_SYMBOLS", -1.0)  # under a compensator no frame leaves early
    monkeypatch.setattr(ep_loop, "_SETTLED", -1.0)
    plain = outcome("unfolded_ep:retries=0", "siso", 16, 20)[1].symbols
    for compensator in (Eraser(), "learned"):
        found = outcome(otfs.Method("unfolded_ep:retries=0", compensate=compensator), "siso", 16, 20)[1].symbols
        assert (found - plain).abs().square().mean() < 1e-6


def test_a_users_compensator_erases_samples_and_gets_a_belief():
    eraser, scenario = Eraser(5.0), radio(IMPULSES | {"power_db": 50})
    link = otfs.load_method("unfolded_ep:retries=0", scenario, compensate=eraser)
    frames = link.simulate(2, 25.0, seed=3)
    assert torch.equal(link.receive(frames.observation).bits, frames.bits)
    first, last = eraser.beliefs[0], eraser.beliefs[-1]
    assert first is None and (last.sent - frames.sent).abs().square().mean() < 1e-3
    for predicted in (last.mean, last.paths(last.sent), eraser.beliefs[7].paths(last.sent)):
        assert (predicted - frames.paths(frames.sent)).abs().square().mean() < 5e-3


@pytest.mark.parametrize(
    ("method", "scenario", "message"),
    [
        ("ofdm:compensate=known", radio(IMPULSES), "textbook"),
        ("sbl:compensate=known:assume=adc", "siso", "blind or textbook"),
        ("sbl:compensate=known", radio({"kind": "adc"}), "needs bits"),
        ("sbl:compensate=blind", radio(otfs.Impairment), "Impairment.*assume"),
        ("sbl:compensate=blind:assume=adc+hum", "siso", "hum"),
    ],
)
def test_what_cannot_be_compensated_is_refused(method, scenario, message):
    with pytest.raises(otfs.InputError, match=message):
        otfs.load_method(method, scenario)


def test_a_sweep_over_a_stage_has_its_columns_and_figures_and_grows(workdir):
    scenario = radio({"kind": "adc", "bits": 8}, sender=[{"kind": "rapp", "backoff_db": 6}], name="radio")
    options = {"methods": "no_pilot:compensate=blind", "scenario": scenario, "snr": 20, "frames": 2, "out": "run"}
    otfs.evaluate(set="hardware.receiver.0.bits=3", **options)
    rows = otfs.evaluate(set="hardware.receiver.0.bits=3,5", **options).rows
    assert [(row["hardware.receiver.0.bits"], row["compensate"]) for row in rows] == [(3, "blind"), (5, "blind")]
    assert "receiver.adc.bits=3" in rows[0]["estimated_keys"]
    # Gaussian samples through this curve have −24.4 dB of distortion, of which two thirds lie in the band.
    assert rows[0]["evm_db"] == pytest.approx(-26.2, abs=0.7) and rows[0]["aclr_db"] == pytest.approx(32.2, abs=1)
    assert {"am_am_qam4.pdf", "am_pm_qam4.pdf", "spectrum_qam4.pdf"} <= {x.name for x in Path("run/figures").iterdir()}
    assert "rapp (backoff_db 6" in Path("run/report.html").read_text(encoding="utf-8")
    assert len(otfs.evaluate(from_runs="run").rows) == 2
    with pytest.raises(otfs.InputError, match=r"hardware.sender.0.backoff_db"):
        otfs.evaluate(
            **options
            | {"scenario": scenario | radio({"kind": "adc", "bits": 3}, sender=[{"kind": "rapp", "backoff_db": 1}])}
        )


def test_blind_needs_only_the_kinds_on_a_capture_of_any_scale(workdir):
    frames = otfs.load_method("unfolded_ep", radio(TONE, IMPULSES)).simulate(3, 22.0, seed=3)
    np.savez("capture.npz", samples=3e4 * frames.observation.samples.flatten(2).numpy(), bits=frames.bits.numpy())
    method, kinds = "unfolded_ep:retries=0:compensate=blind", "hardware.receiver=[tone,impulses]"
    results = otfs.evaluate(method, "siso", capture="capture.npz", set=kinds)
    assert results.rows[0]["ber"] < 5e-3 and not results.rows[0]["warning"]
    assert "receiver.tone.hz=-1.23e+05" in repr(results)


def test_a_capture_with_unequal_noise_is_weighed():
    link = otfs.load_method("unfolded_ep:retries=0", {"base": "siso", "antennas": 2})
    frames = link.simulate(3, 25.0, seed=3)
    samples = frames.observation.samples.clone()
    samples[:, 1] += 2 * torch.randn(
        samples[:, 1].shape, dtype=samples.dtype, generator=torch.Generator().manual_seed(0)
    )
    with pytest.warns(otfs.AssumptionWarning, match="noise differs"):
        assert otfs.ber(otfs.decode(samples, link).bits, frames.bits) < 1e-3


def test_a_compensator_trains_and_its_checkpoint_is_evaluated(workdir):
    brief = {"trainer": {"max_steps": 2}, "data": {"batch_size": 1, "validation_batches": 1, "qam": 4}}
    scenario = radio(IMPULSES, delay_bins=16, doppler_bins=8, name="radio")
    best = otfs.train(
        "no_pilot:detector.rounds=3:compensate=learned:compensate.width=4", scenario=scenario, out="model", **brief
    )
    link = otfs.load_method(None, scenario, checkpoint=best)
    assert link.compensate == "learned" and link.compensator.receiver[-1].weight.abs().sum() > 0
    assert otfs.load_method("sbl", scenario, checkpoint=best).compensate == "learned"
    row = otfs.evaluate("no_pilot", scenario, ckpt=best, snr=10, frames=1).rows[-1]
    assert (row["compensate"], row["trained"]) == ("learned", True)


def test_blind_finds_no_distortion_in_symbols_that_are_unsure():
    scenario = otfs.load_scenario("siso", hardware={"sender": [{"kind": "rapp", "backoff_db": 2}]})
    plain, blind = otfs.evaluate("unfolded_ep,unfolded_ep:compensate=blind", scenario, qam=16, snr=2.5, frames=8).rows
    assert blind["ber"] < 1.04 * plain["ber"]
    assert "not found" in blind["estimated_keys"]
