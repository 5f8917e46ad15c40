"""What must hold for all methods alike."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import otfs_torch as otfs
from tests.helpers import SMALL, UNCODED_ESTIMATORS, UNCODED_METHODS, received
from tests.reference import EXAMPLE

LEARNED = ["profile_net", "unfolded", "unfolded_chirp", "joint", "cnn", "unfolded_ep", "denoiser"]
pytestmark = pytest.mark.filterwarnings("ignore:.*far outside its training range")


def finite(*tensors):
    return all(tensor.isfinite().all() for tensor in tensors)


def test_all_methods_see_the_same_bits_channels_and_noise():
    batches = [otfs.load_method(method).simulate(2, 0.0, seed=4) for method in UNCODED_METHODS]
    first = batches[0]
    for frames in batches:
        assert torch.equal(frames.bits, first.bits[:, : frames.bits.shape[1]])
        assert torch.equal(frames.paths.weights, first.paths.weights)
        noise, first_noise = (f.observation.samples - f.paths.forward(f.sent) for f in (frames, first))
        assert torch.allclose(noise, first_noise, atol=1e-4)


@pytest.mark.parametrize("method", UNCODED_METHODS)
@settings(max_examples=3)
@given(st.integers(12, 33), st.integers(7, 12), st.integers(1, 9), st.integers(1, 5), st.booleans(), st.booleans())
def test_any_size_runs_and_a_frame_does_not_depend_on_its_batch(method, M, N, antennas, paths, centred, estimated):
    scenario = otfs.load_scenario(
        delay_bins=M,
        doppler_bins=N,
        antennas=antennas,
        subcarriers="centred" if centred else "one_sided",
        doa="estimated" if estimated and antennas > 1 else "known",
        channel={"kind": "random", "paths": [1, paths], "separation_beams": 0.1},
    )
    link = otfs.load_method(method, scenario).double()
    together, alone = received(link, link.simulate(3, 5.0)), received(link, link.simulate(1, 5.0, start=2))
    assert together.llr.dtype == torch.float64 and finite(together.llr)
    assert torch.allclose(together.symbols[2:], alone.symbols, atol=1e-5)


@pytest.mark.parametrize("method", UNCODED_ESTIMATORS)
@pytest.mark.parametrize("case", ["silent", "silent, nothing known", "no power", "equal angles", -60.0, 60.0])
def test_hard_cases_give_finite_outputs_and_gradients(method, case):
    channel = {"no power": {"powers_db": [0, -1000, -5, -7]}, "equal angles": {"angles_deg": [10, 10, 10, 24]}}
    link = otfs.load_method(method, otfs.load_scenario(**SMALL, channel=channel.get(case, {})), qam=16)
    frames = link.simulate(2, case if isinstance(case, float) else 60.0)
    seen, audible = frames.observation, "silent" not in str(case)
    samples = (seen.samples * audible).requires_grad_()
    known = () if case == "silent, nothing known" else (seen.noise_var * audible, seen.angles_deg)
    result = link.receive(link.observe(samples, *known))
    (otfs.nmse(result.paths, frames.paths) + result.llr.tanh().mean()).backward()
    assert finite(result.llr, result.symbols, result.paths.weights, result.paths.delay, samples.grad)
    assert finite(*(parameter.grad for parameter in link.parameters() if parameter.grad is not None))


class AsStrictAsCuda(TorchDispatchMode):
    """Reading a value fails on the meta device, but some of its operations forgive a CPU tensor."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        devices = {x.device.type for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor) and x.ndim}
        assert len(devices) < 2, f"{func} mixes meta and CPU tensors"
        assert "check_errors" not in str(func), f"{func} waits for the device"
        return func(*args, **(kwargs or {}))


SCENARIOS = {
    "known": {},
    "estimated": {"doa": "estimated", "max_beams": 2},
    "cdl": {"channel": {"kind": "cdl"}, "max_beams": 2},
}


@pytest.mark.parametrize(
    ("method", "scenario"),
    [(method, "known") for method in (*UNCODED_METHODS, EXAMPLE)] + [("unfolded", "estimated"), ("perfect_csi", "cdl")],
)
def test_it_runs_on_a_device_without_values(method, scenario):
    # Meta tensors are slow, and a second round or a weak pilot's safe start would only repeat the same code.
    options = {"detector.rounds": 2} if otfs.load_method(method, SMALL).detector == "ep" else {}
    options |= {"passes": 2, "pdr_db": 0} if method in ("omp", "sbl", "lmmse_ce", "oracle") else {}
    options |= {"layers": 2} if method == "unfolded_ep" else {}
    link = otfs.load_method(method, otfs.load_scenario(SMALL | SCENARIOS[scenario]), qam=16, **options).to("meta")
    with AsStrictAsCuda():
        frames = link.simulate(2, 0.0)
        result = received(link, frames)
        assert result.llr.is_meta and result.bits.shape == frames.bits.shape
        if method in LEARNED:
            otfs.nmse(result.paths, frames.paths).backward()
            assert all(parameter.grad.is_meta for parameter in link.parameters())


@pytest.mark.parametrize("fault", [lambda x: x @ torch.ones(2, 2), lambda x: x.sum().item(), torch.linalg.cholesky])
def test_that_device_notices_faults(fault):
    with AsStrictAsCuda(), pytest.raises((AssertionError, RuntimeError), match=r"meta|waits"):
        fault(torch.ones(2, 2, device="meta"))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("method", UNCODED_ESTIMATORS)
def test_cuda_agrees_with_the_cpu(method):
    link = otfs.load_method(method)
    seen = link.simulate(8, 0.0).observation
    expected = link.receive(seen).bits
    result = link.cuda().receive(link.observe(seen.samples, seen.noise_var, seen.angles_deg))
    assert otfs.ber(result.bits.cpu(), expected) < 1e-3
    frames = link.simulate(8, 0.0)
    loss = otfs.nmse(link.receive(frames.observation).paths, frames.paths)
    if method in LEARNED:
        loss.backward()
        assert finite(*(parameter.grad for parameter in link.parameters()))
