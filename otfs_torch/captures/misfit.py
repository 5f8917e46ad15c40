"""Finding out whether samples fit their settings, from what a receiver leaves unexplained. It needs no bits.

Each suspect is undone on a few frames, and kept if they are then clearly better explained. On one antenna wrong symbols
explain the samples well, so the pilot and the constellation are tested too.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from otfs_torch.captures import symbol_check
from otfs_torch.captures.mending import CONJUGATED, SLIPS, Mending
from otfs_torch.captures.pilot_search import against, pilot_peak, timing_offsets
from otfs_torch.channel.paths import Paths
from otfs_torch.link.link import Link
from otfs_torch.phy.maths import TINY, identity, phasor, power, steps, total_power
from otfs_torch.phy.precision import exact
from otfs_torch.phy.zak import to_samples
from otfs_torch.receivers import doa
from otfs_torch.receivers.beams import form_beams
from otfs_torch.receivers.observation import Observation

_CLEARLY_HIGHER = 0.4  # the logarithm of a ratio of peaks
_FAINTEST_PILOT = 0.3  # likewise. Few frames cannot prove a faint pilot, which does not make it absent
_GUESSED_BITS = 0.2
_DC_OVER_CHANCE = 25
_UNEQUAL = 2.0  # a ratio of two antennas' noise
_CLEARLY_NEARER = 0.9  # of the symbols' scatter about their points
_OUTSIDE_THE_BEAMS = 0.02  # of the signal's power


class _Trial:
    """A few frames received under a `Mending`. Powers are `[frames]`: a sample's, summed over the antennas."""

    def __init__(
        self, link: Link, observation: Observation, scale: Tensor, mending: Mending, truth: Paths | None
    ) -> None:
        self._again = lambda changed: _Trial(link, observation, scale, changed, truth)
        self.mending, self.scale, self.seen = mending, scale, mending.apply(observation, scale)
        result, transmitter = link.receive(self.seen, truth), self.seen.transmitter
        self.paths, self.scatter = result.paths, symbol_check.scatter(transmitter.qam, result.symbols, result.variance)
        self.bits = result.bits
        self.rebuilt = self.paths.forward(to_samples(transmitter.spectrum(transmitter.qam.nearest(result.symbols))))
        self.residual = (self.seen.samples if result.cleaned is None else result.cleaned) - self.rebuilt
        self.left = total_power(self.residual, 3) / self.seen.grid.size

    def changed(self, **changes: Any) -> "_Trial":
        """The trial of another mending."""
        return self._again(replace(self.mending, **changes))

    @cached_property
    def noise(self) -> Tensor:
        """σ², which on an array no misfit inflates."""
        beams = form_beams(self.seen)[0]
        return (beams.noise * beams.scale).flatten()

    @cached_property
    def signal(self) -> Tensor:
        heard = total_power(self.seen.samples, 3) / self.seen.grid.size
        return torch.maximum(heard - self.seen.antennas * self.noise, self.noise)

    @property
    def is_guessing(self) -> bool:
        return _mostly(self.scatter > symbol_check.GUESSES)

    def beats(self, other: "_Trial") -> bool:
        """Whether it explains clearly more, in most frames."""
        less_left = other.left - self.left > 0.3 * self.left / self.seen.antennas + 0.005 * self.signal
        return _mostly(less_left) or _mostly(
            (self.scatter < 0.7 * other.scatter) & (self.scatter < symbol_check.GUESSES)
        )


@torch.no_grad()
@exact
def diagnose(
    link: Link, observation: Observation, scale: Tensor, truth: Paths | None = None
) -> tuple[Mending, list[str]]:
    """What to undo in a capture, and a sentence for each misfit, from frames that were divided by `scale`.

    A reference is given the `truth`. That belongs to the samples as they are, so nothing is undone for it.
    """
    slip = _slip(observation, scale) if truth is None else ""
    trial = _Trial(link, observation, scale, Mending(slip=slip), truth)
    found = [_undone(slip)] * bool(slip)
    checks: tuple[Callable[[Link, _Trial], tuple[_Trial, str] | None], ...] = (
        _mirror,
        _dc,
        _offset,
        _timing,
        _convention,
        _phases,
        _unequal_noise,
    )
    for check in checks if truth is None else ():
        if outcome := check(link, trial):
            trial = outcome[0]
            found.append(outcome[1])
    return trial.mending, [*found, *filter(None, [_verdict(link, trial)])]


def _slip(observation: Observation, scale: Tensor) -> str:
    """The slip without which the pilot stands out clearly more, if there is one."""
    if not observation.transmitter.pilot_energy:
        return ""
    # A DC offset would pass for an impulse in another domain.
    observation = observation.replace(samples=observation.samples - observation.samples.mean((2, 3), keepdim=True))
    own, chance = pilot_peak(observation, anywhere=True)
    peaks = {slip: pilot_peak(Mending(slip=slip).apply(observation, scale), anywhere=True)[0] for slip in SLIPS}
    best = max(peaks, key=peaks.__getitem__)
    return best if peaks[best] > max(own, 0) + max(chance, _CLEARLY_HIGHER) else ""


