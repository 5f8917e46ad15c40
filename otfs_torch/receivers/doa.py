"""The number of paths, their angles and the noise level, from one frame's samples."""

import math

import torch
from torch import Tensor

from otfs_torch.channel.array import steering
from otfs_torch.phy.maths import TINY, identity, pick, ratio, solve, steps, total_power

# A path must stand this many deviations above the noise: pure noise does so in about 1 frame in 1,000.
_DEVIATIONS = 4.5
# What rounding and angle errors leave of a strong path must not count as another one.
_DYNAMIC_RANGE = 1e-4
_GRID_POINTS_PER_BEAM = 4
_REFITS = 2


def covariance(samples: Tensor) -> Tensor:
    """`[frames, antennas, antennas]` in double precision, of `[frames, antennas, slots, samples]`."""
    flat = samples.detach().flatten(2)
    return (flat @ flat.mH).to(torch.complex128) / flat.shape[-1]


def find_angles(spatial: Tensor, snapshots: int, most: int) -> tuple[Tensor, Tensor]:
    """Sines `[frames, most]` and a mask of those that are paths, from the covariance `spatial`.

    Each round adds the direction with the most power outside the span of those before, and refits
    them all. A frame keeps the angles that it had when a round's best fell to the noise.
    """
    frames, antennas = spatial.shape[:2]
    spatial = ratio(spatial, _trace(spatial)[:, None, None])
    candidates = steps(_GRID_POINTS_PER_BEAM * antennas, spatial) * (2 / _GRID_POINTS_PER_BEAM / antennas) - 1
    vectors = steering(candidates, antennas).mT
    # The Wilson–Hilferty quantile of a mean of `snapshots` noise powers.
    threshold = (1 + _DEVIATIONS / (3 * math.sqrt(snapshots))) ** 3

    sines = candidates.new_zeros(frames, 0)
    kept = candidates.new_zeros(frames, most)
    found = [torch.ones(frames, dtype=torch.bool, device=spatial.device)]
    # The squared length of what is left of each candidate outside the span, and the power along that.
    whole = torch.linalg.vecdot(vectors, spatial @ vectors, dim=1).real
    length, heard, left = torch.full_like(whole, antennas), whole, _trace(spatial)
    for count in range(most):
        # Directions almost inside the span would fit noise with huge, opposite gains.
        gain = ratio(heard, length) * (length > 0.02 * antennas)
        best = gain.argmax(1)
        peak = pick(gain, best)
        noise = (left - peak) / max(antennas - count - 1, 1)
        found.append(found[-1] & (peak > threshold * noise) & (peak > _DYNAMIC_RANGE))

        sines = torch.cat([sines, candidates[best].unsqueeze(1)], 1)
        for _ in range(_REFITS):
            sines = _refit(sines, spatial)
        kept = torch.where(found[-1][:, None], torch.nn.functional.pad(sines, (0, most - count - 1)), kept)
        if count + 1 == most:
            break
        span = steering(sines, antennas).mT
        inverse, its_heard = _pseudo_inverse(span), spatial @ span
        inside, left = inverse @ vectors, _trace(spatial) - _trace(inverse @ its_heard)
        length = antennas - torch.linalg.vecdot(span.mH @ vectors, inside, dim=1).real
        mixed = span.mH @ its_heard @ inside - 2 * its_heard.mH @ vectors
        heard = whole + torch.linalg.vecdot(inside, mixed, dim=1).real
    return (kept + 1) % 2 - 1, torch.stack(found[1:], 1)


def noise_level(spatial: Tensor, snapshots: int, vectors: Tensor) -> Tensor:
    """`[frames]`: the noise power of one antenna, given steering `vectors` `[frames, beams, antennas]`.

    It is the power outside their span. A dense channel leaves signal there, so it is capped by `noise_limit`.
    """
    span = vectors.mT.to(spatial.dtype)
    outside = identity(spatial) - span @ _pseudo_inverse(span)
    room = _trace(outside)
    residual = torch.where(room > 0.5, ratio(_trace(outside @ spatial), room), math.inf)
    return torch.minimum(residual.clamp_min(_lowest_noise(spatial)), noise_limit(spatial, snapshots))


def noise_limit(spatial: Tensor, snapshots: int) -> Tensor:
    """`[frames]`: the most noise that the quietest tapered beam allows."""
    antennas = spatial.shape[-1]
    taper = torch.sin(math.pi * (steps(antennas, spatial) + 0.5) / antennas).square()
    beams = steering(steps(antennas, spatial) * (2 / antennas), antennas) * taper
    quietest = (torch.linalg.vecdot(beams, beams @ spatial.mT).real / total_power(beams)).amin(1)
    return (quietest * (1 + 1 / math.sqrt(snapshots)) ** 3).clamp_min(_lowest_noise(spatial))


def _lowest_noise(spatial: Tensor) -> Tensor:
    return 1e-9 * _trace(spatial) / spatial.shape[-1] + TINY


def _trace(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1).real.sum(-1)


def _pseudo_inverse(vectors: Tensor) -> Tensor:
    """Of `[frames, antennas, beams]`."""
    gram = vectors.mH @ vectors
    return solve(gram + 1e-9 * identity(gram), vectors.mH)


def _refit(sines: Tensor, spatial: Tensor) -> Tensor:
    """One Gauss–Newton step of all angles together on the power outside their span."""
    antennas = spatial.shape[-1]
    vectors = steering(sines, antennas).mT
    inverse, slopes = _pseudo_inverse(vectors), vectors * (1j * math.pi * steps(antennas, sines)[:, None])
    slopes = slopes - vectors @ (inverse @ slopes)
    sources = inverse @ spatial
    gradient = (sources * slopes.mT).sum(-1).real
    curvature = ((slopes.mH @ slopes) * (sources @ inverse.mH).mT).real
    damping = 1e-6 * _trace(curvature)[:, None, None] + TINY
    step = solve(curvature + damping * identity(curvature), gradient.unsqueeze(-1)).squeeze(-1)
    return sines + step.nan_to_num().clamp(-0.5 / antennas, 0.5 / antennas)
