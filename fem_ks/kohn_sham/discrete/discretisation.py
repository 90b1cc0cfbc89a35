"""The mesh, quadrature and basis of a Kohn-Sham problem: all that is cheap to set up."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial

import dolfinx
import numpy as np
from mpi4py import MPI

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.crystal.lattice import Lattice
from fem_ks.electrostatics.field_mesh import create_field_mesh
from fem_ks.fem.enriched.enrichment import Enrichment, Site
from fem_ks.fem.enriched.sensitivity import Sensitivity
from fem_ks.fem.space.cells import Cells
from fem_ks.fem.space.lagrange import LagrangeSpace
from fem_ks.fem.space.quadrature import Quadrature, read_corners
from fem_ks.fem.space.rules import Rule, choose_rules
from fem_ks.fem.space.tiling import create_tiling
from fem_ks.fem.space.unknowns import Unknowns
from fem_ks.kohn_sham.discrete.cell_costs import estimate_costs
from fem_ks.kohn_sham.discrete.meshing import create_device_mesh, create_mesh
from fem_ks.kohn_sham.discrete.pool_count import count_pools
from fem_ks.kohn_sham.discrete.pools import Pools, create_pools
from fem_ks.kohn_sham.discrete.resolution import Resolution
from fem_ks.kohn_sham.problem.model import Model
from fem_ks.mesh.device.labelled import LabelledMesh
from fem_ks.mesh.distribute import distribute_mesh, evaluate_together
from fem_ks.mesh.motion import Motion
from fem_ks.mesh.partition import share_cells
from fem_ks.options.settings import Settings
from fem_ks.terms.base import Ions
from fem_ks.terms.user.bilinear_form import BilinearForm

_MAX_STRAIN = 0.4  # of any cell, before a mesh that follows the atoms must be made anew
MAX_LATTICE_STRAIN = 0.1  # beyond it, all cells together are too coarse or too fine
_CELL_ERRORS = 20  # an atom's quadrature may err by as much as this many cells'
_MOST_EXCHANGE = 0.4  # the fraction up to which the orbitals' degree serves the pairs' potentials
_PAIR_RADIUS = 3.0  # bohr; farther out, those are plain multipoles


@dataclass(frozen=True)
class ChosenRules:
    """The rule of each cell of a mesh as it was made, and the free atoms' error with them."""

    by_cell: list[Rule]
    error: float