def _undone(slip: str) -> str:
    return f"the samples {slip}; that was undone. Save them as I + jQ, and as [frames, antennas, slots, samples]"


def _mirror(link: Link, trial: _Trial) -> tuple[_Trial, str] | None:
    """A pilot that is its own mirror image survives conjugation. The known angles do not."""
    if trial.mending.slip or trial.paths.on_beams is None or link.scenario.doa != "known" or not _may_improve(trial):
        return None
    return (mirrored, _undone(CONJUGATED)) if (mirrored := trial.changed(slip=CONJUGATED)).beats(trial) else None


def _verdict(link: Link, trial: _Trial) -> str | None:
    """What is still wrong once all is undone that can be."""
    seen = trial.seen
    misfit = (
        "the samples do not fit the settings, and most frames are decoded badly; check the timing, the search "
        "window, subcarriers, --qam, --pdr and the pilot, or use a stronger method"
    )
    has_both = seen.samples.real.any() and seen.samples.imag.any()
    if not has_both and _mostly(trial.scatter > symbol_check.ON_THEIR_POINTS):
        return "the samples hold only one of I and Q, so many bits are guesses; save them as complex numbers"
    poorly_explained = _is_poorly_explained(link, trial)
    if not (trial.is_guessing or poorly_explained):
        return None
    if link.estimator is None:
        return misfit if poorly_explained or _mostly(symbol_check.has_ample_snr(seen)) else None
    peak, chance = pilot_peak(seen)
    if trial.is_guessing and peak < min(chance, _FAINTEST_PILOT):
        return (
            "the pilot was not found in the search window, so the bits are guesses; check the method's pilot, the "
            "grid, the order of the axes and the timing, and that the samples hold more than noise"
        )
    few, frames = symbol_check.essence(seen, 3)
    qam, plain = seen.transmitter.qam, symbol_check.plain_detection(few)
    if _mostly(symbol_check.scatter(qam, *plain) < symbol_check.ON_THEIR_POINTS):
        if _mostly((qam.decide(plain.symbols) != trial.bits[frames]).float().mean(1) > _GUESSED_BITS):
            return f"the samples are sound, but this method decodes them to guesses; use {link.estimator.alternative}"
        return None
    if change := symbol_check.better_setting(seen):
        return f"the symbols do not lie on their constellation, so the bits are guesses; they do {change}"
    unexplained = symbol_check.has_ample_snr(few) | symbol_check.fades_below_the_noise(few)
    return misfit if poorly_explained or _mostly(unexplained) else None


def _timing(link: Link, trial: _Trial) -> tuple[_Trial, str] | None:
    trials = [trial.changed(delay=delay) for delay in timing_offsets(trial.seen)] if _may_improve(trial) else []
    moved = min(trials, key=lambda other: float(other.scatter.median()), default=trial)
    if not moved.beats(trial):
        return None
    if moved.is_guessing and pilot_peak(moved.seen)[0] < pilot_peak(trial.seen)[0] + _CLEARLY_HIGHER:
        return None
    delay = moved.mending.delay
    return moved, (
        f"the frames were cut {abs(delay)} sample(s) or more too {'late' if delay > 0 else 'early'} for the search "
        "window; they were moved. Cut them again, or widen search.delay_us"
    )


def _dc(link: Link, trial: _Trial) -> tuple[_Trial, str] | None:
    """Noise and data leave one part in M·N of their power in a frame's mean."""
    size, mean = trial.seen.grid.size, trial.residual.mean((2, 3))
    if not _mostly(total_power(mean) * size > min(_DC_OVER_CHANCE, size / 4) * trial.left + TINY):
        return None
    for _ in range(2):
        dc = (trial.residual.mean((2, 3)).cpu() * trial.scale.unsqueeze(1)).mean(0)
        trial = trial.changed(dc=dc if trial.mending.dc is None else trial.mending.dc + dc)
    level = 10 * math.log10(float((total_power(mean) / trial.signal).median()))
    return trial, f"the samples have a DC offset of {level:+.0f} dB against the signal; its mean was taken out"


def _offset(link: Link, trial: _Trial) -> tuple[_Trial, str] | None:
    """The centre of the pilot's correlation over all Dopplers, and not only those of the window."""
    seen, grid = trial.seen, trial.seen.grid
    delays = grid.min_delay + steps(math.ceil(2 * (grid.max_delay - grid.min_delay)) + 1, seen.samples) / 2
    by_delay = against(seen, seen.transmitter.pilot_spectrum) @ grid.delay_ramp(-delays).mT
    surface = power(torch.fft.fft(by_delay, 4 * grid.doppler_bins, dim=2)).sum(1).amax(2)
    profile = (surface / (surface.sum(1, keepdim=True) + TINY)).sum(0)
    peaks = (profile - (profile.median() + 0.2 * (profile.max() - profile.median()))).clamp_min(0)
    turn = (peaks * phasor(steps(len(peaks), peaks) * (2 * math.pi / len(peaks)))).sum().angle()
    doppler = float(turn) * grid.doppler_bins / (2 * math.pi)
    if not _may_improve(trial) or not (shifted := trial.changed(doppler=doppler + 1e-9)).beats(trial):
        return None
    hertz, window = (bins / link.scenario.bins_per_hz for bins in (doppler, abs(doppler) + grid.max_doppler + 1))
    return shifted, (
        f"the samples have a frequency offset of about {hertz:+.0f} Hz, beyond the search window; it was taken out. "
        f"Take it out yourself, or set search.doppler_hz to {window:.0f}"
    )


