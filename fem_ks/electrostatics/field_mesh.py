"""Where Poisson's equation is solved when there are surroundings. All of it is collective."""

from dataclasses import dataclass, replace

import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.errors import InputError
from fem_ks.core.parallel import shared_errors, sum_over_ranks
from fem_ks.electrostatics.medium import Medium
from fem_ks.electrostatics.multipoles import Exterior
from fem_ks.electrostatics.surroundings import Surroundings
from fem_ks.fem.space.lagrange import LagrangeSpace
from fem_ks.fem.space.quadrature import Quadrature, read_corners
from fem_ks.fem.space.rules import Rule, create_rule
from fem_ks.fem.space.weighted import find_variation
from fem_ks.mesh.device.labelled import LabelledMesh
from fem_ks.mesh.distribute import distribute_mesh
from fem_ks.mesh.partition import share_cells

_CORE, _VACUOUS = 1.0, 1e-3  # bohr about a nucleus; and by how much ε may differ from 1 there


@dataclass(frozen=True, eq=False)
class FieldMesh:
    """The orbitals' cells, which are the *inner* ones, and those of any model around them.

    Attributes:
        quadrature: Of all cells. Its rule matters only if all are inner.
        points: The inner cells, in the orbitals' order, with one rule that can follow a cavity.
        hosts: The place of each inner cell among all.
        medium: The solids and the conductors, which stay as they are when the atoms move.
        applied: The conductors' electric potential on their rows of the space.
        roughness: A volume for each cell; see `fem_ks.mesh.device.surfaces`.
        pinned: All ranks' vertices that must not follow the atoms; None if even the boundary may.
    """

    space: LagrangeSpace
    quadrature: Quadrature
    points: Quadrature
    hosts: Indices
    medium: Medium
    applied: Array
    roughness: Array | float = 0.0
    pinned: Array | None = None

    @property
    def is_larger(self) -> bool:
        """Whether it is a mesh of its own, which reaches beyond the orbitals'."""
        return self.quadrature is not self.points

    @property
    def rule(self) -> Rule:
        return self.points.groups[0].rule

    @property
    def inner(self) -> LagrangeSpace:
        return self.space.restrict(self.hosts)

    def moved_to(self, quadrature: Quadrature) -> "FieldMesh":
        """Give the same after the orbitals' mesh has moved."""
        whole = points = quadrature.with_rule(self.rule)
        if self.is_larger:
            corners = self.quadrature.cells.corners.copy()
            corners[self.hosts] = quadrature.cells.corners
            whole = Quadrature(self.quadrature.mesh, self.quadrature.rules, corners)
        return replace(self, quadrature=whole, points=points)


def choose_rule(degree: int) -> Rule:
    """Give the one for a space's degree. It also serves the error estimate, a degree higher."""
    return create_rule(2 * degree + 3)


def create_field_mesh(
    quadrature: Quadrature,
    degree: int,
    surroundings: Surroundings,
    positions: Array,
    device: LabelledMesh | None,
) -> FieldMesh:
    """Give that around the orbitals' mesh.

    Args:
        device: The mesh of any gmsh model, on all ranks.
    """
    points = quadrature.with_rule(choose_rule(degree))
    if device:
        return _pin(_extend(points, degree, device, surroundings), positions)
    space, cells = LagrangeSpace(points, degree), np.arange(len(points.cells))
    mesh = FieldMesh(
        space, points, points, cells, Medium(np.ones(len(cells))), np.zeros(space.size)
    )
    if surroundings.regions:
        return _pin(_adopt(mesh, surroundings, positions), positions)
    return replace(mesh, pinned=np.zeros((0, 3))) if surroundings.has_gates else mesh


def _number_cells(quadrature: Quadrature) -> Indices:
    return quadrature.mesh.topology.original_cell_index[quadrature.order]


