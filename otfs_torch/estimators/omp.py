"""Orthogonal matching pursuit on a dictionary of fractional delays and Dopplers."""

import math
from typing import Any

import torch
from torch import Tensor

from otfs_torch.estimators.sparse.dictionary import Dictionary
from otfs_torch.estimators.sparse.passes import Measurement, SparseEstimator, SparseFit, whole_tap_level
from otfs_torch.inputs import values
from otfs_torch.phy.maths import identity, pick, power, solve, total_power

_THRESHOLD = 1.7
_MAX_ATOMS = 64
_PRIOR = 0.1  # of the frame's power, for one atom: it tames those that the guard hardly shows
_RIDGE = 1e-5  # of an atom's own energy: neighbours are almost parallel


class Omp(SparseEstimator):
    """Adds the atom that correlates most with the residual, and refits all chosen ones by least squares.

    The antennas share the atoms, as in the simultaneous OMP of Tropp, Gilbert and Strauss. The atoms are fractional,
    and the pursuit stops where the best one no longer stands out of the noise.

    Args:
        pilot: any pilot. The default PDR is −7.5 dB in a guard, and else −5 dB.
        passes: fits; each one after the first cancels the data.
        threshold: in standard deviations of the noise on an atom's weight. By default 1.7, since fractional paths have
            weak tails; and on whole taps, above the noise's highest peak.
        oversampling: atoms to a bin, along each axis.
        order_recursive: scale each atom's correlation by the part of it that the chosen ones do not span.
            The textbook rule, without this, stalls early on atoms that are this close.
    """

    def __init__(
        self,
        pilot: Any = "guarded",
        passes: int = 4,
        threshold: float | None = None,
        oversampling: int = 4,
        order_recursive: bool = True,
    ) -> None:
        super().__init__(pilot, passes, oversampling)
        self.threshold = _THRESHOLD if threshold is None else values.number(0, 100)(threshold)
        self.order_recursive, self._has_threshold = order_recursive, threshold is not None

    def fit(self, dictionary: Dictionary, measurement: Measurement, state: None) -> SparseFit:
        bins, precision, directions = measurement
        by_bin, energy = (precision @ dictionary.zones).unsqueeze(1), precision @ dictionary.energies
        matched = dictionary.correlate(bins * by_bin).mT
        # Noise summed over several directions scatters less about its mean of 1.
        level = 1 + (self.threshold**2 - 1) * directions.rsqrt()
        if dictionary.grid.whole_taps and not self._has_threshold:
            level = whole_tap_level(dictionary, directions)
        chosen, kept = self._pursue(dictionary, by_bin, energy, matched, level)

        atoms = dictionary.atoms[chosen] * kept.unsqueeze(-1)
        gram = (atoms * by_bin).conj() @ atoms.mT
        ridge = _ridge(energy.gather(1, chosen)).unsqueeze(-1) * identity(gram)
        weights = solve(gram + ridge, (atoms * by_bin).conj() @ bins.mT)
        return SparseFit(dictionary.paths(weights, chosen), kept.sum(1))

    @torch.no_grad()
    def _pursue(
        self, dictionary: Dictionary, by_bin: Tensor, energy: Tensor, matched: Tensor, level: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The atoms `[frames, steps]` in the order found, and whether each is kept. The first always is."""
        grid = dictionary.grid
        frames, every = (torch.arange(size, device=matched.device) for size in energy.shape)
        in_window = math.ceil((grid.max_delay - grid.min_delay + 2) * (2 * grid.max_doppler + 2))
        most = min(min(in_window, _MAX_ATOMS) * grid.streams, len(every))
        # Row i: every atom's correlation with the i-th chosen one, once that is made orthogonal to those before.
        basis = matched.new_zeros(len(matched), most, matched.shape[1])
        left, ridge = energy, _ridge(energy)
        chosen: list[Tensor] = []
        kept: list[Tensor] = []
        for step in range(most):
            strength = total_power(matched)
            score = strength / (left.clamp_min(0) + ridge)
            best = (score if self.order_recursive else strength / energy).argmax(1)
            chosen.append(best)
            kept.append(kept[-1] & (pick(score, best) > level) if step else best >= 0)
            column = dictionary.correlate(dictionary.atoms[best] * by_bin.squeeze(1))
            column = column - (basis[frames, :step, best].conj().unsqueeze(1) @ basis[:, :step]).squeeze(1)
            length = (pick(left, best).clamp_min(0) + pick(ridge, best)).rsqrt().unsqueeze(1)
            basis[:, step] = column * length
            left = left - power(basis[:, step])
            matched = matched - basis[:, step].unsqueeze(2) * (matched[frames, best] * length).unsqueeze(1)
            matched = matched * (every != best.unsqueeze(1)).unsqueeze(2)
        return torch.stack(chosen, 1), torch.stack(kept, 1)


def _ridge(energy: Tensor) -> Tensor:
    return _RIDGE * energy + 1 / _PRIOR
