"""The default engine repeats release 0.1.0 on that release's meshes: released/energies.json."""

import pytest
from compatibility.cases import MOLECULES, read_recorded, solve_on_stored_mesh
from numpy.testing import assert_allclose


@pytest.mark.mpi
@pytest.mark.parametrize("name", MOLECULES)
def test_the_energy_and_forces_are_those_of_the_release(name, monkeypatch):
    monkeypatch.setattr("fem_ks.atoms.neutral_atom._CORE_INTERVALS", 800)  # and on its tables
    result, expected = solve_on_stored_mesh(name), read_recorded("energies")[name]
    assert result.converged and result.n_dofs == expected["n_dofs"]
    assert result.total_energy == pytest.approx(expected["total_energy"], abs=1e-8)
    assert_allclose(result.forces, expected["forces"], atol=1e-5)
