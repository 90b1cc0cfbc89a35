"""The kernels' Lagrange rows against DOLFINx's, and their enrichment against closed forms."""

import numpy as np
import pytest
from mpi4py import MPI

# isort: split
import dolfinx
import ufl

from fem_ks.fem import forms
from fem_ks.fem.enriched.basis import EnrichedBasis
from fem_ks.fem.enriched.enrichment import Enrichment, Site
from fem_ks.fem.space.cell_matrices import CellMatrices
from fem_ks.fem.space.lagrange import LagrangeSpace
from fem_ks.fem.space.quadrature import Quadrature, read_corners
from fem_ks.fem.space.radial_table import RadialTable
from fem_ks.fem.space.rules import Rule
from fem_ks.fem.ufl.assembly import assemble_matrix
from fem_ks.fem.ufl.tabulated_basis import TabulatedBasis
from fem_ks.linalg.blocks.products import multiply_columns
from fem_ks.linalg.inverse.direct import Factorisation
from fem_ks.linalg.inverse.preconditioners import Helmholtz, Multigrid, assemble_cells

pytestmark = pytest.mark.mpi
CENTRE = np.array([0.1, -0.2, 0.05])


@pytest.fixture(scope="module")
def basis():
    """Cubic elements, with Gaussians of l = 0 to 3 on every cell, and two kinds of rule."""
    mesh = dolfinx.mesh.create_box(MPI.COMM_WORLD, [[-3, -3, -3], [3, 3, 3]], [5, 5, 5])
    corners = read_corners(mesh)
    rules = [Rule(15) if x[0, 0] > 0 else Rule(15, 10, apex=2) for x in corners]
    quadrature = Quadrature(mesh, rules, corners)
    table = RadialTable(lambda r: r ** np.arange(4)[:, None] * np.exp(-2 * r**2), range(4), 9.0)
    sites = [Site(0, table, np.ones(16))]
    space = LagrangeSpace(quadrature, 3)
    enrichment = Enrichment(space, quadrature, sites, CENTRE[None], tolerance=-1.0)
    return EnrichedBasis(enrichment, quadrature, CENTRE[None])


def create_block(basis, columns):
    block = np.zeros((basis.size, columns))
    block[: basis.space.size] = np.random.default_rng(basis.comm.rank).normal(
        size=(basis.space.size, columns)
    )
    return basis.space.halo.update_ghosts(block)


def assert_same_action(basis, matrices, form):
    block, halo = create_block(basis, 3), basis.enrichment.halo
    matrix = assemble_matrix(form)
    vector = matrix.createVecRight()
    for column, product in zip(block.T, halo.accumulate(matrices @ block).T, strict=True):
        vector.array[:] = column[: halo.owned]
        assert product[: halo.owned] == pytest.approx((matrix * vector).array, abs=1e-10)


def test_mass_and_kinetic_matrices_are_those_of_their_forms(basis):
    mass, kinetic = basis.create_mass_and_kinetic()
    assert_same_action(basis, mass, forms.mass_form(basis.space.V))
    assert_same_action(basis, kinetic, forms.kinetic_form(basis.space.V))


def test_the_potential_matrix_is_that_of_its_form(basis):
    def field(x):
        return [x[0] * x[1] - x[2] ** 2, x[1], 0.5 * x[0] * x[2], x[0] - x[2]]

    V, matrices = basis.space.V, basis.create_mass_and_kinetic()[0]
    matrices.edit()[:] = 0
    basis.add_potential(matrices, np.array(field(basis.quadrature.x)))
    scalar, *vector = field(ufl.SpatialCoordinate(V.mesh))
    assert_same_action(basis, matrices, forms.potential_form(V, scalar, ufl.as_vector(vector)))


