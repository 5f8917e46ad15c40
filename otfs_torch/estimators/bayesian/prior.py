"""A sparse prior on the channel, learned from the frame itself."""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from otfs_torch.channel.window import Window
from otfs_torch.phy.maths import EMPTY, as_pairs, eigh, identity, power, sent_to

# A tap's power as a share of its beam's, and how often that is, before a frame has shown its own.
_TAP_POWERS = {0.0: 0.7, 0.003: 0.05, 0.01: 0.06, 0.03: 0.07, 0.1: 0.07, 0.3: 0.04, 1.0: 0.01}
_USUAL_TAPS = 8.0  # how many of a frame's taps those shares weigh as
_MIXTURE_STEPS = 3
_WEAKEST_STREAM = 1e-4  # of a beam's power
# The mixture itself tells noise peaks from paths, so it takes less of these two safeguards of `Learning`.
_TAP_NOISE, _TAP_FLOOR = 0.85, 0.2


class Profiles(NamedTuple):
    """Each beam's `strength` `[frames, beams, 1, 1]`, and its shares along each axis, `[frames, beams, atoms]`."""

    strength: Tensor
    doppler: Tensor
    delay: Tensor


class TapProfiles(NamedTuple):
    """On whole taps: each beam's `strength`, and the share of each tap, `[frames, beams, taps]`."""

    strength: Tensor
    taps: Tensor


class PowerProfiles(NamedTuple):
    """What a scenario's channels are like: mean shares `[atoms]` along each axis, and the `trust` in each.

    A trust is the number of well-measured coefficients that the frame must show to weigh as much.
    """

    doppler: Tensor
    delay: Tensor
    trust: Tensor


class Learning(NamedTuple):
    """The constants of `Prior.learn`, each `[frames, 1, 1, 1]`.

    Attributes:
        rate: the power to which each growth is raised.
        noise: a factor on the noise. Above 1, it keeps noise peaks from passing for paths.
        floor: what every atom keeps, in units of the estimate's error, so that a later step can still find it.
        pooling: how much more the atoms keep that other beams use.
        expected: a hyperprior, which stays in every step.
    """

    rate: Tensor
    noise: Tensor
    floor: Tensor
    pooling: Tensor
    expected: PowerProfiles | None = None


