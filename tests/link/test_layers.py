"""The state after each layer, the count of operations, and export."""

import csv
import math

import pytest
import torch
from torch import nn

import otfs_torch as otfs
from otfs_torch.benchmark.measures.flops import count_flops, receiver_flops

pytestmark = pytest.mark.filterwarnings("ignore:.*(training range|untrained)")


@pytest.mark.parametrize(
    ("method", "layers", "name"),
    [
        ("unfolded_ep:retries=0:layers=3", 3, "step"),
        ("unfolded", 4, "own_delay"),
        ("iterative:passes=2", 2, None),
        ("joint", 6, "momentum"),
        ("no_pilot:detector=oamp_net", 10, "gamma"),
        ("ls:detector.rounds=3", 3, None),
    ],
)
@torch.no_grad()
def test_the_last_layer_is_what_the_link_receives(method, layers, name):
    link = otfs.load_method(method, "small", qam=16)
    frames = link.simulate(2, 5.0)
    given = None if link.estimator else frames.paths
    states, result = link.layers(frames.observation, given), link.receive(frames.observation, given)
    assert len(states) == layers + 1
    assert torch.equal(states[-1].paths.weights, result.paths.weights)
    assert torch.equal(states[-1].symbols, result.symbols)
    assert not torch.equal(states[0].symbols, result.symbols)
    assert states[-1].learned[name].shape == (2,) if name else not states[-1].learned


def test_per_layer_ends_at_the_rows_and_skips_the_rest(workdir):
    with pytest.warns(UserWarning, match="no layers: cross_mf"):
        results = otfs.evaluate("iterative:passes=2,cross_mf", "small", snr=-5, frames=5, per_layer=True, out="run")
    with (workdir / "run/layers.csv").open() as file:
        table = list(csv.DictReader(file))
    assert [row["layer"] for row in table] == ["0", "1", "2"]
    assert [float(table[-1][key]) for key in ("ber", "nmse_db")] == pytest.approx(
        [results.rows[0][key] for key in ("ber", "nmse_db")], rel=1e-4
    )
    assert {"layers_ber", "layers_nmse"} <= {chart.name for chart in results.charts()}


def test_flops_meet_a_count_by_hand():
    class Small(otfs.Receiver):
        pilot = "none"

        def __init__(self):
            super().__init__()
            self.net = nn.Linear(2, 2, bias=False)

        def forward(self, observation):
            cells = torch.fft.fft(observation.samples[:, 0])
            return self.net(torch.view_as_real(cells * cells)).tanh().flatten(1)

    scenario, bins = otfs.load_scenario("siso", delay_bins=16, doppler_bins=8), 16 * 8
    by_hand = 5 * bins * math.log2(16) + 6 * bins + 2 * 2 * 2 * bins + 2 * bins
    assert otfs.evaluate(Small(), scenario, snr=[0, 5], frames=1).leaderboard[0]["flops"] == by_hand
    square, image = torch.ones(3, 5, 5, dtype=torch.cfloat), torch.ones(1, 2, 6, 6)
    assert count_flops(lambda: square @ square) == 8 * 3 * 5**3
    assert count_flops(lambda: torch.conv2d(image, torch.ones(4, 2, 3, 3))) == 2 * (4 * 4 * 4) * (2 * 3 * 3)


def test_flops_grow_evenly_with_the_layers():
    links = (otfs.load_method(f"unfolded_ep:retries=0:layers={layers}", "siso") for layers in (2, 3, 5))
    one, two, four = (receiver_flops(link, 20.0, 0) for link in links)
    assert four - two == pytest.approx(2 * (two - one), rel=0.1)
    assert two > one


@pytest.mark.parametrize("method", ["profile_net", "unfolded:layers=1:trained=false"])  # the docs' example has cross_mf
def test_it_exports(method):
    class Exported(nn.Module):
        def __init__(self):
            super().__init__()
            self.link = otfs.load_method(method, otfs.load_scenario("paper", antennas=16))

        def forward(self, samples, noise_var, angles_deg):
            return self.link.estimate(self.link.observe(samples, noise_var, angles_deg)).weights

    module = Exported()
    first, other = (module.link.simulate(2, 5.0, seed).observation for seed in (0, 1))
    program = torch.export.export(module, (first.samples, first.noise_var, first.angles_deg))
    inputs = other.samples, other.noise_var, other.angles_deg
    torch.testing.assert_close(program.module()(*inputs), module(*inputs), atol=1e-4, rtol=1e-3)
