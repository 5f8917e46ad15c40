"""What the silence before each preamble shows: the noise of each frame and antenna, and a sender's carrier leak.

`quiet` is `[frames, antennas, samples]`, at the air format's `rate` of samples a chip.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from otfs_torch.phy.maths import TINY, phasor, power, total_power

_FREEDOM = 2.5  # the independent complex samples that one silence is worth, after the window and inside the band
_SIGNIFICANT = 12.0  # a log-likelihood ratio
_NOTICEABLE = 1.5  # a ratio of noise levels
_FINE_STEPS = 64  # of a tone's frequency, in each bin


class Leak(NamedTuple):
    """A steady tone: its `frequency` in cycles a chip, and its `amplitude` `[antennas]` at time 0."""

    frequency: float
    amplitude: Tensor

    def at(self, times: Tensor) -> Tensor:
        """`[frames, antennas, ...]`, at `times` `[frames, ...]` in chips."""
        tone = phasor((times * self.frequency).frac().float() * (2 * math.pi))
        return tone.unsqueeze(1) * self.amplitude.view(-1, *[1] * (times.ndim - 1))


def steady_leak(quiet: Tensor, times: Tensor) -> Leak | None:
    """The tone near the carrier that goes on through the silences at `times` `[frames, samples]`, if one stands out."""
    means, middles = quiet.mean(2), times.mean(1)
    if len(means) < 3:
        return None
    spectrum = power(torch.fft.fft(means.to(torch.complex128), _FINE_STEPS * len(means), dim=0)).sum(1)
    frequency = float(torch.fft.fftfreq(len(spectrum), dtype=torch.float64)[spectrum.argmax()] / middles.diff().mean())
    tone = phasor((middles * frequency).frac().float() * (2 * math.pi)).unsqueeze(1)
    amplitude = (means * tone.conj()).mean(0)
    before, after = (float(total_power(x.to(torch.complex128), 2)) for x in (means, means - amplitude * tone))
    evidence = (len(means) - 1) * means.shape[1] * math.log((before + TINY) / (after + TINY))
    return Leak(frequency, amplitude) if evidence > _SIGNIFICANT + 2 * means.shape[1] else None


def noise_levels(quiet: Tensor, rate: int) -> tuple[Tensor, Tensor]:
    """σ² as `[frames]`, and each antenna's factor on it. Both are even, but where the silences clearly say otherwise.

    It is measured inside the band only, since a radio's filters shape the rest.
    """
    window = torch.hann_window(quiet.shape[-1] + 1)[1:]
    inside = torch.fft.fftfreq(len(window), 1 / rate).abs() < 0.3
    spectra = torch.fft.fft(quiet * window)[..., inside].to(torch.complex128)
    levels = power(spectra).mean(2) / window.square().sum() / rate + TINY**2
    shares = levels.mean(0) / levels.mean()
    evidence = -_FREEDOM * len(levels) * shares.log().sum()
    if evidence < _SIGNIFICANT + len(shares) or shares.max() < _NOTICEABLE * shares.min():
        shares = torch.ones_like(shares)
    shares = shares.clamp_min(1e-4)  # a channel that is switched off has no noise to weigh by
    return _in_steps((levels / shares).mean(1), _FREEDOM * len(shares)), shares


def _in_steps(levels: Tensor, freedom: float) -> Tensor:
    """Each level as the mean of its stretch, after splitting at the likeliest change for as long as one is clear."""
    mean, counts = levels.mean(), torch.arange(1, len(levels))
    before, after = levels.cumsum(0)[:-1] / counts, levels.flip(0).cumsum(0)[:-1].flip(0) / counts.flip(0)
    evidence = freedom * (counts * (mean / before).log() + counts.flip(0) * (mean / after).log())
    evidence = evidence * (torch.maximum(before / after, after / before) > _NOTICEABLE)
    if not len(evidence) or evidence.max() < _SIGNIFICANT:
        return mean.expand_as(levels)
    return torch.cat([_in_steps(part, freedom) for part in levels.tensor_split([int(evidence.argmax()) + 1])])
