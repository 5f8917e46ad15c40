import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import otfs_torch as otfs
from otfs_torch.channel import fading
from tests import reference
from tests.helpers import gaussian, random_paths

SIZES = (st.integers(2, 11), st.integers(2, 7), st.booleans(), st.sampled_from([(1, 1), (3, 1), (6, 3), (140, 20)]))


@given(*SIZES)
def test_forward_and_adjoint_are_the_dense_matrix(M, N, centred, counts):
    paths = random_paths(M, N, centred, counts[0], rays=counts[1])
    sent, received, dense = gaussian(2, N, M), gaussian(2, 2, N, M), reference.channel(paths, 1)
    assert np.allclose(paths.forward(sent)[1].flatten(), dense @ sent[1].numpy().ravel())
    assert np.allclose(paths.adjoint(received)[1].flatten(), dense.conj().T @ received[1].numpy().ravel())


@given(*SIZES)
def test_nmse_is_that_of_the_dense_matrices(M, N, centred, counts):
    truth, estimate = random_paths(M, N, centred, counts[0], rays=counts[1]), random_paths(M, N, centred, seed=1)
    pairs = [(reference.channel(estimate, frame), reference.channel(truth, frame)) for frame in range(2)]
    expected = sum(np.linalg.norm(a - b) ** 2 for a, b in pairs) / sum(np.linalg.norm(b) ** 2 for _, b in pairs)
    assert otfs.nmse(estimate, truth).item() == pytest.approx(expected, 1e-6)


@pytest.mark.parametrize(("scenario", "error_db"), [("paper", -90), ("cdl_c", -45)])
def test_a_small_error_is_not_lost_in_single_precision(scenario, error_db):
    truth = otfs.load_method("no_pilot", scenario).simulate(2, 0.0).paths
    estimate = otfs.Paths(truth.grid, truth.delay, truth.doppler, truth.weights * (1 + 10 ** (error_db / 20)))
    assert 10 * otfs.nmse(estimate, truth).log10().item() == pytest.approx(error_db, abs=0.2)


def test_gradients_are_right():
    paths, truth, sent = random_paths(5, 3, frames=1), random_paths(5, 3, frames=1, seed=1), gaussian(1, 3, 5)

    def outputs(*parts):
        estimate = otfs.Paths(paths.grid, *parts)
        return estimate.forward(sent), estimate.adjoint(truth.forward(sent)), otfs.nmse(estimate, truth)

    assert torch.autograd.gradcheck(outputs, [x.requires_grad_() for x in (paths.delay, paths.doppler, paths.weights)])


def test_wrong_shapes_are_named():
    with pytest.raises(otfs.InputError, match=r"found \[2, 3\], \[2, 4\]"):
        otfs.Paths(otfs.load_scenario().grid, torch.zeros(2, 3), torch.zeros(2, 4), torch.zeros(2, 3, 8))


@given(st.integers(2, 7), st.integers(2, 5), st.booleans())
def test_the_matrix_is_the_dense_one_in_both_domains(M, N, centred):
    paths = random_paths(M, N, centred)
    dense, to_time = reference.channel(paths, frame=1).reshape(2, M * N, -1), reference.inverse_zak(M, N)
    assert np.allclose(paths.matrix("time")[1], dense)
    assert np.allclose(paths.matrix("delay_doppler")[1], to_time.conj().T @ dense @ to_time)


def test_given_paths_times_the_symbols_are_the_noiseless_samples():
    scenario = otfs.load_scenario("siso", delay_bins=15, doppler_bins=7, antennas=2)
    link = otfs.load_method("sbl", scenario, qam=16)
    paths = otfs.Paths(scenario.grid, torch.tensor([[0.3, 0.9]]), torch.tensor([[-0.6, 0.2]]), gaussian(1, 2, 2))
    frames = link.simulate(3, 200.0, paths=paths)
    for domain, view in (("time", lambda x: x), ("delay_doppler", otfs.zak)):
        received = frames.paths.matrix(domain) @ view(frames.sent).flatten(1)[:, None, :, None]
        assert torch.allclose(received.squeeze(-1), view(frames.observation.samples).flatten(2), atol=1e-4)
    with pytest.raises(otfs.InputError, match="Doppler of 3 bins lies outside the search window"):
        link.simulate(1, 0.0, paths=otfs.Paths(scenario.grid, paths.delay, paths.doppler * 5, paths.weights))


def test_a_matrix_that_would_not_fit_is_refused():
    with pytest.raises(otfs.InputError, match="free memory"):
        random_paths(4096, 1024).matrix("time")


@pytest.mark.parametrize("centred", [False, True])
def test_many_rays_give_the_same_channel_with_and_without_the_promise_of_runs(centred):
    first, second = (random_paths(17, 6, centred, count=144, rays=12, seed=seed) for seed in (0, 1))
    plain = [otfs.Paths(paths.grid, paths.delay, paths.doppler, paths.weights) for paths in (first, second)]
    sent = gaussian(2, 6, 17)
    assert torch.allclose(first(sent), plain[0](sent))
    assert torch.allclose(otfs.nmse(first, second), otfs.nmse(*plain), rtol=1e-5)
    assert torch.allclose(first.energy, plain[0].energy, rtol=1e-5)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.cfloat, 2e-6), (torch.cdouble, 1e-13)])
@pytest.mark.parametrize(("frame", "reach"), [("cp", 1), ("rcp", 1), ("cp", 3)])
def test_runs_on_a_large_array_arrive_as_their_rays_do_one_by_one(frame, reach, dtype, tolerance):
    grid, rays = otfs.load_scenario("siso", delay_bins=15, doppler_bins=7, frame=frame).grid, 32
    draw = np.random.default_rng(0)
    delay = torch.tensor(draw.uniform(0, 1, (2, 3))).repeat_interleave(rays, 1)
    doppler = torch.linspace(-1, 1, 3 * rays).double().expand(2, -1) * grid.max_doppler * reach * 0.999
    weights, sent = (
        torch.tensor(draw.normal(size=(*shape, 2)) @ [1, 1j], dtype=dtype) for shape in ((2, 3 * rays, 20), (2, 7, 15))
    )
    together, apart = (otfs.Paths(grid, delay, doppler, weights, count) for count in (rays, 1))
    assert fading.fades_slowly(grid, together.doppler, rays) == (reach == 1)
    assert (together(sent) - apart(sent)).norm() < tolerance * apart(sent).norm()
