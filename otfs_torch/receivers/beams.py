"""Orthogonal beams of any array, from the samples alone."""

from typing import NamedTuple

import torch
from torch import Tensor

from otfs_torch.channel.array import combine
from otfs_torch.phy.maths import TINY, Message, eigh, identity, total_power
from otfs_torch.receivers.messages import prior_odds
from otfs_torch.receivers.observation import Observation

_MOST_EIGENBEAMS = 6
_MORE_A_STREAM = 2
_LOWEST_NOISE = 2e-6  # of the frame's power: about what the window's basis leaves out


class Beams(NamedTuple):
    """Frames at a power near 1, on orthonormal beams.

    Attributes:
        samples: `[frames, beams, slots, samples]`.
        vectors: `[frames, antennas, beams]`.
        noise: `[frames, 1, 1]`, σ².
        scale: `[frames, 1, 1]`, the power that was divided out.
        odds: the observation's `prior_odds`.
    """

    samples: Tensor
    vectors: Tensor
    noise: Tensor
    scale: Tensor
    odds: Tensor | None

    def strengths(self, unit: float) -> tuple[Tensor, Tensor]:
        """The least and the most signal that each beam's power allows, times `unit`: `[frames, beams, 1, 1]`."""
        size, noise = self.samples[0, 0].numel(), self.noise.unsqueeze(1)
        surplus, doubt = total_power(self.samples, 2)[..., None, None] / size - noise, noise * size**-0.5
        return torch.maximum(surplus - 4 * doubt, 1e-3 * doubt) * unit, (surplus.clamp_min(0) + doubt) * unit

    def hearing(self, heard: Message) -> "Beams":
        """The same beams of other samples at the antennas, whose variance is `[frames, 1, 1, 1]`."""
        noise = (heard.variance.squeeze(1) / self.scale).clamp_min(_LOWEST_NOISE)
        return self._replace(samples=combine(self.vectors.mH * self.scale.rsqrt(), heard.mean), noise=noise)

    def of(self, frames: Tensor) -> "Beams":
        """The frames with these indices."""
        return Beams(*(part if part is None else part[frames] for part in self))  # type: ignore[arg-type]


def form_beams(observation: Observation, rough_noise: bool = False) -> list[Beams]:
    """The strongest eigenvectors of the spatial covariance; and after them the DFT beams, if those leave any out."""
    antennas, size = observation.antennas, observation.grid.size
    powers, vectors = eigh(observation.covariance.nan_to_num())
    powers, noise = (
        powers.to(observation.dtype.to_real()),
        observation.rough_noise_var if rough_noise else observation.noise_var,
    )
    scatter = (antennas / size) ** 0.5
    if scatter < 0.5:  # the weakest eigenvalue limits the noise, by Marchenko and Pastur's law
        noise = torch.minimum(noise, powers[:, 0] / (1 - scatter) ** 2 * (1 + 3 * size**-0.5))
    scale = torch.maximum(powers.sum(1) - (antennas - 1) * noise, noise).detach()[:, None, None] + TINY
    noise = (noise[:, None, None] / scale).clamp_min(_LOWEST_NOISE)
    most = _MOST_EIGENBEAMS + _MORE_A_STREAM * (observation.grid.streams - 1)
    bases = [vectors[..., -most:].to(observation.dtype)]
    if antennas > most:
        bases.append(torch.fft.ifft(identity(vectors), norm="ortho").to(observation.dtype).expand_as(vectors))
    odds = prior_odds(observation)
    return [Beams(combine(basis.mH * scale.rsqrt(), observation.samples), basis, noise, scale, odds) for basis in bases]
