"""A user's program, written against commit 3cff942. It prints what it measured, as JSON."""

import json

import torch
from otfs_torch.estimators.ambiguity import acquire

import otfs_torch as otfs
from otfs_torch.estimators.cross_mf import CrossMF, integrated_profiles
from otfs_torch.estimators.embedded import Embedded
from otfs_torch.estimators.iterative import Iterative

METHODS = (
    *("cross_mf", "multi_pilot", "multi_pilot_tuned", "single_pilot", "embedded", "embedded:fractional=false"),
    *("profile_net", "iterative:passes=3", "unfolded", "unfolded_chirp", "joint", "perfect_csi", "no_pilot"),
)


class OwnPilot(Iterative):
    pdr_db = -8.0

    def pilot(self, grid):
        return otfs.Pilot(torch.randn(grid.shape, dtype=torch.cfloat, generator=torch.Generator().manual_seed(0)))


class OwnOptions(otfs.Estimator):
    """Its constructor's arguments have names that a later release might want."""

    detector = "mrc"

    def __init__(self, label="mine", waveform=2):
        super().__init__()
        self.polish = waveform

    def forward(self, observation):
        fit, _ = acquire(observation.grid, observation.beams, observation.transmitter.pilot_spectrum, self.polish)
        return observation.paths(*fit)


class OwnFit(Embedded):
    def fit(self, observation, beams, noise, interference):
        return super().fit(observation, beams, 2 * noise, interference)


class Halved(CrossMF):
    def estimate(self, observation):
        delay, doppler, gain = super().estimate(observation)
        return delay, doppler, gain * 0.9


def fingerprint(tensor):
    parts = torch.view_as_real(tensor).flatten().double()
    return float(parts @ torch.arange(len(parts)).double().sin())


def scores(link, snr_db=0.0):
    frames = link.simulate(4, snr_db, seed=5, start=3)
    result = link.receive(frames.observation, None if link.estimator else frames.paths)
    return {
        "sent": fingerprint(frames.sent),
        "samples": fingerprint(frames.observation.samples),
        "bits": frames.bits.shape[1],
        "pdr_db": link.transmitter.pdr_db,
        "detector": link.detector,
        "ber": float(otfs.ber(result.bits, frames.bits)),
        "nmse": float(otfs.nmse(result.paths, frames.paths)),
    }


@torch.no_grad()
def measure():
    found = {method: scores(otfs.load_method(method, "paper", qam=16)) for method in METHODS}
    small = otfs.load_scenario("paper", delay_bins=32, doppler_bins=9, antennas=16, subcarriers="centred")
    for estimator in (OwnPilot(passes=3), OwnOptions(), OwnFit(), Halved()):
        found[type(estimator).__name__] = scores(otfs.load_method(estimator, small, qam=16))
    found["options"] = scores(otfs.load_method(f"{__file__}:OwnOptions:label=x:waveform=1", small))
    found["keywords"] = scores(otfs.load_method("iterative", small, qam=64, pdr_db=-3, detector="lmmse", passes=2), 10)
    for name in ("eva", "cdl_d", "random", "whole_bins", "close_angles"):
        found[name] = scores(otfs.load_method("cross_mf", name))
    found["one antenna"] = scores(otfs.load_method("cross_mf", otfs.load_scenario("eva", antennas=1)), 10.0)
    found["dense"] = scores(otfs.load_method("joint", "cdl_c", qam=16), 2.5)

    link = otfs.load_method("unfolded", qam=16)
    by_hand = otfs.Link("by hand", link.scenario, link.transmitter, link.estimator, "mrc")
    found["by hand"] = scores(by_hand)
    link.detector = "lmmse"
    found["reassigned"] = scores(link)
    frames = link.simulate(2, snr_db=torch.tensor([0.0, 3.0]))
    seen = frames.observation
    decoded = otfs.decode(seen.samples.numpy() * 1e-3, "unfolded", "paper", qam=16)
    again = link(link.observe(seen.samples, seen.noise_var, seen.angles_deg))
    grid = otfs.Grid(8, 4, 2.0, False, 0.0, 2.0, 1.0)
    paths = otfs.Paths(grid, torch.tensor([[0.4]]), torch.tensor([[0.7]]), torch.tensor([[[1j, 0.5]]]))
    pulse = otfs.inverse_zak(torch.eye(4, 8)[None] + 0j)
    found["parts"] = {
        "ber": float(otfs.ber(decoded.bits, frames.bits)),
        "noise": float(decoded.noise_var.sum() * 1e6),
        "llr": float(again.llr.abs().mean()),
        "forward": fingerprint(otfs.zak(paths.forward(pulse))),
        "adjoint": fingerprint(paths.adjoint(paths(pulse))),
        "profile": fingerprint(integrated_profiles(seen.beams)[0]),
        "weights": sorted(otfs.load_method("unfolded").state_dict())[0],
    }
    return found


if __name__ == "__main__":
    print(json.dumps(measure(), indent=1))
