"""What phonopy makes of a Hessian, for a chain of springs whose phonons have a closed form."""

import numpy as np
import phonopy
import pytest

from fem_ks.crystal.lattice import create_lattice
from fem_ks.nuclei.phonons import Phonons

SPRING, MASS = 0.1, 12.0
HIGHEST = 2 * np.sqrt(SPRING / (MASS * 1822.888486))  # Ha


@pytest.fixture(scope="module")
def chain():
    lattice = create_lattice(np.diag([0, 0, 3.0]), (False, False, True))
    phonons = Phonons(["C"], np.zeros((1, 3)), np.array([MASS]), lattice, (1, 1, 4))
    is_near = np.isclose(
        phonons.lattice.measure_distances(phonons.positions[:, None] - phonons.positions), 3
    )
    phonons.take(np.kron(SPRING * (2 * np.eye(4) - is_near), np.eye(3)), None, None)
    return phonons


def test_the_dispersion_is_a_sine_and_only_what_is_interpolated_is_in_doubt(chain):
    q = np.outer([0.1, 0.25, 0.5], [0, 0, 1])
    expected = 219474.63 * HIGHEST * np.sin(np.pi * q[:, 2:]) * np.ones(3)
    assert chain.find_frequencies(q) == pytest.approx(expected, rel=1e-5)
    errors = chain.estimate_interpolation(q)
    assert (
        errors[0] == pytest.approx(expected[0] * (1 - (15 / 16) ** 0.5), rel=1e-4)
        and not errors[1:].any()
    )


def test_the_zero_point_energy_and_the_number_of_states(chain):
    dos, thermal, *_ = chain.sum_over_zone()
    assert np.trapezoid(dos["states"], dos["frequencies"]) == pytest.approx(3, rel=0.01)
    assert thermal["free_energy"][0] == pytest.approx(3 * HIGHEST / np.pi, rel=1e-4)


def test_phonopy_reads_the_file(chain, tmp_path):
    chain.save(tmp_path / "phonopy_params.yaml")
    found = phonopy.load(tmp_path / "phonopy_params.yaml").run_qpoints([[0, 0, 0.5]]).frequencies
    assert found == pytest.approx(np.full((1, 3), 6579.684 * HIGHEST), rel=1e-5)
