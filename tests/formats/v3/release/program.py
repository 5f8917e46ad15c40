"""A user's program, written against commit 5012cd3. It prints what it measured, as JSON."""

import json

import torch

import otfs_torch as otfs
from otfs_torch.detectors import Ep
from otfs_torch.estimators.cross_mf import CrossMF, integrated_profiles
from otfs_torch.estimators.ls import Ls
from otfs_torch.estimators.profile_net import ProfileNet
from otfs_torch.estimators.unfolded_ep import UnfoldedEp
from otfs_torch.link.batches import Frames
from otfs_torch.phy.hardware import rapp
from otfs_torch.phy.qam import QAM
from otfs_torch.phy.transmitter import Transmitter

ON_PAPER = (
    *("cross_mf", "multi_pilot", "profile_net", "profile_net:trained=false:heads=false", "unfolded", "unfolded_chirp"),
    *("iterative:passes=3", "joint", "cross_mf:frame=rcp", "perfect_csi@profile_net"),
)
ON_SISO = (
    *("unfolded_ep", "unfolded_ep:retries=0", "unfolded_ep:layers=12", "unfolded_ep:frame=rcp", "unfolded_ep:frame=zp"),
    *("unfolded_ep:waveform=afdm", "unfolded_ep:waveform=otsm", "no_pilot:waveform=ocdm", "ls", "lmmse_ce", "oracle"),
    *("denoiser", "cnn", "ofdm_ici", "no_pilot:detector=oamp_net", "sbl:detector=ep:detector.rounds=4"),
)


class OwnNames(Ls):
    """Its arguments and attributes have names that a later release might want."""

    def __init__(self, compensate=1.0, constellation=2.0, assume=4.0):
        super().__init__()
        self.compensate, self.constellation, self.layers, self.loss = compensate, constellation, assume, "mine"
        self.refine = self.receiver = self.flops = self.steps = self.hardware = 3

    def forward(self, observation):
        return super().forward(observation).scaled(self.compensate * self.layers / self.constellation / 2)


class Halved(UnfoldedEp):
    """It changes the paths, so its symbols must come from those."""

    def forward(self, observation):
        return super().forward(observation).scaled(0.5)


class Nudged(CrossMF):
    def estimate(self, observation):
        delay, doppler, gain = super().estimate(observation)
        u, v = integrated_profiles(observation.beams)
        return delay + 1e-3 * u.abs().mean(-1), doppler + 1e-3 * v.abs().mean(-1), gain


class Narrow(ProfileNet):
    def __init__(self):
        super().__init__(hidden=8)


class Streams(otfs.Estimator):
    pilot, detector, handles_streams = "spread", "ep", True

    def forward(self, observation):
        grid = observation.grid
        pilots = otfs.inverse_zak(observation.transmitter.pilot).reshape(grid.streams, -1)
        weights = observation.samples.flatten(2) @ torch.linalg.pinv(pilots)
        stream = torch.arange(grid.streams).expand(len(weights), -1)
        return otfs.Paths(grid, 0.0 * stream, 0.0 * stream, weights.mT, stream=stream)


class Softer(Ep):
    def forward(self, observation, paths):
        symbols, variance = super().forward(observation, paths)
        return symbols, 2 * variance


class Spread2d(otfs.Waveform):
    def to_samples(self, bins):
        return torch.fft.ifft2(bins, norm="ortho")

    def from_samples(self, samples):
        return torch.fft.fft2(samples, norm="ortho")


def fingerprint(tensor):
    parts = (torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor).flatten().double()
    return float(parts @ torch.arange(len(parts)).double().sin())


