"""A user's program, written against commit aba25fb. It prints what it measured, as JSON."""

import json

import torch

import otfs_torch as otfs
from otfs_torch.estimators.omp import Omp
from otfs_torch.estimators.parts.beams import form_beams
from otfs_torch.estimators.parts.window import Window
from otfs_torch.estimators.unfolded_ep import UnfoldedEp

METHODS = (
    *("unfolded_ep", "unfolded_ep:trained=false:layers=4", "cnn", "embedded", "omp", "sbl", "sbl:pilot=spread"),
    *("joint", "multi_pilot_tuned", "ofdm", "ofdm_ici", "unfolded_ep:waveform=dft_s_ofdm", "sbl:waveform=sc_fdma"),
    *("no_pilot:waveform=ofdm", "perfect_csi@sbl", "matched_bound", "matched_bound:waveform=ofdm"),
    *(f"no_pilot:detector={name}" for name in ("ep", "lmmse", "mp", "mrc_iter", "one_tap")),
)


class OwnOptions(otfs.Estimator):
    """Its constructor's arguments have names that a later release might want."""

    pilot = "spread"

    def __init__(self, frame=1, streams=2.0):
        super().__init__()
        self.scale = frame / streams

    def forward(self, observation):
        beams = form_beams(observation)[0]
        window, sender = Window(observation.grid, beams.samples), observation.transmitter
        fit = window.project(observation.samples[None], sender.pilot_spectrum[None, None]) / sender.pilot_energy
        return window.paths(fit * self.scale)


class Shifting(otfs.Estimator):
    pilot = "guarded"

    def forward(self, observation):
        grid, sender = observation.grid, observation.transmitter
        delay = torch.arange(3.0).expand(observation.frames, -1)
        undone = grid.unshift(observation.samples, delay, 0 * delay)
        gain = (undone * sender.pilot_spectrum.conj()).sum((2, 3)) / sender.pilot_energy
        return otfs.Paths(grid, delay, 0 * delay, gain[..., None])


class Stricter(Omp):
    def fit(self, dictionary, measurement, state):
        return super().fit(dictionary, measurement._replace(precision=measurement.precision / 2), state)


class Weaker(UnfoldedEp):
    def default_pdr_db(self, antennas, qam):
        return super().default_pdr_db(antennas, qam) - 1


class Dense(otfs.Detector):
    waveforms = ("otfs",)

    def forward(self, observation, paths):
        H, y = paths.matrix()[:, 0], otfs.zak(observation.samples).flatten(1)[..., None]
        ridge = observation.noise_var[:, None, None] * torch.eye(H.shape[1])
        return torch.linalg.solve(H.mH @ H + ridge, H.mH @ y)[..., 0], observation.noise_var


class Flat(otfs.Channel):
    def __init__(self, paths=2):
        self.paths = paths

    def draw(self, scenario, frames, generator):
        delay, doppler = torch.rand(2, frames, self.paths, generator=generator)
        gain = torch.randn(frames, self.paths, scenario.antennas, dtype=torch.cfloat, generator=generator)
        return otfs.Paths(scenario.grid, delay, doppler / 2, gain / self.paths**0.5)


def fingerprint(tensor):
    parts = torch.view_as_real(tensor).flatten().double()
    return float(parts @ torch.arange(len(parts)).double().sin())


def scores(link, snr_db=10.0):
    frames = link.simulate(3, snr_db, seed=5, start=3)
    result = link.receive(frames.observation, None if link.estimator else frames.paths)
    return {
        "sent": fingerprint(frames.sent),
        "samples": fingerprint(frames.observation.samples),
        "bits": frames.bits.shape[1],
        "pdr_db": link.transmitter.pdr_db,
        "detector": link.detector,
        "waveform": link.transmitter.waveform.name,
        "ber": float(otfs.ber(result.bits, frames.bits)),
        "nmse": float(otfs.nmse(result.paths, frames.paths)),
    }


@torch.no_grad()
def measure():
    found = {method: scores(otfs.load_method(method, "siso")) for method in METHODS}
    small = otfs.load_scenario("siso", delay_bins=24, doppler_bins=9)
    for estimator in (OwnOptions(), Shifting(), Stricter(), Weaker(layers=3)):
        found[type(estimator).__name__] = scores(otfs.load_method(estimator, small, qam=16))
    found["options"] = scores(otfs.load_method(f"{__file__}:OwnOptions:frame=3:streams=4", small))
    found["detector"] = scores(otfs.load_method(Dense(), small))
    found["method"] = scores(otfs.load_method(otfs.Method("sbl", passes=2, pdr_db=-4, detector="lmmse"), small))
    changes = {
        "tdl": {"channel": {"kind": "tdl", "profile": "D"}, "antennas": 2},
        "own channel": {"channel": Flat(3)},
        "whole bins": {"whole_bins": True},
        "hardware": {"amplifier_backoff_db": 5, "phase_noise_hz": 20},
        "window": {"search": {"delay_us": [-2, 6], "doppler_hz": 2500}},
        "short prefix": {"delay_bins": 64, "cp_us": 4.166},
    }
    for name, keys in changes.items():
        for method in ("sbl", "unfolded_ep"):
            found[f"{method}, {name}"] = scores(otfs.load_method(method, otfs.load_scenario(small, **keys)))

    rows = otfs.evaluate(["no_pilot", "ofdm"], small, snr=[5], frames=8, set={"speed_kmh": [100]}, seed=2).rows
    for row in rows:
        found[f"row of {row['method']}"] = {key: row[key] for key in ("ber", "bits", "ebn0_db", "papr_db", "waveform")}
    grid = small.grid
    delay, doppler, spectrum = torch.tensor(0.7), torch.tensor(-0.4), torch.eye(9, 24) + 0j
    found["parts"] = {
        "prefix": small.cp_us,
        "shift": fingerprint(grid.shift(spectrum, delay, doppler)),
        "unshift": fingerprint(grid.unshift(spectrum, delay, doppler)),
        "ramps": fingerprint(grid.slot_ramp(doppler)[:, None] * grid.delay_ramp(delay) * grid.sample_ramp(doppler)),
    }
    return found


if __name__ == "__main__":
    print(json.dumps(measure(), indent=1))
