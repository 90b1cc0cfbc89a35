"""Lattices against brute force, for every mix of periodic and open axes."""

from itertools import product

import numpy as np
import pytest

from fem_ks.crystal.lattice import OPEN, create_lattice

PLAIN = np.array([[4.0, 0.3, -0.2], [1.5, 5.0, 0.4], [-0.7, 1.1, -6.0]])  # left-handed
MIXES = [pbc for pbc in product((False, True), repeat=3) if any(pbc)]


def create_skew(pbc):
    """PLAIN's lattice, with multiples of its periodic rows added to each other."""
    shear = np.eye(3) + np.array([[0, 0, 0], [17, 0, 0], [-9, 31, 0]]) * np.outer(pbc, pbc)
    return create_lattice(shear @ PLAIN, pbc)


def list_translations(pbc):
    return np.array([*product(*(range(-8, 9) if each else [0] for each in pbc))]) @ PLAIN


def test_a_molecule_has_no_images():
    assert not OPEN and (OPEN.kind, OPEN.rank) == ("molecule", 0)
    assert OPEN.measure_distances(np.array([30.0, 40.0, 0.0])) == 50
    assert OPEN.list_shifts(np.zeros(3), 99).tolist() == [[0, 0, 0]]


@pytest.mark.parametrize("pbc", MIXES)
def test_a_skew_cell_is_reduced(pbc):
    lattice, rows = create_skew(pbc), PLAIN[list(pbc)]
    assert abs(np.linalg.det(lattice.reduction)) == pytest.approx(1)
    assert lattice.lengths.max() < 7
    assert lattice.measure == pytest.approx(np.sqrt(np.linalg.det(rows @ rows.T)))
    assert lattice.volume == pytest.approx(abs(np.linalg.det(PLAIN)))
    np.testing.assert_allclose(rows @ lattice.across, 0, atol=1e-9)


@pytest.mark.parametrize("pbc", MIXES)
def test_images_are_those_of_brute_force(pbc):
    lattice, offsets = create_skew(pbc), np.random.default_rng(1).uniform(-9, 9, (40, 3))
    distances = np.linalg.norm(offsets[:, None] + list_translations(pbc), axis=2)
    np.testing.assert_allclose(lattice.measure_distances(offsets), distances.min(axis=1))
    assert [len(lattice.list_shifts(each, 9)) for each in offsets] == [*(distances <= 9).sum(1)]


def test_a_kpoint_is_one_wave_vector_in_both_cells():
    lattice, kpoint = create_skew((True,) * 3), np.array([0.1, 0.25, -0.4])
    given = lattice.to_given(kpoint)
    np.testing.assert_allclose(np.linalg.solve(lattice.cell, given), lattice.inverse @ kpoint)
    np.testing.assert_allclose(lattice.from_given(given), kpoint)


def test_the_reduced_vectors_follow_a_strain():
    lattice, strain = create_skew((True,) * 3), np.diag([1.2, 0.9, 1.0])
    strained = lattice.with_cell(lattice.cell @ strain)
    np.testing.assert_allclose(strained.vectors, lattice.vectors @ strain)
