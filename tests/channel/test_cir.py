import numpy as np
import pytest
import torch
from scipy.io import savemat

import otfs_torch as otfs
from otfs_torch.channel.models import cir_file

RATE = 1 / (1 / 30e3 + 5e-6)  # a step a slot
DELAYS, DOPPLERS = np.array([3e-6, 3.4e-6, 4.9e-6, -1]), np.array([2100.0, -900, 350, 0])


def traced(receivers=1, transmitters=1, steps=16):
    """As Sionna RT returns it: path losses, delays that are not normalised, and an absent path."""
    rng = np.random.default_rng(0)
    gains = rng.standard_normal((receivers, 3, transmitters, 1, 4, 2)).view(complex) * (DELAYS >= 0)[:, None] * 1e-6
    a = gains * np.exp(2j * np.pi * DOPPLERS[:, None] * np.arange(steps) / RATE)
    tau = np.broadcast_to(DELAYS, (receivers, transmitters, 4)).astype(np.float32)
    return {"a": a.astype(np.complex64), "tau": tau, "sampling_frequency": RATE}


@pytest.fixture
def paths_of(workdir):
    def load(arrays, name="cir.npz", frames=4, **changes):
        savemat(name, arrays) if name.endswith(".mat") else np.savez(name, **arrays)
        scenario = otfs.load_scenario(channel={"kind": "cir", "path": name}, **changes)
        return otfs.load_method("no_pilot", scenario).simulate(frames, 0.0).paths

    return load


def response(paths):
    """`[antennas, slots, subcarriers]` at each slot's start."""
    grid = paths.grid
    return torch.einsum(
        "pa,pn,pf->anf", paths.weights[0], grid.slot_ramp(paths.doppler[0]), grid.delay_ramp(paths.delay[0])
    )


def files_response(a, tau):
    delays = np.broadcast_to(tau - tau[tau >= 0].min(), a.shape[:2])
    own = np.einsum("apn,apf->anf", a, np.exp(-2j * np.pi * delays[..., None] * 30e3 * np.arange(64)))
    return own / np.sqrt(np.mean(np.sum(np.abs(a) ** 2, 1)))


@pytest.mark.parametrize("name", ["cir.npz", "cir.mat"])
def test_the_response_is_that_of_the_files_own_time_steps(paths_of, name):
    arrays = traced()
    paths = paths_of(arrays, name)
    assert paths.weights.shape == (4, 3, 3)
    assert np.allclose(response(paths), files_response(arrays["a"][0, :, 0, 0], DELAYS), atol=1e-3)


def test_paths_that_fade_follow_their_time_steps_too(paths_of):
    arrays = traced()
    arrays["a"] = arrays["a"] + 0.5j * arrays["a"].conj()
    assert np.allclose(response(paths_of(arrays)), files_response(arrays["a"][0, :, 0, 0], DELAYS), atol=1e-2)
    with pytest.raises(otfs.InputError, match="fade faster than speed_kmh"):
        paths_of(arrays, speed_kmh=30)


def test_antennas_that_were_traced_apart_may_order_their_paths_differently(paths_of):
    arrays = traced()
    a, tau = arrays["a"].copy(), np.tile(DELAYS, (1, 3, 1, 1, 1))
    a[0, 1], tau[0, 1] = a[0, 1, :, :, ::-1].copy(), DELAYS[::-1]
    assert np.allclose(response(paths_of(arrays | {"a": a, "tau": tau})), response(paths_of(arrays)), atol=1e-3)


def test_each_pair_is_a_channel_and_one_without_paths_is_left_out(paths_of):
    arrays = traced(2, 3)
    arrays["tau"] = arrays["tau"].copy()
    arrays["tau"][1, 2] = -1
    with pytest.warns(UserWarning, match="left out 1 of 6 channel"):
        paths = paths_of(arrays, frames=60)
    assert len(paths.weights[:, 0, 0].real.unique()) == 5
    assert torch.allclose(paths.power.sum(1), torch.ones(60))


def test_one_time_step_cannot_show_a_doppler(paths_of):
    with pytest.warns(UserWarning, match="cannot show a Doppler"):
        paths = paths_of(traced(steps=1), "cir.mat")
    assert len(paths.doppler.unique()) == 12


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sampling_frequency": 1.0}, "cannot show a Doppler beyond ±0.5 Hz"),
        ({"sampling_frequency": np.zeros(0)}, "save sampling_frequency"),
        ({"tau": np.zeros(7)}, "does not fit tau"),
        ({"tau": np.array([0, 1e-6, 9e-6, -1])}, "set cp_us to 9 or more"),
        ({"tau": -np.ones(4)}, "holds no paths"),
        ({"a": np.array([object()])}, "found objects"),
    ],
)
def test_bad_files_are_refused(paths_of, change, message):
    with pytest.raises(otfs.InputError, match=message):
        paths_of(traced() | change)


def test_a_file_past_the_limit_is_refused_before_it_is_read(paths_of, monkeypatch):
    monkeypatch.setattr(cir_file, "MAX_GB", 1e-7)
    monkeypatch.setattr(np.lib.format, "read_array", None)
    with pytest.raises(otfs.InputError, match="passes the limit"):
        paths_of(traced())


def fading(rate, seconds, users=24):
    """Jakes fading at 1,850 Hz on two paths, `[users, 1, 1, 1, paths, steps]`: the same at any rate."""
    rng = np.random.default_rng(1)
    tones, phases = 1850 * np.cos(rng.uniform(0, 2 * np.pi, (users, 2, 12, 1))), rng.uniform(0, 1, (users, 2, 12, 1))
    a = np.exp(2j * np.pi * (phases + tones * np.arange(int(rate * seconds)) / rate)).sum(2)
    return {"a": a[:, None, None, None], "tau": np.tile([0, 1e-6], (users, 1, 1)), "sampling_frequency": rate}


def test_a_fading_channel_is_the_same_at_any_sampling_frequency(paths_of):
    slow, fast = (response(paths_of(fading(rate, 1e-3, 1), f"{rate:.0f}.npz")) for rate in (3e4, 2e6))
    assert (slow / slow.norm() - fast / fast.norm()).norm() < 0.01


def test_a_short_file_is_continued_at_a_steady_power(paths_of):
    with pytest.warns(UserWarning, match="continued at random"):
        paths = paths_of(fading(1e6, 1e-4, 200), frames=400)
    slots = paths.grid.slot_ramp(paths.doppler)
    cells = torch.einsum("bp,bpn,bpf->bnf", paths.weights[..., 0], slots, paths.grid.delay_ramp(paths.delay))
    by_slot = cells.abs().square().mean((0, 2))
    assert by_slot.min() > 0.7 * by_slot.max()


def test_squeezed_axes_are_refused_by_name(paths_of):
    arrays = fading(3e4, 1e-3)
    with pytest.raises(otfs.InputError, match="which axis is which"):
        paths_of(arrays | {"a": arrays["a"].squeeze(), "tau": arrays["tau"].squeeze()})