class Discretisation:
    """A mesh with its rules and its enriched space. Its construction and methods are collective.

    Args:
        generated: Whether the mesh was made for these atoms, rather than given by the user.
        pools: If there are several, each with a copy of the mesh.
        chosen: Those of an earlier discretisation on this mesh.
        device: The mesh of any gmsh model, of which this one is the inner part; on all ranks.

    Attributes:
        comm: The mesh's, which is that of one pool.
        anchors, first_lattice: The atoms' positions and their lattice when the mesh was made.
        quadrature_error: That of the free atoms' energies, in Ha.
        pair_enrichment: That of the potentials in exact exchange, if there is any.
        walls: The mesh's facets on which the orbitals vanish: the boundary, less any part of it
            that a user's form integrates over.
        has_open_facets: Whether there is such a part, on any rank.
        field: Where Poisson's equation is solved, if the surroundings polarise.
    """

    def __init__(
        self,
        model: Model,
        resolution: Resolution,
        mesh: dolfinx.mesh.Mesh,
        generated: bool,
        pools: Pools | None = None,
        chosen: ChosenRules | None = None,
        device: LabelledMesh | None = None,
    ) -> None:
        self.mesh, self.comm, self.resolution, self.generated = (
            mesh,
            mesh.comm,
            resolution,
            generated,
        )
        ions = model.ions
        self.anchors = self.positions = ions.positions
        self.first_lattice, self.pools = ions.lattice, pools or create_pools(self.comm)
        self._corners = read_corners(mesh)
        self._tiling = create_tiling(ions.lattice, self._corners)
        cells = Cells(self._corners)
        is_bare = not all(species.pseudo for species in ions.species)
        self._follows = generated or is_bare or model.surroundings.polarises
        fraction = abs(kernel.full) if (kernel := model.functional.exchange) else 0.0
        pair_degree = resolution.degree + (fraction > _MOST_EXCHANGE)
        # With no atoms to go by, allow for a potential that is quadratic across a cell.
        least_degree = 2 * pair_degree + (0 if len(ions) else 2)
        if chosen:
            numbers = mesh.topology.original_cell_index[: len(cells)]
            rules, self.quadrature_error = [chosen.by_cell[n] for n in numbers], chosen.error
        else:
            rules, self.quadrature_error = self._choose_rules(cells, least_degree, ions)
        self.quadrature = Quadrature(mesh, rules, self._corners, self._tiling)
        self.space = LagrangeSpace(self.quadrature, resolution.degree)
        sites = [
            Site(atom, shells.table, shells.occupations)
            for atom, species in enumerate(ions.species)
            for shells in species.enrichment
        ]
        self.enrichment = Enrichment(
            self.space,
            self.quadrature,
            sites,
            ions.positions,
            resolution.ramp,
            resolution.enriches_boundary,
            self.pools.team,
        )
        self.pair_enrichment = self._enrich_pairs(ions, pair_degree, fraction) if kernel else None
        outer = self.quadrature.find_exterior_facets()
        self.walls = exterior = np.sort(self.quadrature.list_facets()[outer])
        for term in model.terms:
            if isinstance(term, BilinearForm):
                self.walls = np.setdiff1d(self.walls, term.find_open_facets(self.space.V, exterior))
        self.has_open_facets = self.comm.allreduce(len(self.walls) < len(exterior), MPI.LOR)
        rows = int(self.enrichment.offsets[-1])
        self.unknowns = Unknowns(self.enrichment.halo, self.find_fixed_rows(self.space), rows)
        self.device, self.field = device, None
        if device or model.surroundings.polarises:
            around = model.surroundings, ions.positions, device
            self.field = create_field_mesh(self.quadrature, resolution.field_degree, *around)

    def find_fixed_rows(self, space: LagrangeSpace) -> Indices:
        """Give the rows of a space on this mesh that lie on the walls."""
        if not self.has_open_facets:
            return space.boundary
        return dolfinx.fem.locate_dofs_topological(space.V, space.dim - 1, self.walls)

    @property
    def centre(self) -> Array:
        """A point well inside the mesh, which moves as its surface does."""
        if len(self.positions):
            return self.positions.mean(axis=0)
        cells = self.quadrature.cells
        moments = cells.determinants @ np.c_[cells.centroids, np.ones(len(cells))]
        moments = sum_over_ranks(self.comm, moments)
        return moments[:3] / moments[3]

    def moved_to(self, positions: Array, lattice: Lattice | None = None) -> "Discretisation | None":
        """Give the same discretisation, carried along by the atoms; None if that distorts it."""
        lattice = lattice or self.quadrature.lattice
        if self.first_lattice.measure_strain(lattice) > MAX_LATTICE_STRAIN:
            return None
        strain = self.first_lattice.inverse @ lattice.vectors
        moves = self._motion.displace(positions @ np.linalg.inv(strain) - self.anchors)
        corners = (self._corners + moves.reshape(-1, 4, 3)) @ strain
        before, after = (x[:, 1:] - x[:, :1] for x in (self._corners, corners))
        stretches = np.linalg.svd(np.linalg.solve(before, after), compute_uv=False)
        inverted = np.any(np.linalg.det(before) * np.linalg.det(after) <= 0)
        if self.comm.allreduce(
            inverted or abs(stretches - 1).max(initial=0) > _MAX_STRAIN, MPI.LOR
        ):
            return None
        moved = copy(self)
        moved.positions = positions
        tiling = self._tiling and replace(self._tiling, lattice=lattice)
        moved.quadrature = Quadrature(self.mesh, self.quadrature.rules, corners, tiling)
        moved.field = self.field and self.field.moved_to(moved.quadrature)
        return moved

    def collect_gradient(self, sensitivity: Sensitivity) -> Array:
        """Give the derivative with respect to the atoms' positions, with the mesh following."""
        gradient = sensitivity.atoms
        if self._follows:
            corners = np.empty_like(sensitivity.corners)
            corners[self.quadrature.order] = sensitivity.corners
            gradient = gradient + self._motion.pull_back(corners.reshape(-1, 3))
        return sum_over_ranks(self.comm, gradient)

    def gather_mesh(self) -> tuple[Array, Indices] | None:
        """Give rank 0 the vertices and cells of the mesh as it was made, in their first order."""
        geometry, owned = self.mesh.geometry, len(self._corners)
        vertices = geometry.input_global_indices[geometry.dofmaps[0][:owned]]
        parts = self.comm.gather(
            (self.mesh.topology.original_cell_index[:owned], vertices, self._corners)
        )
        if parts is None:
            return None
        numbers, vertices, corners = (np.concatenate(each) for each in zip(*parts, strict=True))
        _, first, cells = np.unique(vertices, return_index=True, return_inverse=True)
        points = corners.reshape(-1, 3)[first, : self.space.dim]
        return points, cells.reshape(vertices.shape)[np.argsort(numbers)]

    def _choose_rules(self, cells: Cells, degree: int, ions: Ions) -> tuple[list[Rule], float]:
        probes = [(species.probe, position) for species, position in ions.items()]
        best: tuple[list[Rule], float] = ([], np.inf)
        # The cells' errors mostly cancel; where they do not, they must be smaller.
        for tolerance in self.resolution.quadrature / np.array([1, 4, 16]):
            rules, errors = choose_rules(
                cells, degree, probes, tolerance, ions.lattice, self.pools.team
            )
            error = float(sum_over_ranks(self.comm, errors.sum()))
            if ions.lattice and abs(error) > abs(best[1]) / 2:
                break  # what is left are ripples in a table, which calibration takes out
            best = rules, error
            if abs(error) <= _CELL_ERRORS * self.resolution.quadrature * len(ions):
                break
        return best

    def _enrich_pairs(self, ions: Ions, degree: int, fraction: float) -> Enrichment:
        quadrature = self.quadrature
        space = self.space if degree == self.space.degree else LagrangeSpace(quadrature, degree)
        sites = [
            Site(atom, table, fraction * energies, _PAIR_RADIUS)
            for atom, species in enumerate(ions.species)
            for table, energies in species.pair_potentials
        ]
        tolerance = self.resolution.ramp
        return Enrichment(space, quadrature, sites, ions.positions, tolerance, False)

    @cached_property
    def _motion(self) -> Motion:
        pinned = self.field.pinned if self.field else None
        return Motion(self._corners.reshape(-1, 3), self.anchors, self.first_lattice, pinned)


