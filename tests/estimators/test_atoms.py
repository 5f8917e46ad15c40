import pytest
import torch

import otfs_torch as otfs
from otfs_torch.estimators.sparse.atoms import Atoms
from otfs_torch.phy.zak import to_spectrum


def relative_error(found, expected):
    return (found - expected).norm() / expected.norm()


@pytest.mark.parametrize(
    "changes", [{}, {"speed_kmh": 1500}, {"delay_bins": 33, "doppler_bins": 9, "subcarriers": "centred"}]
)
def test_taps_are_the_paths_and_their_adjoints(changes):
    grid, generator = otfs.load_scenario(**changes).grid, torch.Generator().manual_seed(0)

    def noise(*shape):
        return torch.randn(*shape, dtype=torch.cdouble, generator=generator)

    sent, received = noise(2, *grid.shape), noise(2, 3, *grid.shape)
    atoms, by_slot = Atoms(grid, sent), received.transpose(1, 2)
    copies = atoms.copies(to_spectrum(sent))
    correlations = atoms.correlations(by_slot, copies)
    coefficients = noise(*correlations.shape)
    paths, taps = atoms.paths(coefficients), atoms.taps(coefficients)

    assert relative_error((taps @ copies).transpose(1, 2), paths.forward(sent)) < 1e-3
    assert relative_error(atoms.gather(by_slot, taps), to_spectrum(paths.adjoint(received))) < 1e-3
    assert relative_error((coefficients.conj() * correlations).sum(), ((taps @ copies).conj() * by_slot).sum()) < 1e-9
