"""The number of states below an energy, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fem_ks.crystal.kpoints import sample_zone
from fem_ks.crystal.lattice import create_lattice
from fem_ks.crystal.symmetry import find_symmetry
from fem_ks.crystal.tetrahedra import divide_zone

FCC = np.array([[0.0, 3, 3], [3, 0, 3], [3, 3, 0]])
SKEW = np.array([[1, 0, 0], [3, 1, 0], [-2, 4, -1]]) @ FCC
HEXAGONAL = np.array([[0.0, 0, 0], [0, 5, 0], [0, -2.5, 2.5 * 3**0.5]])


def test_a_chain_has_the_tight_binding_count():
    """ε = −cos ka has arccos(−ε) / π states below ε."""
    lattice = create_lattice(np.diag([0, 4.0, 0]), (False, True, False))
    grid = sample_zone(lattice, (1, 200, 1), False, None)
    levels = -np.cos(2 * np.pi * np.array(grid.kpoints)[:, [1]])
    zone, energies = divide_zone(lattice, grid), np.linspace(-0.9, 0.9, 7)
    assert_allclose(zone.count_states(levels, energies), np.arccos(-energies) / np.pi, atol=1e-4)
    assert zone.find_fermi_level(levels, 1 / 3) == pytest.approx(-0.5, abs=1e-4)


@pytest.mark.parametrize("is_given", [False, True])
@pytest.mark.parametrize(
    ("cell", "pbc"), [(FCC, [True] * 3), (SKEW, [True] * 3), (HEXAGONAL, [False, True, True])]
)
def test_free_electrons_fill_a_ball(cell, pbc, is_given):
    lattice = create_lattice(cell, pbc)
    symmetry = find_symmetry(lattice, np.zeros((1, 3)), ["X"])
    grid = sample_zone(lattice, tuple(np.where(pbc, 24, 1).tolist()), is_given, symmetry)
    k = 2 * np.pi * np.array(grid.kpoints) @ lattice.inverse.T
    reciprocal = create_lattice(2 * np.pi * lattice.inverse.T, pbc)
    levels, radius = reciprocal.measure_distances(k)[:, None] ** 2 / 2, 0.6
    ball = {2: np.pi * radius**2, 3: 4 / 3 * np.pi * radius**3}[lattice.rank]
    counts = divide_zone(lattice, grid).count_states(levels, np.array([-1, radius**2 / 2, 9]))
    assert_allclose(counts, [0, ball * lattice.measure / (2 * np.pi) ** lattice.rank, 1], 0.01)


def test_flat_bands_count_whole():
    lattice = create_lattice(FCC, [True] * 3)
    zone = divide_zone(lattice, sample_zone(lattice, (1, 1, 1), False, None))
    counts = zone.count_states(np.array([[-2.0, 1.0, 1.0]]), np.array([-3.0, 0.0, 2.0]))
    assert counts.tolist() == [0, 1, 3]
