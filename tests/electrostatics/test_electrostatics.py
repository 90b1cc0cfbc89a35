import numpy as np
import pytest
from mpi4py import MPI

# isort: split
import dolfinx
from scipy.special import erf

from fem_ks import InputError, solve_poisson
from fem_ks.fem.space.spaces import boundary_dofs

pytestmark = pytest.mark.mpi


@pytest.fixture(scope="module")
def mesh():
    mesh = dolfinx.mesh.create_box(MPI.COMM_WORLD, [[-1, -1, -1], [1, 1, 1]], [6, 6, 6])
    mesh.geometry.x[:] = 7 * np.sinh(1.5 * mesh.geometry.x) / np.sinh(1.5)
    return mesh


def gaussian(x, z):
    return np.exp(-(x[0] ** 2 + x[1] ** 2 + (x[2] - z) ** 2) / 2) / (2 * np.pi) ** 1.5


def test_a_charged_and_polar_density_in_open_space(mesh):
    """Against the closed forms for Gaussians."""
    V = dolfinx.fem.functionspace(mesh, ("Lagrange", 5))
    result = solve_poisson(V, lambda x: 2 * gaussian(x, 0.7) - gaussian(x, -0.7))
    assert result.energy == pytest.approx(5 / (2 * np.sqrt(np.pi)) - 2 * erf(0.7) / 1.4, abs=3e-5)
    edge = boundary_dofs(V)
    x = V.tabulate_dof_coordinates()[edge]
    exact = sum(q / np.linalg.norm(x - [0, 0, z], axis=1) for q, z in [(2, 0.7), (-1, -0.7)])
    assert result.potential.x.array[edge] == pytest.approx(exact, abs=1e-4)


def test_boundary_conditions_of_ones_own():
    """V = 1 + 2πx(1 − x) for ρ = 1."""
    V = dolfinx.fem.functionspace(dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 8), ("P", 2))
    result = solve_poisson(V, 1.0, bcs=[dolfinx.fem.dirichletbc(1.0, boundary_dofs(V), V)])
    x = V.tabulate_dof_coordinates()[:, 0]
    assert result.potential.x.array == pytest.approx(1 + 2 * np.pi * x * (1 - x))
    assert result.energy == pytest.approx(0.5 + np.pi / 6)
    assert result.matrix.getSize() == (17, 17)


def test_problems_without_a_solution_are_refused(mesh):
    with pytest.raises(InputError, match="enlarge the mesh"):
        solve_poisson(mesh, 1.0)
    with pytest.raises(InputError, match="fix no dof"):
        solve_poisson(mesh, 1.0, bcs=[])
    with pytest.raises(InputError, match="tetrahedra"):
        solve_poisson(dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4), 1.0)


def test_a_condition_on_another_space_is_refused():
    V = dolfinx.fem.functionspace(dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 8), ("P", 1))
    with pytest.raises(InputError, match="another space"):
        solve_poisson(V.mesh, 1.0, bcs=dolfinx.fem.dirichletbc(0.0, boundary_dofs(V), V))
