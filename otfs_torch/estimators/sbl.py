"""Sparse Bayesian learning on a virtual grid, after Wei, Yuan, Li, Yuan and Ng (arXiv 2101.05629)."""

from typing import Any

import torch
from torch import Tensor

from otfs_torch.estimators.sparse.dictionary import Dictionary
from otfs_torch.estimators.sparse.passes import Measurement, SparseEstimator, SparseFit, whole_tap_level
from otfs_torch.inputs import values
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import identity, total_power, whitening


class Sbl(SparseEstimator):
    """Each atom's weight is Gaussian with a variance γ of its own, shared by the antennas and learned from the frame.

    With Σ = (ΦᴴWΦ + Γ⁻¹)⁻¹ and μ = Σ·ΦᴴW·y, an iteration sets γ_i to ‖μ_i‖²/(1 − Σ_ii/γ_i). The source moves each
    atom off the grid by a first-order term. Here neighbouring atoms span the paths between them instead.
    On whole taps that rule keeps every noise peak above 1σ, so each tap is also weighed by the odds that it is a path.

    Args:
        pilot: any pilot. The default PDR is −7.5 dB in a guard, and else −5 dB.
        passes: fits; each one after the first cancels the data.
        iterations: of γ in the first pass. Later passes go on from there, with half as many.
        oversampling: atoms to a bin, along each axis.
    """

    def __init__(self, pilot: Any = "guarded", passes: int = 4, iterations: int = 4, oversampling: int = 2) -> None:
        super().__init__(pilot, passes, oversampling)
        self.iterations = values.whole(1, 1000)(iterations)

    def fit(self, dictionary: Dictionary, measurement: Measurement, state: Tensor | None) -> SparseFit:
        bins, precision, directions = measurement
        gram, matched = dictionary.normal_equations(bins, precision)
        count = gram.shape[-1]
        # An atom keeps a little prior, about its share of the fit's error, so that a later pass can still find it.
        floor = 0.05 / (precision @ dictionary.energies).mean(1, keepdim=True)
        prior = torch.full_like(matched[..., 0].real, 1 / count) if state is None else state
        for _ in range(self.iterations if state is None else (self.iterations + 1) // 2):
            weights, used = _posterior(gram, matched, prior)
            shown, spent = (_over_a_users_antennas(x, dictionary.grid) for x in (total_power(weights), used))
            prior = shown / spent.clamp_min(1e-5) + floor
        weights, used = _posterior(gram, matched, prior)
        if dictionary.grid.whole_taps:
            unsure = (1 - used).clamp_min(1e-6)
            snr = total_power(weights) / (prior * used.clamp_min(1e-5) * unsure)
            odds = (snr - whole_tap_level(dictionary, directions).unsqueeze(1)) * directions.sqrt().unsqueeze(1)
            # The variance whose Wiener gain is the present one times the probability of a path.
            kept = 1 / (1 + (-odds).clamp_max(30).exp() / unsure)
            weights, used = _posterior(gram, matched, prior * kept)
        return SparseFit(dictionary.paths(weights), used.sum(1), prior)


def _over_a_users_antennas(values: Tensor, grid: Grid) -> Tensor:
    """They share their paths, and so each atom's variance."""
    by_antenna = values.unflatten(1, (grid.streams // grid.tx_antennas, grid.tx_antennas, -1))
    return by_antenna.mean(2, keepdim=True).expand_as(by_antenna).flatten(1)


def _posterior(gram: Tensor, matched: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
    """μ `[frames, atoms, antennas]`, and 1 − Σ_ii/γ_i: how far the samples, and not the prior, decide each weight."""
    root, unit = prior.sqrt().unsqueeze(-1), identity(gram)
    whiten, _ = whitening(torch.addcmul(unit, gram, root * root.mT))
    return root * (whiten.mH @ (whiten @ (root * matched))), 1 - total_power(whiten.mT)
