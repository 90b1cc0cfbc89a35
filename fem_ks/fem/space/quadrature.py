"""The quadrature points of one rank, on which densities and potentials live."""

from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import basix.ufl
import dolfinx
import numpy as np
import ufl

from fem_ks.core.arrays import Array, Indices, join_ranges
from fem_ks.core.errors import InputError
from fem_ks.core.parallel import shared_errors, sum_over_ranks
from fem_ks.crystal.lattice import OPEN
from fem_ks.fem.space.cells import Cells, measure_spans
from fem_ks.fem.space.compile import compile_expression
from fem_ks.fem.space.radial_table import RadialTable
from fem_ks.fem.space.rules import Rule
from fem_ks.fem.space.sampling import Field, evaluate_field, require_finite
from fem_ks.fem.space.tiling import Tiling
from fem_ks.kernels import Struct


@dataclass(frozen=True)
class Group:
    """The cells that share a rule, and their points."""

    rule: Rule
    cells: slice
    points: slice


def is_simplicial(mesh: dolfinx.mesh.Mesh) -> bool:
    """Whether the cells are straight-sided simplices."""
    return mesh.geometry.dofmaps[0].shape[1] == mesh.topology.dim + 1


def require_tetrahedra(mesh: dolfinx.mesh.Mesh, purpose: str) -> None:
    """Refuse any mesh but one of straight-sided tetrahedra."""
    if mesh.topology.dim != 3 or not is_simplicial(mesh):
        raise InputError(f"{purpose} needs a mesh of straight-sided tetrahedra")


def read_corners(mesh: dolfinx.mesh.Mesh) -> Array:
    """The geometry's nodes in each cell that this rank owns; shape (cells, nodes, 3)."""
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    return mesh.geometry.x[mesh.geometry.dofmaps[0][:owned]]


