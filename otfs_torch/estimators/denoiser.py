"""The usual learned estimator: a residual network that cleans up the least-squares estimate."""

import math

import torch
from torch import Tensor, nn

from otfs_torch.channel.paths import Paths
from otfs_torch.estimators.ls import Ls, least_squares
from otfs_torch.estimators.sparse.dictionary import Dictionary
from otfs_torch.estimators.sparse.passes import in_passes
from otfs_torch.inputs import values
from otfs_torch.phy.maths import TINY, phasor, power
from otfs_torch.receivers.observation import Observation

_KERNEL = 5
_FEATURES = 11
_TAILS = 0.05  # of a fractional channel's power: about what whole taps miss of it


class Denoiser(Ls):
    """ĥ = ĥ_LS − residual(ĥ_LS), from a convolutional network on the delay-Doppler image. Untrained, it equals `ls`.

    The network sees the image in units of its noise, and gives the residual as a small filter for each tap. So it does
    not depend on the samples' scale or phase, and fits any grid, window and array. Along an axis that is not whole,
    the image has half bins, which can hold a fractional path.

    Args:
        width: the channels of each convolution.
        blocks: of two convolutions each.
        passes: each one after the first cancels the data, and runs the network on what is left.
    """

    any_array = True
    free_options = ("passes",)

    def __init__(self, width: int = 32, blocks: int = 3, passes: int = 1) -> None:
        super().__init__()
        self.passes = values.whole(1, 100)(passes)
        self.uses_prior = self.passes > 1
        width, blocks = values.whole(1, 1024)(width), values.whole(1, 100)(blocks)
        self.first = nn.Conv2d(_FEATURES, width, 3, padding=1)
        self.blocks = nn.ModuleList(_Block(width) for _ in range(blocks))
        self.last = nn.Conv2d(width, _KERNEL**2 + 1, 1)
        for parameter in self.last.parameters():
            nn.init.zeros_(parameter)

    def forward(self, observation: Observation) -> Paths:
        return in_passes(self._one_pass, observation, self.passes)

    def _one_pass(self, observation: Observation) -> Paths:
        transmitter, grid = observation.transmitter, observation.grid
        taps, lattice = Dictionary(transmitter, oversampling=1), Dictionary(transmitter, oversampling=2, cover=True)
        weights, noise = least_squares(taps, observation)
        # With phases that count from the frame's middle, a path's shape in the image is real.
        centring = phasor(math.pi * (lattice.doppler * grid.middle[0] - lattice.delay * grid.middle[1]))
        on_taps = ((lattice.delay[:, None] == taps.delay) & (lattice.doppler[:, None] == taps.doppler)).to(weights)
        start = (on_taps @ weights).mT * centring
        bins = transmitter.waveform.from_samples(observation.samples).flatten(2)
        image = lattice.correlate(bins) * centring / transmitter.pilot_energy
        start, image = (x.unflatten(2, (-1, lattice.run)) for x in (start, image))

        heard = (power(observation.samples).mean((1, 2, 3)) + TINY)[:, None, None, None]
        noise = torch.maximum(noise[:, None, None, None], 1e-7 * heard)
        unit = noise + _TAILS * heard * (not grid.whole_dopplers)
        outputs = self._network(_features(observation, image, on_taps.real.sum(1), noise, heard))
        residual = _filtered(_limited(image, unit), outputs[:, 1:]) + _limited(start, unit) * outputs[:, :1]
        paths = lattice.paths(((start - residual).flatten(2) * centring.conj()).mT)
        paths.error = noise.flatten() * (power(start - residual).mean(1) > noise[:, 0]).sum((1, 2))
        return paths

    def _network(self, features: Tensor) -> Tensor:
        hidden = self.first(features)
        for block in self.blocks:
            hidden = block(hidden)
        return self.last(nn.functional.silu(hidden))


class _Block(nn.Module):
    """Two convolutions, and the image's mean, from which a threshold can adapt to how full the window is."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.near, self.next = (nn.Conv2d(width, width, 3, padding=1) for _ in range(2))
        self.whole = nn.Linear(width, width)

    def forward(self, hidden: Tensor) -> Tensor:
        active = nn.functional.silu(hidden)
        return hidden + self.next(
            nn.functional.silu(self.near(active) + self.whole(active.mean((2, 3)))[..., None, None])
        )


def _features(observation: Observation, image: Tensor, on_taps: Tensor, noise: Tensor, heard: Tensor) -> Tensor:
    """`[frames, features, delays, dopplers]`, pooled over the antennas."""
    grid, strength = observation.grid, power(image).mean(1, keepdim=True)
    alike = [
        (image * image.roll(1, axis).conj()).real.mean(1, keepdim=True) / (strength + strength.roll(1, axis) + noise)
        for axis in (2, 3)
    ]
    relative = (strength / heard + 1e-8).sqrt()
    planes = (strength / noise + 1).log() / 2 - 1, (strength / noise / 8).clamp_max(2), 2 * relative, *alike
    settings = grid.whole_delays, grid.whole_dopplers, min(math.log2(observation.antennas), 3) / 2
    constants = [torch.full_like(noise, value) for value in settings]
    places = on_taps.view(1, 1, *image.shape[2:])
    level = (noise / heard).clamp(1e-5, 1).log() / 3 + 2
    return torch.cat(torch.broadcast_tensors(*planes, level, places, torch.ones_like(places), *constants), 1)


def _limited(image: Tensor, unit: Tensor) -> Tensor:
    """Weak taps as they are, and strong ones cut down to the `unit` of power, so that no residual is larger."""
    return image * (1 + power(image).mean(1, keepdim=True) / (4 * unit)).rsqrt()


def _filtered(image: Tensor, kernels: Tensor) -> Tensor:
    """`[frames, antennas, delays, dopplers]` through a real kernel for each place."""
    padded = nn.functional.pad(image, [_KERNEL // 2] * 4)
    patches = padded.unfold(2, _KERNEL, 1).unfold(3, _KERNEL, 1).flatten(-2)
    return (patches * kernels.movedim(1, -1).unsqueeze(1)).sum(-1) / _KERNEL