class Prior:
    """The covariance strength·C_doppler ⊗ C_delay of each beam's coefficients, in the basis that makes it diagonal.

    Attributes:
        variance: `[frames, beams, dopplers, delays]`, in that basis.
        vectors: the eigenvectors of both axes. `left` and `right` are the same, as complex numbers.
    """

    left: Tensor
    right: Tensor
    vectors: Sequence[Tensor] = ()

    def __init__(self, window: Window, profiles: Profiles, vectors: Sequence[Tensor] = ()) -> None:
        """On the `vectors` of other profiles, it keeps only its diagonal."""
        self.window, self.vectors = window, vectors or _eigenvectors(window, profiles)
        left, right = (x.mT.contiguous() for x in self.vectors)
        self._atoms = left @ window.doppler_atoms, right @ window.delay_atoms
        self._squares = [atoms.square() for atoms in self._atoms]
        self.left, self.right = left.to(window.by_slot.dtype).mT, right.to(window.by_slot.dtype).mT
        self._take(profiles)

    def of(self, profiles: Profiles | TapProfiles) -> "Prior":
        """Other profiles on the same vectors."""
        other = copy.copy(self)
        other._take(profiles)
        return other

    def _take(self, profiles: Profiles | TapProfiles) -> None:
        self.profiles, self.strength = profiles, profiles.strength
        self._spectra = [shares.unsqueeze(-2) @ x.mT for x, shares in zip(self._squares, profiles[1:], strict=True)]
        self.variance = self.strength * self._spectra[0].mT * self._spectra[1] + EMPTY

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

    def learn(
        self, measured: Tensor, noise: Tensor, learning: Learning, limits: tuple[Tensor, Tensor]
    ) -> Profiles | TapProfiles:
        """One step of sparse Bayesian learning: each share grows by the power that it explains over the expected one.

        `measured` coefficients are in this basis and hold white `noise`. The strength stays within `limits`.
        """
        noise = noise * learning.noise
        precision = 1 / (self.variance + noise)
        whitened = measured * precision
        floor = (learning.floor * self.error(noise) / self.strength).clamp_max(1).squeeze(-1)
        weight = (self.strength / self.strength.sum(1, keepdim=True) * learning.pooling).squeeze(-1)

        def along(axis: int, values: Tensor, precision: Tensor) -> Tensor:
            shares, atoms, other = self.profiles[1 + axis], self._atoms[axis], self._spectra[1 - axis]
            pairs = as_pairs(values)
            explained = (atoms * ((pairs * other.repeat_interleave(2, -1)) @ pairs.mT @ atoms)).sum(-2).unsqueeze(-1)
            foreseen = ((precision * other).sum(-1).unsqueeze(-2) @ self._squares[axis]).mT
            if self.window.grid.tx_antennas > 1:
                explained, foreseen = (
                    self._with_its_users(x * self.strength) / self.strength for x in (explained, foreseen)
                )
            if learning.expected is not None:
                mean, trust = learning.expected[axis].unsqueeze(-1), learning.expected.trust[axis] / shares.shape[-1]
                weight_of_prior = trust / (self.strength * shares.unsqueeze(-1))
                explained, foreseen = (
                    explained + weight_of_prior * mean / shares.unsqueeze(-1),
                    foreseen + weight_of_prior,
                )
            shares = _shares(shares * ((explained / foreseen).clamp(1e-4, 1e2).log() * learning.rate).exp().squeeze(-1))
            return _shares(shares + floor * ((shares * weight).sum(1, keepdim=True) + 1 / shares.shape[-1]) + 1e-7)

        return Profiles(
            self._strength(whitened, precision, limits),
            along(0, whitened, precision),
            along(1, whitened.mT.contiguous(), precision.mT),
        )

    def _with_its_users(self, evidence: Tensor) -> Tensor:
        """A user's antennas share their paths, so their evidence adds up."""
        by_antenna = evidence.unflatten(1, (-1, self.window.grid.tx_antennas))
        return by_antenna.sum(2, keepdim=True).expand_as(by_antenna).flatten(1, 2)

    def _strength(self, whitened: Tensor, precision: Tensor, limits: tuple[Tensor, Tensor]) -> Tensor:
        explained, foreseen = ((x * self.variance).sum((2, 3), keepdim=True) for x in (power(whitened), precision))
        return torch.clamp(self.strength * (explained / foreseen).clamp(0.05, 20).square(), *limits)


class TapPrior(Prior):
    """On whole taps, each has a variance of its own, and either holds a path or is empty."""

    def __init__(self, window: Window, profiles: TapProfiles) -> None:
        self.window, self.left, self.right = window, identity(window.by_slot), identity(window.by_subcarrier.mT)
        self._take(profiles)

    def _take(self, profiles: Profiles | TapProfiles) -> None:
        self.profiles, self.strength = profiles, profiles.strength
        self.variance = self.strength * profiles[1].unflatten(2, (len(self.left), -1)) + EMPTY

    def into(self, coefficients: Tensor) -> Tensor:
        return coefficients

    out_of = into

    def learn(self, measured: Tensor, noise: Tensor, learning: Learning, limits: tuple[Tensor, Tensor]) -> TapProfiles:
        """Each tap is drawn from a mixture of Gaussians, whose weights the frame's own taps refine.

        The new variance is the one whose Wiener gain gives that mixture's posterior mean.
        """
        noise, heard = noise * learning.noise * _TAP_NOISE, power(measured)
        scales, usual = sent_to(list(_TAP_POWERS.items()), heard).T[..., None, None, None, None]
        total, taps = scales * limits[1] + noise, heard[0, 0].numel()
        evidence = -total.log() - heard / total + (scales > 0) * self._odds_of_a_path(noise, learning.expected)
        weights = usual
        for _ in range(_MIXTURE_STEPS):
            belief = (evidence + weights.log()).softmax(0)
            weights = (belief.sum((3, 4), keepdim=True) + _USUAL_TAPS * usual) / (taps + _USUAL_TAPS)
        gain, loss = ((belief * part / total).sum(0) for part in (scales * limits[1], noise))
        variance = noise * gain / loss + learning.floor * _TAP_FLOOR * self.error(noise) / taps
        damped = (self.variance.log() + learning.rate.clamp_max(1) * (variance / self.variance + EMPTY).log()).exp()
        return TapProfiles(damped.sum((2, 3), keepdim=True), _shares(damped.flatten(2)))

    def _odds_of_a_path(self, noise: Tensor, expected: PowerProfiles | None) -> Tensor:
        """How much likelier than elsewhere a path is at each tap, by the other beams and the scenario. Logarithms."""
        active = self.variance / (self.variance + noise)
        others = (active.sum(1, keepdim=True) - active) / max(active.shape[1] - 1, 1) + 0.2
        odds = (others / others.mean((2, 3), keepdim=True)).log()
        if expected is None:
            return odds
        trust = expected.trust.mean() / (1 + expected.trust.mean())
        return odds + trust * (expected.doppler.unsqueeze(1) * expected.delay * active[0, 0].numel()).log()


