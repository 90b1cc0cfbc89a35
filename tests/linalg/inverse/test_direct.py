"""The exact inverse gives back the vectors whose loads it is given, however ranks share it out."""

import numpy as np
import pytest
from mpi4py import MPI

# isort: split
import dolfinx

from fem_ks.fem.space.lagrange import LagrangeSpace
from fem_ks.fem.space.quadrature import UniformQuadrature
from fem_ks.linalg.inverse import direct
from fem_ks.linalg.inverse.preconditioners import assemble_cells


@pytest.mark.mpi
@pytest.mark.parametrize("rows_per_rank", [200, 1000])
def test_groups_of_one_rank_or_of_several_invert(monkeypatch, rows_per_rank):
    monkeypatch.setattr(direct, "_ROWS_PER_RANK", rows_per_rank)
    quadrature = UniformQuadrature(dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, 6, 6, 6), 2)
    space = LagrangeSpace(quadrature, 1)
    matrices = space.create_matrices(quadrature.cells, 0.5, 0.7)
    matrix = assemble_cells(space, matrices, space.boundary)
    invert = direct.Factorisation(space, matrix, space.boundary)
    for columns in (1, 7):
        exact = np.sin(np.outer(space.halo.numbers, 1 + np.arange(columns)))
        exact[space.boundary] = 0
        assert np.allclose(invert(matrices @ exact), exact, atol=1e-10)
