"""Samples that do not fit their settings are decoded well, or warned about."""

import warnings

import numpy as np
import pytest
import torch

import otfs_torch as otfs

SETTINGS = {"unfolded": ("paper", 16, 5.0), "sbl": ("siso", 4, 20.0), "unfolded_ep": ("siso", 16, 25.0)}


def capture(method, **changes):
    name, qam, snr_db = SETTINGS[method]
    link = otfs.load_method(method, name, qam=qam)
    frames = otfs.load_method(method, otfs.load_scenario(name, **changes), qam=qam).simulate(3, snr_db, seed=4)
    return link, frames.observation.samples, frames


def spoilt(method, misfit):
    other = {"subcarriers": "centred" if method == "unfolded" else "one_sided"}
    link, samples, frames = capture(method, **other if misfit == "subcarrier convention" else {})
    phases = torch.randn(samples.shape[1], 1, 1, generator=torch.Generator().manual_seed(0))
    samples = {
        "DC offset": samples + 0.7 * torch.exp(3j * phases),
        "frequency offset": link.scenario.grid.turn(samples, torch.tensor(4.3)),
        "antenna phases": samples * torch.exp(0.6j * phases),
    }.get(misfit, samples)
    return link, samples * 1e-3, frames


@pytest.mark.parametrize(
    ("method", "misfit"),
    [
        (method, misfit)
        for method in ("unfolded", "sbl")
        for misfit in ("DC offset", "frequency offset", "subcarrier convention")
    ]
    + [("unfolded", "antenna phases"), ("unfolded_ep", "frequency offset")],
)
def test_a_misfit_is_named_and_undone(method, misfit):
    link, samples, frames = spoilt(method, misfit)
    with pytest.warns(otfs.AssumptionWarning, match=misfit):
        decoded = otfs.decode(samples, link)
    assert misfit in decoded.warning and "Also" not in decoded.warning
    assert otfs.ber(decoded.bits, frames.bits) < 5e-3


@pytest.mark.parametrize("method", SETTINGS)
def test_a_good_capture_needs_no_angles_no_noise_level_and_no_warning(method):
    link, samples, frames = capture(method)
    with warnings.catch_warnings(action="error", category=otfs.AssumptionWarning):
        decoded = otfs.decode(samples.flatten(2).squeeze(1).numpy(), link)
    assert not decoded.warning and otfs.ber(decoded.bits, frames.bits) < 1e-3


def test_samples_of_another_transmitter_get_a_warning_in_their_row(evaluate, capsys):
    np.savez("a.npz", samples=capture("unfolded")[1].roll(1, 2).flatten(2).numpy())
    (row,) = evaluate("--capture a.npz --qam 16")
    assert "do not fit the settings" in row["warning"] and row["warning"] in capsys.readouterr().err