def scores(link, snr_db=12.0):
    frames = link.simulate(3, snr_db, seed=5, start=3)
    result = link.receive(frames.observation, None if link.estimator else frames.paths)
    assert isinstance(frames, Frames)
    return {
        "sent": fingerprint(frames.sent),
        "samples": fingerprint(frames.observation.samples),
        "shapes": [list(x.shape) for x in (frames.sent, link.transmitter.pilot, result.symbols, result.llr)],
        "bits": frames.bits.shape[1],
        "pdr_db": link.transmitter.pdr_db,
        "detector": link.detector,
        "trained": link.trained,
        "ber": float(otfs.ber(result.bits, frames.bits)),
        "nmse": float(otfs.nmse(result.paths, frames.paths)),
    }


@torch.no_grad()
def measure():
    found = {method: scores(otfs.load_method(method, qam=16), 0.0) for method in ON_PAPER}
    found |= {f"{method}, siso": scores(otfs.load_method(method, "siso")) for method in ON_SISO}
    for estimator in (Nudged(), Narrow()):
        found[type(estimator).__name__] = scores(otfs.load_method(estimator), -5.0)
    small = otfs.load_scenario("siso", delay_bins=24, doppler_bins=9)
    found["names"] = scores(otfs.load_method(f"{__file__}:OwnNames:compensate=2:constellation=4", small))
    found["softer"] = scores(otfs.load_method("sbl", small, qam=16, detector=Softer(rounds=3)))
    found["waveform"] = scores(otfs.load_method(otfs.Method("no_pilot", waveform=Spread2d(), frame="rcp"), small))
    found["bpsk"] = scores(otfs.load_method("sbl", small, qam=2))

    link = otfs.load_method(Halved(), "siso", qam=16)
    halved = scores(link, 25.0)
    found["halved"] = {"sent": halved["sent"], "suffers": halved["ber"] > 0.02 and halved["nmse"] > 0.2}

    two = otfs.load_scenario(small, antennas=3, tx_antennas=2)
    for method in (Streams(), "unfolded_ep", "sbl", "ofdm", "no_pilot"):
        found[f"{otfs.Method(method).label}, two streams"] = scores(otfs.load_method(method, two))
    keys = {"amplifier_backoff_db": 4, "amplifier_smoothness": 3, "phase_noise_hz": 50, "antenna_phase_error_deg": 8}
    for name in ("paper", "siso", "tdl_c"):
        found[f"hardware, {name}"] = scores(otfs.load_method("no_pilot", otfs.load_scenario(name, **keys)))
    for name in ("taps", "zak", "tdl_d", "cdl_d"):
        found[f"no_pilot, {name}"] = scores(otfs.load_method("no_pilot", name))

    by_hand = otfs.Link("mine", small, Transmitter(small.grid, 16, "guarded", -6.0), Ls(), "lmmse")
    found["by hand"] = scores(by_hand)
    by_hand.detector = "one_tap"
    found["another detector"] = scores(by_hand)

    qam, symbols, variance = QAM(16), torch.tensor([[0.3 - 0.9j, -1.1 + 0.2j]]), torch.tensor([0.1])
    found["parts"] = {
        "order": by_hand.transmitter.qam.order,
        "spacing": qam.half_spacing,
        "llr": fingerprint(qam.llr(symbols, variance)),
        "posterior": fingerprint(qam.posterior(symbols, variance[:, None])[0]),
        "decided": fingerprint(qam.modulate(qam.decide(symbols))),
        "rapp": fingerprint(rapp(symbols, 3.0, 2.0)),
    }

    results = otfs.evaluate(["cross_mf", "no_pilot"], snr=[-8, -4], frames=8, set={"antennas": [16]}, seed=2)
    for row in results.rows:
        kept = ("ber", "bits", "ebn0_db", "papr_db", "nmse_db", "gmi", "spectral_efficiency", "antennas")
        found[f"row of {row['method']} at {row['snr_db']}"] = {key: row[key] for key in kept}
    found["charts"] = {"names": [chart.name for chart in results.charts()][:2], "lines": len(results.leaderboard)}
    return found


if __name__ == "__main__":
    print(json.dumps(measure(), indent=1))