class Quadrature:
    """A rule for each cell that this rank owns, placed on the given corners of the cells.

    Here and in all that builds on this class, cells are sorted by their rule.

    Args:
        tiling: If the mesh is one block of a periodic whole.

    Attributes:
        order: The mesh's index of each cell.
        x, weights: Shapes (3, points) and (points,).
        start: Each cell's first point, and the number of points at the end.
    """

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        rules: Sequence[Rule],
        corners: Array,
        tiling: Tiling | None = None,
    ) -> None:
        self.mesh, self.comm, self.rules = mesh, mesh.comm, rules
        self.dim: int = mesh.topology.dim
        distinct = sorted(set(rules))
        numbers = {rule: number for number, rule in enumerate(distinct)}
        choice = np.array([numbers[rule] for rule in rules], dtype=np.int64)
        self.order = np.argsort(choice, kind="stable")
        if tiling:  # so that every copy of the mesh has its points in the same order
            self.order = np.lexsort([mesh.topology.original_cell_index[: len(choice)], choice])
        self._choice, self._corners = choice[self.order], corners[self.order]
        self.tiling = tiling and tiling.select(self.order)
        self.lattice = tiling.lattice if tiling else OPEN
        self._lay_out(distinct)

    def refine(self) -> "Quadrature":
        """Give finer rules on the same tetrahedra, in the same order."""
        finer = copy(self)
        vars(finer).pop("struct", None)
        finer.rules = [rule.refine() for rule in self.rules]
        finer._lay_out([group.rule.refine() for group in self.groups])
        return finer

    def with_rule(self, rule: Rule) -> "Quadrature":
        """Give one rule on all of the same cells, in the same order."""
        other = copy(self)
        vars(other).pop("struct", None)
        other.rules, other._choice = [rule] * len(self.order), np.zeros_like(self._choice)
        other._lay_out([rule])
        return other

    def _lay_out(self, distinct: Sequence[Rule]) -> None:
        lengths = np.array([len(rule.weights) for rule in distinct], dtype=np.int64)
        self.start = np.r_[0, np.cumsum(lengths[self._choice])]
        self.size = int(self.start[-1])
        self.x, self.weights = np.empty((3, self.size)), np.empty(self.size)
        self.groups = []
        for number, rule in enumerate(distinct):
            first, stop = np.searchsorted(self._choice, [number, number + 1])
            cells, points = slice(first, stop), slice(self.start[first], self.start[stop])
            self.groups.append(Group(rule, cells, points))
            self.x[:, points], volumes = self._place(rule, cells)
            self.weights[points] = (volumes * rule.weights).ravel()

    @cached_property
    def cells(self) -> Cells:
        """Their geometry, if they are straight-sided simplices."""
        assert is_simplicial(self.mesh)
        return Cells(self._corners)

    @cached_property
    def struct(self) -> Struct:
        """For the kernels, which take tetrahedra only."""
        return Struct(
            "Quadrature",
            start=self.start,
            rule=self._choice,
            x=self.x,
            weights=self.weights,
            corners=self.cells.corners,
            hat_gradients=self.cells.hat_gradients,
            hats=[group.rule.hats for group in self.groups],
        )

    def _place(self, rule: Rule, cells: slice) -> tuple[Array, Array]:
        """A rule's points in some cells, and the Jacobian's determinant there."""
        if is_simplicial(self.mesh):
            return self.cells.map_points(rule.hats, cells), self.cells.determinants[cells, None]
        element = self.mesh.ufl_domain().ufl_coordinate_element().basix_element
        mapped = element.tabulate(1, rule.points)[..., 0] @ self._corners[cells, None]
        return mapped[:, 0].reshape(-1, 3).T, measure_spans(mapped[:, 1:].swapaxes(1, 2))

    def update_mesh(self) -> None:
        """Move the mesh's vertices to these cells' corners, before DOLFINx is to use them.

        One mesh serves all the geometries that it has been carried to.
        """
        self.mesh.geometry.x[self.mesh.geometry.dofmaps[0][self.order]] = self._corners

    def integrate(self, values: Array) -> float:
        """Integrate over the whole mesh, and sum over any leading axes. Collective."""
        return float(sum_over_ranks(self.comm, np.sum(values @ self.weights)))

    def integrate_moment(self, values: Array, centre: Array) -> Array:
        """Integrate values of shape (points,) times the offset from a centre. Collective."""
        weighted = values * self.weights
        return sum_over_ranks(self.comm, self.x @ weighted - centre * weighted.sum())

    def integrate_cells(self, values: Array) -> Array:
        """Integrate values of shape (points,) over each cell."""
        return np.add.reduceat(values * self.weights, self.start[:-1]) if self.size else values

    def sample(self, field: Field, name: str) -> Array:
        """Give a user's field at the points; ``name`` is what an error calls it. Collective."""
        if not isinstance(field, ufl.core.expr.Expr):
            with shared_errors(self.comm):
                return evaluate_field(field, self.x, name)
        if field.ufl_shape or ufl.algorithms.extract_arguments(field):
            raise InputError(f"the {name} must be a scalar, with no test or trial function in it")
        if any(home != self.mesh.ufl_domain() for home in ufl.domain.extract_domains(field)):
            raise InputError(f"the {name} belongs to another mesh; interpolate it onto this one")
        values, groups = np.empty(self.size), {group.rule: group for group in self.groups}
        # Compiling is collective, so every rank goes through every rank's rules.
        for rule in sorted(set().union(*self.comm.allgather(set(groups)))):
            expression = compile_expression(self.comm, field, rule.points)
            if group := groups.get(rule):
                cells = self.order[group.cells].astype(np.int32)
                values[group.points] = expression.eval(self.mesh, cells).ravel()
        with shared_errors(self.comm):
            require_finite(values, self.x, name)
        return values

    def fill(self, function: dolfinx.fem.Function, values: Array) -> None:
        """Give a function that is not continuous its values, cell after cell. Collective."""
        dofmap = function.function_space.dofmap
        by_dof = function.x.array.reshape(-1, dofmap.bs)
        by_dof[dofmap.list[self.order].ravel()] = values.reshape(-1, dofmap.bs)
        function.x.scatter_forward()

    def find_exterior_facets(self) -> tuple[Indices, Indices]:
        """The cells on the boundary, and for each the vertex opposite that facet. Collective."""
        topology = self.mesh.topology
        topology.create_connectivity(self.dim - 1, self.dim)
        exterior = dolfinx.mesh.exterior_facet_indices(topology)
        cells, vertices = np.nonzero(np.isin(self.list_facets(), exterior))
        is_wall = self.tiling.find_walls(self.comm, cells, vertices) if self.tiling else slice(None)
        return cells[is_wall], vertices[is_wall]

    def list_facets(self) -> Indices:
        """The mesh's index of the facet opposite each vertex of each cell. Collective."""
        self.mesh.topology.create_connectivity(self.dim, self.dim - 1)
        facets = self.mesh.topology.connectivity(self.dim, self.dim - 1).array
        return facets.reshape(-1, self.dim + 1)[self.order]

    def list_ranges(self, cells: Indices) -> Indices:
        """The ranges [start, stop) that hold some cells' points; shape (cells, 2)."""
        return np.column_stack([self.start[cells], self.start[cells + 1]])

    def list_points(self, cells: Indices) -> Indices:
        """The points of some cells."""
        return join_ranges(self.start[cells], self.start[cells + 1])

    def find_images(self, centre: Array, reach: float) -> Iterator[tuple[Indices, Array, Indices]]:
        """See `Cells.find_images`."""
        return self.cells.find_images(self.lattice, centre, reach)

    def superpose(
        self, functions: Iterable[tuple[RadialTable, Array]], components: int = 1
    ) -> Array:
        """Add up spherical functions, each with its centre, and their images.

        The shape is (components, points). With 4 components, the gradient follows the value.
        """
        total = np.zeros((components, self.size))
        for table, centres in self.cells.group_images(self.lattice, functions).items():
            table.superpose(centres, self.x, self.start, total)
        return total


class UniformQuadrature(Quadrature):
    """Basix's usual rule of a degree in every cell, of any shape. Collective.

    Forms that take their fields from `create_function` are compiled once for all fields.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh, degree: int) -> None:
        corners, self._degree = read_corners(mesh), degree
        rule = Rule(degree, cell=mesh.basix_cell().name, family="default")
        super().__init__(mesh, [rule] * len(corners), corners)

    def create_function(self, values: Array) -> dolfinx.fem.Function:
        """Wrap values of shape (points,) or (points, components), for use in a form."""
        cell, shape = self.mesh.basix_cell(), values.shape[1:]
        element = basix.ufl.quadrature_element(cell, shape, degree=self._degree)
        function = dolfinx.fem.Function(dolfinx.fem.functionspace(self.mesh, element))
        self.fill(function, values)
        return function
