"""A factorisation that runs short of work space is repeated, and one that fails says so."""

import numpy as np
import pytest
from mpi4py import MPI

# isort: split
import dolfinx

from fem_ks import ConvergenceError
from fem_ks.fem import forms
from fem_ks.fem.space.spaces import create_space
from fem_ks.fem.ufl.assembly import assemble_matrix
from fem_ks.linalg.inverse import mumps

pytestmark = pytest.mark.mpi


@pytest.fixture
def space():
    return create_space(dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, 6, 6, 6), 2)


def test_too_little_work_space_is_made_up_for(space, monkeypatch):
    matrix = assemble_matrix(forms.mass_form(space))
    monkeypatch.setattr(mumps, "_SPARE_MEMORY", (-90, 100))
    factors = mumps.Factors(matrix)
    assert factors.update() == 0
    assert factors.solver.getFactorMatrix().getMumpsIcntl(14) == 100
    ones, solution = matrix.createVecs()
    ones.set(1)
    factors.solver.apply(matrix * ones, solution)
    assert np.allclose(solution.array, 1)


def test_a_singular_matrix_is_an_error(space):
    matrix = assemble_matrix(forms.mass_form(space))
    matrix.zeroEntries()
    with pytest.raises(ConvergenceError, match="MUMPS"):
        mumps.Factors(matrix).update()
