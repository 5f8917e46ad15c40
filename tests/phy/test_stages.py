"""Each stage against its formula or another library, and the chain's promises."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import signal

import otfs_torch as otfs
from otfs_torch.impairments.chain import place_at, through_stages
from otfs_torch.impairments.converter import best_step
from otfs_torch.phy.draws import Draws
from tests.helpers import gaussian

SECONDS = (np.arange(16)[:, None] * 68 + np.arange(64)) / 960e3  # of `siso`
EVERY_KIND = [
    {"kind": "rapp", "backoff_db": 6},
    {"kind": "phase_noise", "mask": [[1e3, -70], [1e5, -110]]},
    {"kind": "iq_imbalance", "gain_db": 0.3},
    {"kind": "frequency_offset", "hz": 10},
    {"kind": "tone", "hz": 0, "power_db": -30},
    {"kind": "impulses", "probability": 0.01, "power_db": -10},
    {"kind": "adc", "bits": 7},
]


class Dither(otfs.Impairment):
    def __init__(self, level=0.1):
        super().__init__()
        self.level = level

    def forward(self, samples, scenario, generator):
        return samples + self.level * torch.randn(samples.shape, dtype=samples.dtype, generator=generator)


def through(stage, samples, **changes):
    scenario = otfs.load_scenario("siso", hardware={"receiver": [stage]}, **changes)
    draws = Draws(0, len(samples), dtype=torch.float64)
    return through_stages(scenario.stages.receiver, samples, place_at("receiver", scenario, draws)).numpy()


def test_the_mixer_scales_and_turns_the_quadrature_branch():
    x = gaussian(2, 1, 16, 64)
    expected = x.real + 1j * 10 ** (1.5 / 20) * np.exp(1j * np.radians(7)) * x.imag
    assert np.allclose(through({"kind": "iq_imbalance", "gain_db": 1.5, "phase_deg": 7}, x), expected)


def test_an_offset_and_a_tone_run_on_through_the_prefixes():
    x, turn = gaussian(3, 1, 16, 64), np.exp(2j * np.pi * 12345 * SECONDS)
    assert np.allclose(through({"kind": "frequency_offset", "hz": 12345}, x), x.numpy() * turn)
    tones = through({"kind": "tone", "hz": 12345, "power_db": -20}, 0 * x) / turn
    assert np.allclose(tones, tones[..., :1, :1]) and np.allclose(abs(tones), 0.1)
    assert len(set(np.angle(tones[:, 0, 0, 0]).round(3))) == 3


def test_impulses_have_their_probability_and_power():
    hits = through({"kind": "impulses", "probability": 0.05, "power_db": 10}, 0 * gaussian(200, 1, 16, 64))
    assert (hits != 0).mean() == pytest.approx(0.05, rel=0.04)
    assert np.mean(abs(hits[hits != 0]) ** 2) == pytest.approx(10, rel=0.04)


@pytest.mark.parametrize(("bits", "step", "error"), [(1, 1.596, 0.3634), (3, 0.586, 0.03744), (5, 0.1881, 0.00349)])
def test_the_converter_meets_maxs_table(bits, step, error):
    x = 3 * gaussian(100, 1, 16, 64)
    levels = through({"kind": "adc", "bits": bits}, x)
    assert best_step(bits) == pytest.approx(step, rel=2e-3)
    assert np.mean(abs(levels - x.numpy()) ** 2) / x.abs().square().mean() == pytest.approx(error, rel=0.04)
    assert len(np.unique(levels[0].real.round(9))) <= 2**bits


def test_a_masks_spectrum_is_met_within_a_decibel():
    mask = [[3e3, -70], [3e4, -90], [3e5, -115]]
    ones = torch.ones(400, 2, 16, 64, dtype=torch.cdouble)
    turns = through({"kind": "phase_noise", "mask": mask}, ones, frame="rcp").reshape(400, 2, -1)
    assert np.array_equal(turns[:, 0], turns[:, 1])
    hz, density = signal.periodogram(np.angle(turns[:, 0]), 960e3, "hann", return_onesided=False)
    shown = (hz > 5e3) & (hz < 4.5e5)
    expected = np.interp(np.log(hz[shown]), *np.array([[math.log(f), db] for f, db in mask]).T)
    assert abs(10 * np.log10(density.mean(0)[shown]) - expected).max() < 1


@pytest.mark.parametrize("scenario", ["siso", "paper", "mimo"])
def test_a_stage_changes_no_bit_channel_or_noise(scenario):
    offset = {
        "receiver": [{"kind": "frequency_offset", "hz": 0}],
        "sender": [{"kind": "tone", "hz": 0, "power_db": -200}],
    }
    plain, staged = (
        otfs.load_method("no_pilot", {"base": scenario, "hardware": own}).simulate(2, 5.0) for own in (None, offset)
    )
    assert torch.equal(plain.bits, staged.bits) and torch.equal(plain.paths.weights, staged.paths.weights)
    torch.testing.assert_close(plain.observation.samples, staged.observation.samples)


def test_the_released_amplifier_is_the_stage_rapp():
    old, new = (
        otfs.load_method("no_pilot", {"base": "siso"} | keys).simulate(2, 20.0).observation.samples
        for keys in ({"amplifier_backoff_db": 3}, {"hardware": {"sender": {"kind": "rapp", "backoff_db": 3}}})
    )
    assert torch.equal(old, new)


@pytest.mark.parametrize(
    "changes", [{}, {"frame": "rcp", "antennas": 2, "users": 2}, {"frame": "zp", "delay_bins": 15}]
)
def test_a_frame_is_the_same_in_any_batch_and_gradients_pass(changes):
    stages = [*EVERY_KIND[:-1], Dither]
    link = otfs.load_method("no_pilot", {"base": "siso", "hardware": {"sender": stages, "receiver": stages}} | changes)
    whole, part = link.simulate(3, 20.0), link.simulate(1, 20.0, start=2)
    torch.testing.assert_close(whole.observation.samples[2:], part.observation.samples)
    pilot = torch.nn.Parameter(gaussian(*link.scenario.grid.shape).cfloat())
    hardware = {"sender": EVERY_KIND, "receiver": EVERY_KIND}
    link = otfs.load_method("perfect_csi", {"base": "siso", "hardware": hardware} | changes, pilot=pilot)
    link.simulate(1, 20.0).observation.samples.real.sum().backward()
    assert pilot.grad.isfinite().all() and pilot.grad.abs().mean() > 1e-3


@pytest.mark.parametrize(
    ("stage", "message"),
    [
        ({"kind": "acd"}, "adc"),
        ({"bits": 4}, "needs its kind"),
        ({"kind": "adc"}, "adc needs bits"),
        ({"kind": "adc", "bit": 4}, "bits"),
        ({"kind": "phase_noise", "mask": [1e3, -80]}, "pairs"),
        ({"kind": "phase_noise", "mask": [[1e3, -80]], "linewidth_hz": 1}, "keep one"),
        (type("Cut", (otfs.Impairment,), {"forward": lambda self, x, *_: x[..., 1:]}), "Cut.*shape"),
    ],
)
def test_a_bad_stage_is_refused_by_name(stage, message):
    with pytest.raises(otfs.InputError, match=message):
        otfs.load_method("no_pilot", {"base": "siso", "hardware": {"receiver": [stage]}}).simulate(1, 10.0)


def measurement(count=6000, seed=0):
    """A Saleh curve between two filters, on noise that fills a fifth of the band."""
    noise = np.random.default_rng(seed).standard_normal((count, 2)) @ [1, 1j]
    sent = np.fft.ifft(np.fft.fft(noise) * (abs(np.fft.fftfreq(count)) < 0.1)) * 0.4
    early = signal.lfilter([0.9, 0.1j], 1, sent)
    bent = early / (1 + 0.6 * abs(early) ** 2) * np.exp(0.5j * abs(early) ** 2)
    return sent, 7j * signal.lfilter([1, 0.1, -0.05], 1, bent)


def test_the_fit_aligns_the_runs_and_holds_on_other_samples():
    (sent, heard), (other, expected) = measurement(), measurement(seed=1)
    model = otfs.fit_amplifier(sent, np.concatenate([np.zeros(37), heard[:-300]]))
    made = model(torch.from_numpy(other)).numpy()
    assert model.delay == 37 and model.nmse_db < -45 < -25 < model.gain_nmse_db
    assert np.mean(abs(made - expected) ** 2) < 1e-4 * np.mean(abs(expected) ** 2)
    with pytest.warns(UserWarning, match="past the largest input"):
        assert model(10 * torch.from_numpy(other)).abs().max() < 3 * abs(heard).max()


def test_runs_that_do_not_belong_together_are_refused():
    with pytest.raises(otfs.InputError, match=r"do not belong together.*sample rates"):
        otfs.fit_amplifier(measurement()[0], measurement(seed=1)[1])
    with pytest.raises(otfs.InputError, match="I and Q swapped"):
        otfs.fit_amplifier(measurement()[0], measurement()[1].conj())


def _table(header, row):
    return lambda name, x: Path(name).write_text(header + "".join(row(n, v) + "\n" for n, v in enumerate(x)))


WRITERS = {
    "opendpd.csv": _table("I,Q\n", lambda n, v: f"{v.real:.8f},{v.imag:.8f}"),
    "bare.txt": _table("", lambda n, v: f"{v.real:.8e}  {v.imag:.8e}"),
    "analyser.csv": _table("InputZoom,TRUE\nXDelta,1e-9\nY\n", lambda n, v: f"{v.real:.8f},{v.imag:.8f}"),
    "german.csv": _table("Time;Q (V);I (V)\n", lambda n, v: f"{n};{v.imag:.8f};{v.real:.8f}".replace(".", ",")),
    "labelled.csv": _table("I,Q,note\n", lambda n, v: f"{v.real:.8f},{v.imag:.8f},ok"),
    "array.npy": np.save,
    "pairs.npz": lambda name, x: np.savez(name, Y=np.stack([x.real, x.imag]), XDelta=1e-9),
    "bare.cf32": lambda name, x: x.astype(np.complex64).tofile(name),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_measurement_is_read_as_tools_save_it(name, workdir):
    sent, heard = measurement(1500)
    WRITERS[name](name, heard)
    drive = torch.from_numpy(sent)
    torch.testing.assert_close(
        otfs.fit_amplifier(sent, name)(drive), otfs.fit_amplifier(sent, heard)(drive), atol=1e-4, rtol=0
    )


@pytest.mark.parametrize("cell", ["NaN", "n/a", "#DIV/0!", "about 1"])
def test_a_bad_first_sample_is_not_taken_for_a_setting(cell, workdir):
    Path("out.csv").write_text(f"I,Q\n{cell},0.5\n0.1,0.2\n")
    with pytest.raises(otfs.InputError, match="line 2, column i"):
        otfs.fit_amplifier(measurement(1500)[0], "out.csv")


def test_a_measured_amplifier_is_found_beside_its_scenario_and_acts_as_its_formula(workdir):
    Path("lab").mkdir()
    sent = measurement(20_000)[0]
    np.savez(
        "lab/run.npz", input=sent, output=2j * sent / (1 + (abs(sent) ** 2 / np.mean(abs(sent) ** 2) / 4) ** 2) ** 0.25
    )
    Path("lab/s.yaml").write_text(
        "base: siso\nhardware: {sender: [{kind: measured_amplifier, input: run.npz, output: run.npz}]}"
    )
    measured, formula = (
        otfs.load_method("no_pilot", own).simulate(4, 100.0).observation.samples
        for own in ("lab/s.yaml", {"base": "siso", "amplifier_backoff_db": 10 * math.log10(4)})
    )
    assert (measured - formula).abs().square().mean() < 1e-4
    with pytest.warns(UserWarning, match="3 dB past what was measured"):
        otfs.evaluate("no_pilot", "lab/s.yaml", set="hardware.sender.0.backoff_db=-3", snr=5, frames=1)