def _extend(
    points: Quadrature, degree: int, device: LabelledMesh, surroundings: Surroundings
) -> FieldMesh:
    """Each rank keeps its inner cells, and gets a share of the others."""
    comm, inner, owners = points.comm, _number_cells(points), np.zeros(len(device.cells), int)
    for rank, numbers in enumerate(comm.allgather(inner)):
        owners[numbers] = rank
    centroids = device.points[device.cells[device.inner :]].mean(axis=1)
    owners[device.inner :] = share_cells(centroids, np.ones(len(centroids)), comm.size)
    mesh = distribute_mesh(comm, device.points, device.cells, owners)
    corners = read_corners(mesh)
    whole = Quadrature(mesh, [create_rule(2)] * len(corners), corners)
    numbers, space = _number_cells(whole), LagrangeSpace(whole, degree)
    places = np.zeros(len(device.cells), int)
    places[numbers] = np.arange(len(numbers))
    medium = Medium(
        device.permittivity[numbers],
        conductors=device.conductors[numbers],
        exterior=Exterior(is_closed=device.is_closed),
    )
    applied = np.r_[[*surroundings.voltages.values()], 0][medium.label_rows(space)]
    return FieldMesh(
        space, whole, points, places[inner], medium, applied, device.roughness[numbers]
    )


def _adopt(mesh: FieldMesh, surroundings: Surroundings, positions: Array) -> FieldMesh:
    """With no conductor, the boundary's mean permittivity goes on without end."""
    points, space, comm = mesh.points, mesh.space, mesh.space.comm
    assert surroundings.regions
    numbers = _number_cells(points)
    values, conductors, by_cell = surroundings.regions.sample(
        surroundings.voltages, mesh.rule, space.degree
    )
    values, conductors, by_cell = values[numbers], conductors[numbers], by_cell[numbers]
    with shared_errors(comm):
        if values.min(initial=1) <= 0:
            raise InputError(f"the permittivity must be positive, and falls to {values.min():.3g}")
        for number, position in enumerate(positions, 1):
            is_near = np.linalg.norm(points.x.T - position, axis=1).reshape(values.shape) < _CORE
            if abs(values[is_near] - 1).max(initial=0) > _VACUOUS:
                raise InputError(
                    f"atom {number} is inside a dielectric; the permittivity must be 1 within "
                    f"{_CORE:g} bohr of a nucleus, whose field is infinite"
                )
            values[is_near] = 1
    outer, opposite = points.find_exterior_facets()
    cells = points.cells
    areas = cells.determinants[outer] * np.linalg.norm(cells.hat_gradients[outer, opposite], axis=1)
    nearest = mesh.rule.hats.argmin(axis=1)[opposite]
    total, area = sum_over_ranks(comm, [areas @ values[outer, nearest], areas.sum()])
    exterior = Exterior(total / area, is_closed=bool(surroundings.voltages))
    medium = Medium(*find_variation(mesh.hosts, values, mesh.rule), None, conductors, exterior)
    # A cell that touches a conductor only along an edge has no values for it.
    bounds = np.zeros((space.size, 2))
    for bound, sign in zip(bounds.T, (1, -1), strict=True):
        np.maximum.at(bound, space.dofs, sign * by_cell)
    return replace(mesh, medium=medium, applied=space.halo.accumulate(bounds, np.maximum) @ [1, -1])


def _pin(mesh: FieldMesh, positions: Array) -> FieldMesh:
    """The boundary, the conductors and the dielectrics stay in place."""
    medium, corners = mesh.medium, mesh.quadrature.cells.corners
    assert medium.conductors is not None
    is_fixed = medium.conductors[:, :4] >= 0
    is_fixed[mesh.quadrature.find_exterior_facets()] = True
    is_fixed[(np.asarray(medium.permittivity) != 1) | (medium.conductors[:, 4] >= 0)] = True
    if variation := medium.variation:
        is_fixed[variation.cells[abs(variation.values - 1).max(axis=1) > _VACUOUS]] = True
    own = np.unique(corners[is_fixed @ ~np.eye(4, dtype=bool)], axis=0)
    for position in positions:  # a nucleus keeps its vertex
        own = own[np.linalg.norm(own - position, axis=1) > 1e-6]
    return replace(mesh, pinned=np.vstack(mesh.space.comm.allgather(own)))