def _convention(link: Link, trial: _Trial) -> tuple[_Trial, str] | None:
    if trial.seen.grid.pulsed or not _may_improve(trial) or not (flipped := trial.changed(flipped=True)).beats(trial):
        return None
    other = "one_sided" if link.scenario.grid.centred else "centred"
    return flipped, f"the samples have the other subcarrier convention, and were received so; set subcarriers: {other}"


def _phases(link: Link, trial: _Trial) -> tuple[_Trial, str] | None:
    """For a method that steers beams: signal that stands out of the noise in a direction that no beam covers."""
    if trial.paths.on_beams is None or link.scenario.shares_beams:
        return None
    seen, vectors = trial.seen, trial.paths.on_beams[1].mT.to(torch.complex128)
    spatial = doa.covariance(seen.samples)
    outside = identity(spatial) - vectors @ torch.linalg.pinv(vectors, rtol=1e-4)
    powers = torch.linalg.eigvalsh(outside @ spatial @ outside)
    edge = 1.2 * (1 + (seen.antennas / seen.grid.size) ** 0.5) ** 2 * trial.noise.unsqueeze(1)
    if not _mostly(((powers - trial.noise.unsqueeze(1)) * (powers > edge)).sum(1) > _OUTSIDE_THE_BEAMS * trial.signal):
        return None
    best = turned = trial
    for _ in range(4):
        phases = (turned.seen.samples * turned.rebuilt.conj()).sum((0, 2, 3)).sgn().cpu()
        turned = turned.changed(phases=phases if turned.mending.phases is None else turned.mending.phases * phases)
        best = turned if turned.beats(trial) else best
    done = "" if best is trial else ", and the phases were fitted to them"
    return best, (
        f"the samples do not follow the array's steering vectors{done}: the antenna phases are not calibrated, "
        "or the angles are wrong. Calibrate the array, or use unfolded_ep or sbl, which need no geometry"
    )


def _unequal_noise(link: Link, trial: _Trial) -> tuple[_Trial, str] | None:
    """Every receiver takes the antennas' noise as equal. Scaling them makes it so, but bends an array's geometry."""
    if trial.seen.antennas == 1:
        return None
    least = _UNEQUAL * (1 + 10 * trial.seen.grid.size**-0.5)
    # A receiver that is lost follows the noisiest antenna, and only the samples' own power shows that one.
    levels = _by_antenna(trial.seen.samples if trial.is_guessing else trial.residual)
    if levels.max() < least * levels.min():
        return None
    if trial.paths.on_beams is not None:
        return trial, "the antennas' noise differs, and this method takes it as equal; use unfolded_ep or sbl"
    best, gains = trial, torch.ones_like(levels)
    for _ in range(3):  # wrong symbols leave some of the signal at the quiet antennas
        weighed = trial.changed(gains=(gains := gains * (levels.mean() / levels).sqrt()))
        best = weighed if weighed.scatter.mean() < _CLEARLY_NEARER * best.scatter.mean() else best
        levels = _by_antenna(weighed.residual)
    if best.mending.gains is None:
        return None
    spread_db = 20 * math.log10(best.mending.gains.max() / best.mending.gains.min())
    return best, f"the antennas' noise differs by about {spread_db:.0f} dB; each was weighed by its own"


def _by_antenna(samples: Tensor) -> Tensor:
    """`[antennas]`: each one's usual share of a frame's power."""
    powers = power(samples).mean((2, 3)) + TINY
    return (powers / powers.sum(1, keepdim=True)).median(0).values.cpu()


def _may_improve(trial: _Trial) -> bool:
    explained = trial.left - trial.seen.antennas * trial.noise < 0.2 * trial.noise + 0.005 * trial.signal
    return trial.seen.antennas <= symbol_check.FEW_ANTENNAS or not _mostly(explained)


def _is_poorly_explained(link: Link, trial: _Trial) -> bool:
    """Whether most of a strong signal is left; or, for a method without a floor, symbols lie far off their points."""
    excess = trial.left - trial.seen.antennas * trial.noise
    if _mostly((excess > 0.6 * trial.signal) & (trial.signal > 10 * trial.noise)):
        return True
    matched = trial.paths.adjoint(trial.residual)
    along = total_power(matched, matched.ndim - 1) / trial.seen.grid.size / (trial.paths.energy + TINY)
    cell = trial.seen.transmitter.qam.half_spacing**2 * trial.signal
    floors = link.estimator is not None and link.estimator.has_floor
    return not floors and _mostly((along > 3 * trial.noise) & (along > 0.25 * cell))


def _mostly(frames: Tensor) -> bool:
    return bool(frames.double().mean() > 0.5)
