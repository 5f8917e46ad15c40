"""A user's whole receiver, everywhere that an estimator goes."""

import math

import numpy as np
import pytest
import torch
from torch import nn

import otfs_torch as otfs
from tests import impairments as air

pytestmark = pytest.mark.filterwarnings("ignore:.*(training range|untrained|rounded up|the task)")


class Wire(otfs.Channel):
    def draw(self, scenario, frames, generator):
        return otfs.Paths(scenario.grid, torch.zeros(frames, 1), torch.zeros(frames, 1), torch.ones(frames, 1, 1))


class Plain(otfs.Receiver):
    pilot = "none"

    def forward(self, observation):
        sender = observation.transmitter
        symbols = sender.symbols(torch.fft.fft(observation.samples[:, 0], norm="ortho"))
        return sender.qam.llr(symbols, observation.noise_var)


class Scaled(Plain):
    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(torch.tensor(-0.1))

    def forward(self, observation):
        return self.scale * super().forward(observation)


class Wrapped(otfs.Receiver):
    """`sbl` with `ep`, as one module."""

    pilot, pdr_db, handles_streams = "guarded", -7.5, True

    def __init__(self, with_paths: bool = True):
        super().__init__()
        self.with_paths, link = with_paths, otfs.load_method("sbl:passes=1", "siso")
        self.parts, self.priors = nn.ModuleList([link.estimator, link.detection]), []

    def forward(self, observation):
        self.priors.append(observation.prior is not None)
        sender, paths = observation.transmitter, self.parts[0](observation)
        symbols, variance = self.parts[1](observation, paths)
        llr = sender.qam.llr(symbols, sender.fitted_variance(symbols, variance), observation.prior)
        return (llr, paths) if self.with_paths else llr


WIRE = otfs.load_scenario("siso", delay_bins=16, doppler_bins=8, channel=Wire())


def test_it_meets_the_closed_form_in_gaussian_noise(workdir):
    (row,) = otfs.evaluate(Plain(), WIRE, snr=6, frames=400, out="run").rows
    assert row["ber_low"] < math.erfc(math.sqrt(10**0.6 / 2)) / 2 < row["ber_high"]
    assert (row["nmse_db"], row["nmse_bound_db"], row["warning"], row["detector"]) == (None, None, "", "own")
    assert "true channel" not in (workdir / "run/report.html").read_text().partition("Every receiver")[2][:400]


def test_its_result_has_no_symbols():
    link = otfs.load_method(mine := Plain(), WIRE)
    result = link.receive(link.simulate(2, 6.0).observation)
    assert link.estimator is mine
    assert (result.paths, result.symbols) == (None, None)
    assert torch.equal(result.bits.bool(), result.llr > 0)


def test_it_trains_on_the_bits_and_its_checkpoint_opens(workdir):
    small = {"batch_size": 4, "validation_batches": 1, "qam": 4}
    best = otfs.train(Scaled(), scenario=WIRE, learning_rate=0.2, data=small, trainer={"max_steps": 8})
    assert otfs.load_method(Scaled(), WIRE, checkpoint=best).estimator.scale > 0
    saved = otfs.save_checkpoint(otfs.load_method(Scaled(), WIRE, checkpoint=best), "own.ckpt")
    untrained, trained = otfs.evaluate(Scaled(), WIRE, ckpt=saved, snr=10, frames=4).rows
    assert trained["ber"] < 0.01 < 0.9 < untrained["ber"]


@pytest.mark.parametrize("changes", [{}, {"antennas": 2, "tx_antennas": 2}])
def test_it_gives_what_its_parts_give_with_a_code_and_feedback(changes):
    scenario, mine = otfs.load_scenario("siso", **changes), Wrapped()
    rivals = [mine, "sbl:passes=1:pdr_db=-7.5"]
    own, parts = otfs.evaluate(rivals, scenario, snr=5, frames=3, code_rate=0.5, turbo=2, pdr=-7.5).rows
    assert any(mine.priors)
    assert (own["bler"], own["nmse_db"]) == pytest.approx((parts["bler"], parts["nmse_db"]), abs=0.01)


def test_it_reads_a_capture_and_a_recording(workdir):
    (simulated,) = otfs.evaluate(Wrapped(False), "siso", snr=8, frames=2, export="frames.npz").rows
    (read,) = otfs.evaluate(Wrapped(False), capture="frames.npz", out="read").rows
    assert read["bit_errors"] == pytest.approx(simulated["bit_errors"], abs=2)
    assert otfs.decode(np.load("frames.npz")["samples"], Wrapped(False), "siso").paths is None
    otfs.evaluate(Wrapped(False), "siso", transmit="tx.sigmf-meta", frames=3)
    (0.1 * np.tile(air.read_loop("tx.sigmf-meta")[0], 2)).astype("<c8").tofile("rx.cf32")
    (heard,) = otfs.evaluate(Wrapped(False), capture="rx.cf32", sample_rate=1.92e6, sent="tx.sigmf-meta").rows
    assert heard["bit_errors"] == 0 < heard["frames"]


def test_it_enters_the_suite():
    results = otfs.evaluate(Plain(), suite=True, tasks="small")
    assert [line["kind"] for line in results.leaderboard if line["yours"]] == ["estimator"]


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [(lambda x: x[:, 1:], "real LLRs"), (lambda x: x * torch.nan, "NaN"), (lambda x: (x, x), "Paths"), (list, "list")],
)
def test_a_wrong_output_stops_it_with_the_class_name(spoil, cause):
    class Broken(Plain):
        def forward(self, observation):
            return spoil(super().forward(observation))

    with pytest.raises(otfs.InputError, match=f"Broken.*{cause}"):
        otfs.evaluate(otfs.Method(Broken(), label="Mine"), WIRE, snr=0, frames=1)


def test_the_true_channel_and_a_detector_are_refused():
    for method in ("perfect_csi@custom_receiver.py:Example", "custom_receiver.py:Example:detector=ep"):
        with pytest.raises(otfs.InputError, match="whole receiver"):
            otfs.load_method(method, "siso")
    with pytest.raises(otfs.InputError, match="whole receiver"):
        otfs.load_method("custom_receiver.py:Example", "siso").detector = "ep"
    with pytest.raises(otfs.InputError, match="handles one stream"):
        otfs.load_method(Plain(), "mimo")