def prior_of(window: Window, profiles: Profiles | TapProfiles, vectors: Sequence[Tensor] = ()) -> Prior:
    """The prior that these profiles describe."""
    return TapPrior(window, profiles) if isinstance(profiles, TapProfiles) else Prior(window, profiles, vectors)


def fitted_prior(
    window: Window,
    profiles: Profiles | TapProfiles,
    measured: Tensor,
    noise: Tensor,
    learning: Learning,
    limits: tuple[Tensor, Tensor],
    sharing: Sequence[int],
) -> Prior:
    """After steps of `Prior.learn` on coefficients that are `measured` in the window's basis.

    Each step ends with new eigenvectors that so many neighbouring beams are `sharing`, or at 0 with the old ones.
    All beams share the first.
    """
    beams = profiles.strength.shape[1] // window.grid.streams
    prior = prior_of(window, profiles, _shared_vectors(window, profiles, beams))
    for count in sharing:
        profiles = prior.learn(prior.into(measured), noise, learning, limits)
        if count:
            prior = prior_of(window, profiles, _shared_vectors(window, profiles, math.gcd(count, beams)))
        else:
            prior = prior.of(profiles)
    return prior


def limits_of(window: Window, strengths: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    """The least and the most strength of each beam's coefficients. One of several streams may have next to none."""
    least, most = map(window.of_beams, strengths)
    return least if window.grid.streams == 1 else least * _WEAKEST_STREAM, most


def flat_profiles(window: Window, strength: Tensor) -> Profiles | TapProfiles:
    """Equal shares for all atoms."""
    if window.grid.whole_taps:
        return TapProfiles(strength, strength.new_full((*strength.shape[:2], window.size), 1 / window.size))
    counts = window.doppler_atoms.shape[1], window.delay_atoms.shape[1]
    return Profiles(strength, *(strength.new_full((*strength.shape[:2], count), 1 / count) for count in counts))


def _shares(powers: Tensor) -> Tensor:
    return powers / powers.sum(-1, keepdim=True)


def _shared_vectors(window: Window, profiles: Profiles | TapProfiles, beams: int) -> Sequence[Tensor]:
    """Those of each stream's mean profiles on so many neighbouring `beams`; or none, where each has its own."""
    if isinstance(profiles, TapProfiles) or beams == 1:
        return ()
    groups = -1, beams, window.grid.streams
    strength, *shares = (x.flatten(2).unflatten(1, groups) for x in profiles)
    weights = (strength + EMPTY) / (strength + EMPTY).sum(2, keepdim=True)
    vectors = _eigenvectors(window, Profiles(strength, *((weights * x).sum(2) for x in shares)))
    return [x.repeat_interleave(beams, 1).flatten(1, 2) for x in vectors]


def _eigenvectors(window: Window, profiles: Profiles) -> list[Tensor]:
    """Of both axes' covariances in one call, since each call waits for the device.

    The smaller ones are padded with eigenvalues of −1, which come first and cost next to nothing.
    """
    # Eigenvectors have no gradient where eigenvalues meet, so only the eigenvalues pass one.
    axes = zip((window.doppler_atoms, window.delay_atoms), profiles[1:], strict=True)
    covariances = [(atoms * shares.detach().unsqueeze(-2)) @ atoms.mT for atoms, shares in axes]
    sizes = [x.shape[-1] for x in covariances]
    padded = (-identity(covariances[sizes.index(max(sizes))])).repeat(len(sizes), *covariances[0].shape[:-2], 1, 1)
    for place, matrix, size in zip(padded.unbind(), covariances, sizes, strict=True):
        place[..., :size, :size] = matrix
    vectors = eigh(padded.nan_to_num_())[1]
    return [own[..., :size, -size:] for own, size in zip(vectors, sizes, strict=True)]