def discretise(
    comm: MPI.Comm,
    model: Model,
    resolution: Resolution,
    mesh: dolfinx.mesh.Mesh | None = None,
    settings: Settings | None = None,
) -> Discretisation:
    """Discretise a model on the user's mesh, or on one made for it. Collective.

    Args:
        mesh: One that has passed `fit_into_mesh`.
        settings: Those that it is to be solved with, so that pools can be made for its states.
    """
    if mesh is not None:
        return Discretisation(model, resolution, mesh, generated=False)
    device = create_device_mesh(comm, model, resolution)
    points, cells = create_mesh(comm, model, resolution, device)
    return discretise_arrays(
        comm, model, resolution, points, cells, settings=settings, device=device
    )


def discretise_arrays(
    comm: MPI.Comm,
    model: Model,
    resolution: Resolution,
    points: Array,
    cells: Indices,
    generated: bool = True,
    settings: Settings | None = None,
    chosen: ChosenRules | None = None,
    device: LabelledMesh | None = None,
) -> Discretisation:
    """Discretise a model on rank 0's arrays, in as many pools as pays. Collective."""
    count = count_pools(comm.size, model, settings, comm.bcast(len(cells)), resolution.degree)
    pools = create_pools(comm, count)
    if pools.inside.rank == 0:
        points, cells = pools.agree((points, cells))
    mesh = _share_mesh(pools.inside, model.ions, points, cells)
    return Discretisation(model, resolution, mesh, generated, pools, chosen, device)


def _share_mesh(comm: MPI.Comm, ions: Ions, points: Array, cells: Indices) -> dolfinx.mesh.Mesh:
    """Distribute rank 0's mesh so that the ranks have equal work. Collective."""
    if comm.size == 1:
        return distribute_mesh(comm, points, cells)
    centroids = points[cells].mean(axis=1)
    costs = evaluate_together(comm, partial(estimate_costs, ions), centroids)
    return distribute_mesh(comm, points, cells, share_cells(centroids, costs, comm.size))
