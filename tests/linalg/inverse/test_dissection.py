"""The direct solver, against the matrix that it inverts."""

import numpy as np
import pytest
from mpi4py import MPI

# isort: split
from dolfinx.mesh import create_unit_cube

from fem_ks.fem.space.lagrange import LagrangeSpace
from fem_ks.fem.space.quadrature import UniformQuadrature
from fem_ks.fem.space.unknowns import Unknowns
from fem_ks.linalg.inverse.dissection import Dissection


@pytest.mark.mpi
@pytest.mark.parametrize("divisions", [1, 5])
def test_it_gives_back_what_was_multiplied(divisions):
    quadrature = UniformQuadrature(create_unit_cube(MPI.COMM_WORLD, *[divisions] * 3), 2)
    space = LagrangeSpace(quadrature, 3)
    matrices = space.create_matrices(quadrature.cells, 1.0, 0.5)
    block = np.sin(space.locate_nodes(quadrature).T @ np.arange(9.0).reshape(3, 3))
    block[space.boundary] = 0
    solve = Dissection(quadrature, matrices, Unknowns(space.halo, space.boundary, space.size))
    assert solve(matrices @ block)[space.dofs] == pytest.approx(block[space.dofs], abs=1e-5)
    assert not solve(0 * block).any()
