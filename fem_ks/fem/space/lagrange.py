"""A DOLFINx Lagrange space seen from the quadrature points."""

from copy import copy
from functools import cache, cached_property

import basix
import dolfinx
import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.fem.space.cell_matrices import Layout
from fem_ks.fem.space.cells import Cells, to_hats
from fem_ks.fem.space.halo import Halo
from fem_ks.fem.space.laplacian import Laplacian
from fem_ks.fem.space.quadrature import Quadrature
from fem_ks.fem.space.rules import Rule, create_rule
from fem_ks.fem.space.spaces import boundary_dofs, create_space
from fem_ks.fem.space.tiling import count_steps


class LagrangeSpace:
    """The dofs of a Lagrange space, which stay the same when the mesh moves. Collective.

    Attributes:
        dofs: Each cell's rows, in the quadrature's order of cells; shape (cells, nodes).
        shifts: Of those, if the space is periodic; see `fem_ks.fem.space.tiling`.
        boundary: The rows on the boundary.
        node_hats: The nodes' barycentric coordinates; shape (dim + 1, nodes).
    """

    def __init__(self, quadrature: Quadrature, degree: int) -> None:
        self.degree, self.comm, self.dim = degree, quadrature.comm, quadrature.dim
        self._mesh = quadrature.mesh
        self.shifts: Indices | None = None
        if tiling := quadrature.tiling:
            self.dofs, self.shifts, numbering = tiling.number_nodes(self.comm, degree)
            self.halo = Halo(self.comm, numbering)
            self.boundary = self._find_rows_on(*quadrature.find_exterior_facets())
        else:
            self.dofs = self.V.dofmap.list[quadrature.order].astype(np.int64)
            self.halo = Halo(self.comm, self.V.dofmap.index_map)
            self.boundary = boundary_dofs(self.V)
        self.nodes, self.size = self.dofs.shape[1], self.halo.local
        self.layout = Layout(self.dofs.ravel(), np.full(len(self.dofs), self.nodes), self.size)
        self.node_hats = to_hats(create_element(degree, self.dim).points)

    @cached_property
    def V(self) -> dolfinx.fem.FunctionSpace:  # noqa: N802 (DOLFINx's usual name)
        """DOLFINx's space, which has a dof for each image of a node. Collective at first."""
        return create_space(self._mesh, self.degree)

    @cached_property
    def hosts(self) -> tuple[Indices, Indices]:
        """For each row, one cell that has it, and its node there."""
        places = np.zeros(self.size, dtype=np.int64)
        places[self.dofs.ravel()] = np.arange(self.dofs.size)
        return np.divmod(places, self.nodes)

    def locate_nodes(self, quadrature: Quadrature) -> Array:
        """Each row's position, in the home cell if there is one; shape (3, rows). Collective."""
        x, places = np.zeros((self.size, 3)), quadrature.cells.map_points(self.node_hats).T
        if self.shifts is not None:
            places -= self.shifts.reshape(-1, 3) @ quadrature.lattice.vectors
        x[self.dofs.ravel()] = places
        # A mesh with ghost cells has rows that none of this rank's own cells touches.
        return np.ascontiguousarray(self.halo.update_ghosts(x).T)

    def tabulate(self, hats: Array) -> Array:
        """The shape functions at barycentric points (dim + 1, n); shape (nodes, n)."""
        return create_element(self.degree, self.dim).tabulate(0, hats[1:].T.copy())[0, :, :, 0].T

    def restrict(self, cells: Indices | slice) -> "LagrangeSpace":
        """Give a view for `evaluate` and `load`, on a quadrature that has only some cells."""
        view = copy(self)
        view.dofs = self.dofs[cells]
        return view

    def interpolate(self, other: "LagrangeSpace", coefficients: Array) -> Array:
        """Give a consistent vector from one of another space on the same cells. Collective."""
        if other is self:
            return coefficients
        own = np.zeros(self.size)
        own[self.dofs] = coefficients[other.dofs] @ other.tabulate(self.node_hats)
        return self.halo.update_ghosts(own)

    def evaluate(self, quadrature: Quadrature, coefficients: Array) -> Array:
        """Give the values at the points of one consistent vector."""
        values = np.empty(quadrature.size)
        for group in quadrature.groups:
            shapes = tabulate_rule(self.degree, group.rule)[0]
            values[group.points] = (coefficients[self.dofs[group.cells]] @ shapes).ravel()
        return values

    def load(self, quadrature: Quadrature, field: Array) -> Array:
        """Assemble ∫ f v + g·∇v as a partial vector, from f and maybe g; shape (1 or 4, points)."""
        loads = np.zeros(self.dofs.shape)
        for group in quadrature.groups:
            table = tabulate_rule(self.degree, group.rule)
            weighted = field[:, group.points] * quadrature.weights[group.points]
            weighted = weighted.reshape(len(field), -1, table.shape[2])
            loads[group.cells] = weighted[0] @ table[0].T
            if len(field) > 1:
                to_reference = quadrature.cells.hat_gradients[group.cells, 1:]
                pulled = (to_reference @ weighted[1:].transpose(1, 0, 2)).transpose(1, 0, 2)
                loads[group.cells] += (pulled @ table[1:].transpose(0, 2, 1)).sum(axis=0)
        return np.bincount(self.dofs.ravel(), loads.ravel(), self.size).astype(float)

    def create_matrices(
        self, cells: Cells, stiffness: Array | float, mass: Array | float, dtype: type = np.float64
    ) -> Laplacian:
        """Give the matrix of ∫ stiffness ∇u·∇v + mass u v, with no boundary conditions."""
        tables = integrate_products(self.degree, self.dim), expand_slopes(self.degree, self.dim)
        return Laplacian(self.layout, cells, *tables, stiffness, mass, dtype)

    def _find_rows_on(self, cells: Indices, opposite: Indices) -> Indices:
        marks = np.zeros(self.halo.local)
        marks[self.dofs[cells][count_steps(self.degree).T[opposite] == 0]] = 1
        return np.flatnonzero(self.halo.accumulate(marks))


