"""Paths through the zone. The lengths are those of the textbook zones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fem_ks import InputError
from fem_ks.crystal.band_path import create_band_path
from fem_ks.crystal.lattice import create_lattice

A = 10.0
FCC = A / 2 * np.array([[0.0, 1, 1], [1, 0, 1], [1, 1, 0]])
TURN = np.linalg.qr([[1, 2, 3], [-1, 0, 2], [4, 1, 1]])[0]


def measure_lines(path):
    return np.diff(path.distances[np.array(path.labels) != ""])


@pytest.mark.parametrize(
    "cell", [FCC, FCC[[1, 0, 2]] @ TURN, np.array([[1, 0, 0], [3, 1, 0], [-2, 4, 1]]) @ FCC]
)
def test_any_cell_of_a_lattice_has_its_path(cell):
    lattice = create_lattice(cell, [True] * 3)
    assert create_band_path(lattice).name == "GXWKGLUWLK,UX"
    path = create_band_path(lattice, "l-Γ-X | G K", count=50)
    assert path.name == "LGX,GK" and abs(len(path.labels) - 50) <= 2
    assert_allclose(measure_lines(path) * A / (2 * np.pi), [0.75**0.5, 1, 0, 1.125**0.5])
    k = path.kpoints[0] @ np.linalg.inv(cell).T
    assert np.linalg.norm(k) * A == pytest.approx(0.75**0.5)


@pytest.mark.parametrize("open_axis", range(3))
@pytest.mark.parametrize("cosine", [0.5, -0.5])
def test_a_hexagonal_slab_may_lie_any_way(open_axis, cosine):
    rows = A * np.array([[1, 0, 0], [cosine, 0.75**0.5, 0]]) @ TURN
    lattice = create_lattice(np.insert(rows, open_axis, 0, axis=0), np.arange(3) != open_axis)
    path = create_band_path(lattice)
    assert path.name == "GMKG" and not path.kpoints[:, open_axis].any()
    assert_allclose(measure_lines(path) * A / (2 * np.pi), [3**-0.5, 1 / 3, 2 / 3])


def test_a_wire_goes_to_the_end_of_its_zone():
    path = create_band_path(create_lattice(np.diag([0, 0, A]), [False, False, True]))
    assert path.name == "GX" and path.kpoints[-1].tolist() == [0, 0, 0.5]


@pytest.mark.parametrize("name", ["", "G", "GG", "GM", "GX,", "G?X", "1GX"])
def test_a_bad_path_is_refused_with_the_points_there_are(name):
    with pytest.raises(InputError, match="points G, K, L, U, W, X"):
        create_band_path(create_lattice(FCC, [True] * 3), name)