def test_the_basis_holds_its_enrichment_functions_exactly(basis):
    """r^l exp(−ar²) Y_lm are orthogonal, with the kinetic energy a (l + 3/2)."""
    block = np.vstack(
        [
            basis.enrichment.sites[0]
            .table.evaluate(CENTRE, basis.space.locate_nodes(basis.quadrature))
            .T,
            np.eye(16),
        ]
    )
    block = basis.space.halo.update_ghosts(np.ascontiguousarray(block))
    M, K = (basis.comm.allreduce(block.T @ (A @ block)) for A in basis.create_mass_and_kinetic())
    ls = np.repeat(range(4), [1, 3, 5, 7])
    assert np.allclose(M / M.diagonal(), np.eye(16), atol=1e-4)
    assert K.diagonal() / M.diagonal() == pytest.approx(2 * (ls + 1.5), rel=1e-3)


def test_a_factorisation_inverts_and_multigrid_nearly_does(basis):
    space, quadrature = basis.space, basis.quadrature
    matrices = space.create_matrices(quadrature.cells, 0.5, 0.7)
    exact = create_block(basis, 2)[: space.size]
    exact[space.boundary] = 0
    loads = matrices @ exact
    matrix = assemble_cells(space, matrices, space.boundary)
    assert np.allclose(Factorisation(space, matrix, space.boundary)(loads), exact, atol=1e-9)
    error = exact - Multigrid(space, quadrature, Helmholtz(0.5, 0.7))(loads)
    before, after = (multiply_columns(space.comm, x, matrices @ x)[0] for x in (exact, error))
    assert np.all(after < 0.05 * before)


@pytest.mark.parametrize("dtype, tolerance", [(np.float64, 1e-13), (np.float32, 1e-5)])
@pytest.mark.parametrize("mass, columns", [(0.0, 1), (0.7, 1), (0.7, 3)])
def test_a_laplacian_multiplies_as_its_stored_matrices_do(basis, mass, columns, dtype, tolerance):
    space = basis.space
    laplacian = space.create_matrices(basis.quadrature.cells, 0.5, mass, dtype)
    block = create_block(basis, columns)[: space.size].astype(dtype)
    product, diagonal = -laplacian @ block, laplacian.diagonal(space.size)
    assert "values" not in vars(laplacian)
    stored = CellMatrices(space.layout, laplacian.values)
    assert abs(product + stored @ block).max() < tolerance * abs(product).max()
    assert np.allclose(diagonal, stored.diagonal(space.size), rtol=tolerance, atol=0)


@pytest.mark.parametrize("columns", [3, 41])  # with many, the density matrix is multiplied out
def test_a_density_is_numpy_s_in_either_precision_from_either_block(basis, columns):
    generator = np.random.default_rng(0)
    block, f = create_block(basis, columns), np.r_[generator.normal(size=columns - 1), 0]
    block[basis.space.size :] = generator.normal(size=(16, columns))
    plain = TabulatedBasis(basis.enrichment, basis.quadrature, CENTRE[None])
    expected = plain.compute_density(block, f, 5)
    for given, real in [(block, None), (block, np.float32), (block.astype(np.float32), None)]:
        error = abs(basis.compute_density(given, f, 5, real) - expected).max(axis=1)
        assert np.all(error < 1e-5 * abs(expected).max(axis=1))


def test_a_potential_in_single_precision_is_nearly_that_in_double(basis):
    field = np.random.default_rng(0).normal(size=(5, basis.quadrature.size))
    exact, rough = (
        CellMatrices(basis.layout, np.zeros(basis.layout.matrix_start[-1])) for _ in "ab"
    )
    basis.add_potential(exact, field)
    basis.add_potential(rough, field, single=True)
    assert 0 < abs(rough.values - exact.values).max() < 1e-5 * abs(exact.values).max()


def test_superposed_functions_are_their_closed_forms(basis):
    """Most of the centres are out of any one cell's reach."""
    centres, x = np.random.default_rng(0).uniform(-4, 4, (12, 3)), basis.quadrature.x
    table = RadialTable.spherical(lambda r: (1 - r**2 / 4) ** 4, 2.0)
    offsets = x - centres[:, :, None]
    base = np.maximum(1 - np.sum(offsets**2, axis=1, keepdims=True) / 4, 0)
    expected = np.concatenate([base**4, -2 * base**3 * offsets], axis=1).sum(axis=0)
    field = basis.quadrature.superpose([(table, centre) for centre in centres], 4)
    assert abs(field - expected).max() < 1e-6