def fold_dofs(space: LagrangeSpace, quadrature: Quadrature) -> Indices:
    """Give the row of each of ``space.V``'s dofs; a periodic node's images all have the same."""
    dofmap = space.V.dofmap
    rows = np.arange(dofmap.index_map.size_local + dofmap.index_map.num_ghosts)
    rows[dofmap.list[quadrature.order]] = space.dofs
    return rows


def interpolate_cells(quadrature: Quadrature, degree: int, nodal: Array) -> Array:
    """Give the value and gradient at the points, from values at each tetrahedron's nodes."""
    field = np.empty((4, quadrature.size))
    for group in quadrature.groups:
        jets = nodal[group.cells] @ tabulate_rule(degree, group.rule)
        to_space = quadrature.cells.hat_gradients[group.cells, 1:].transpose(0, 2, 1)
        jets[1:] = (to_space @ jets[1:].transpose(1, 0, 2)).transpose(1, 0, 2)
        field[:, group.points] = jets.reshape(4, -1)
    return field


@cache
def tabulate_rule(degree: int, rule: Rule) -> Array:
    """Shape functions and their reference gradients at a rule's points; (dim + 1, nodes, n)."""
    table = create_element(degree, len(rule.hats) - 1).tabulate(1, rule.points)[..., 0]
    return np.ascontiguousarray(table.transpose(0, 2, 1))


@cache
def integrate_products(degree: int, dim: int = 3) -> Array:
    """∫ ∂_a N_i ∂_b N_j on the reference cell, with ∂_0 N = N; indexed [a, b, i, j]."""
    rule = create_rule(2 * degree, dim)
    table = tabulate_rule(degree, rule)
    return (table * rule.weights)[:, None] @ table.transpose(0, 2, 1)


@cache
def expand_slopes(degree: int, dim: int) -> Array:
    """The reference gradients' coefficients in orthonormal polynomials; (dim, terms, nodes)."""
    rule, cell = create_rule(2 * degree, dim), create_element(degree, dim).cell_type
    terms = basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree - 1, rule.points)
    return terms * rule.weights @ tabulate_rule(degree, rule)[1:].transpose(0, 2, 1)


@cache
def create_element(degree: int, dim: int) -> basix.finite_element.FiniteElement:
    """The Lagrange element on a triangle or a tetrahedron."""
    cell = basix.CellType.tetrahedron if dim == 3 else basix.CellType.triangle
    return basix.create_element(
        basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.gll_warped
    )
