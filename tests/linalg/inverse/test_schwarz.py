"""The Schwarz sweep against its own matrix, and on several ranks against one."""

import numpy as np
import pytest
from mpi4py import MPI

# isort: split
import dolfinx

from fem_ks.fem.space.lagrange import LagrangeSpace
from fem_ks.fem.space.quadrature import Quadrature, read_corners
from fem_ks.fem.space.rules import Rule
from fem_ks.linalg.blocks.products import multiply_columns
from fem_ks.linalg.inverse.preconditioners import Helmholtz
from fem_ks.linalg.inverse.schwarz import Schwarz

pytestmark = pytest.mark.mpi


def measure_remainders(comm, degree):
    """The share of some waves' energy that is left in the error, from long waves to noise."""
    mesh = dolfinx.mesh.create_box(comm, [[-3, -3, -3], [3, 3, 3]], [4, 4, 4])
    corners = read_corners(mesh)
    quadrature = Quadrature(mesh, [Rule(2)] * len(corners), corners)
    space = LagrangeSpace(quadrature, degree)
    exact = np.sin(
        np.outer([1, 2.3, 3.7] @ space.locate_nodes(quadrature), np.geomspace(0.1, 99, 9))
    )
    exact[space.boundary] = 0
    matrices = space.create_matrices(quadrature.cells, 0.5, 0.7)
    error = exact - Schwarz(space, quadrature, Helmholtz(0.5, 0.7))(matrices @ exact)
    assert not error[space.boundary].any()
    before, after = (multiply_columns(comm, x, matrices @ x)[0] for x in (exact, error))
    return after / before


@pytest.mark.parametrize("degree", [2, 4])
def test_one_sweep_lessens_every_wave_alike_on_any_number_of_ranks(degree):
    remainders = measure_remainders(MPI.COMM_WORLD, degree)
    assert remainders.max() < 0.5 and remainders[-1] < 0.1
    assert remainders == pytest.approx(measure_remainders(MPI.COMM_SELF, degree), rel=1e-4)
