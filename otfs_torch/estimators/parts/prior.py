"""A sparse prior on the channel, learned from the frame itself."""

from typing import NamedTuple

import torch
from torch import Tensor

from otfs_torch.estimators.parts.window import Window
from otfs_torch.phy.maths import power

_EMPTY = 1e-10  # a power that counts as none, in a frame scaled to power 1


class Profiles(NamedTuple):
    """Each beam's `strength` `[frames, beams, 1, 1]`, and its shares along each axis, `[frames, beams, atoms]`."""

    strength: Tensor
    doppler: Tensor
    delay: Tensor


class Learning(NamedTuple):
    """The constants of `Prior.learn`, each `[frames, 1, 1, 1]`.

    Attributes:
        rate: the power to which each growth is raised.
        noise: a factor on the noise. Above 1, it keeps noise peaks from passing for paths.
        floor: what every atom keeps, in units of the estimate's error, so that a later step can still find it.
        pooling: how much more the atoms keep that other beams use.
    """

    rate: Tensor
    noise: Tensor
    floor: Tensor
    pooling: Tensor


class Prior:
    """The covariance strength·C_doppler ⊗ C_delay of each beam's coefficients, in the basis that makes it diagonal.

    Attributes:
        variance: `[frames, beams, dopplers, delays]`, in that basis.
    """

    def __init__(self, window: Window, profiles: Profiles) -> None:
        self.window, self.profiles, self.strength = window, profiles, profiles.strength
        axes = map(_diagonalise, (window.doppler_atoms, window.delay_atoms), profiles[1:])
        (left, right), self._atoms, self._spectra = zip(*axes, strict=True)
        self.left, self.right = left.to(window.by_slot.dtype), right.to(window.by_slot.dtype)
        self.variance = self.strength * self._spectra[0] * self._spectra[1].mT + _EMPTY

    def into(self, coefficients: Tensor) -> Tensor:
        """From the window's basis to this one."""
        return self.left.mT @ coefficients @ self.right

    def out_of(self, coefficients: Tensor) -> Tensor:
        """The inverse of `into`."""
        return self.left @ coefficients @ self.right.mT

    def error(self, noise: Tensor) -> Tensor:
        """`[frames, beams, 1, 1]`: the posterior's total variance, if each coefficient is measured in `noise`."""
        return (self.variance * noise / (self.variance + noise)).sum((2, 3), keepdim=True)

    def shrink(self, measured: Tensor, noise: Tensor) -> Tensor:
        """The posterior mean of coefficients that are `measured` in white `noise`, both in the window's basis."""
        return self.out_of(self.into(measured) * (self.variance / (self.variance + noise)))

    def learn(self, measured: Tensor, noise: Tensor, learning: Learning, limits: tuple[Tensor, Tensor]) -> Profiles:
        """One step of sparse Bayesian learning: each share grows by the power that it explains over its due.

        `measured` coefficients are in this basis and hold white `noise`. The strength stays within `limits`.
        """
        noise = noise * learning.noise
        precision = 1 / (self.variance + noise)
        whitened = measured * precision
        floor = (learning.floor * self.error(noise) / self.strength).clamp_max(1).squeeze(-1)
        weight = (self.strength / self.strength.sum(1, keepdim=True) * learning.pooling).squeeze(-1)

        def along(shares: Tensor, atoms: Tensor, values: Tensor, precision: Tensor, other: Tensor) -> Tensor:
            explained, due = power(atoms.mT.to(values.dtype) @ values) @ other, atoms.square().mT @ (precision @ other)
            shares = _shares(shares * ((explained / due).clamp(1e-4, 1e2).log() * learning.rate).exp().squeeze(-1))
            return _shares(shares + floor * ((shares * weight).sum(1, keepdim=True) + 1 / shares.shape[-1]) + 1e-7)

        explained, due = ((x * self.variance).sum((2, 3), keepdim=True) for x in (power(whitened), precision))
        return Profiles(
            torch.clamp(self.strength * (explained / due).clamp(0.05, 20).square(), *limits),
            along(self.profiles.doppler, self._atoms[0], whitened, precision, self._spectra[1]),
            along(self.profiles.delay, self._atoms[1], whitened.mT, precision.mT, self._spectra[0]),
        )


def flat_profiles(window: Window, strength: Tensor) -> Profiles:
    """Equal shares for all atoms."""
    counts = window.doppler_atoms.shape[1], window.delay_atoms.shape[1]
    return Profiles(strength, *(strength.new_full((*strength.shape[:2], count), 1 / count) for count in counts))


def _shares(powers: Tensor) -> Tensor:
    return powers / powers.sum(-1, keepdim=True)


def _diagonalise(atoms: Tensor, shares: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The eigenvectors, the atoms in their basis, and the eigenvalues as a column."""
    # Eigenvectors have no gradient where eigenvalues meet, so only the eigenvalues pass one.
    covariance = ((atoms * shares.detach().unsqueeze(-2)) @ atoms.mT).nan_to_num()
    basis = torch.linalg.eigh(covariance)[1]
    turned = basis.mT @ atoms
    return basis, turned, turned.square() @ shares.unsqueeze(-1)
