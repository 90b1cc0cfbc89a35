"""What a mesh that the user made must have, and what the model must give up to fit into it."""

import dolfinx
import numpy as np
from mpi4py import MPI

from fem_ks.core.errors import InputError
from fem_ks.core.parallel import shared_errors
from fem_ks.fem.space.cells import Cells
from fem_ks.fem.space.quadrature import is_simplicial, read_corners
from fem_ks.kohn_sham.problem.model import Model

_ROOM = 0.95  # of an atom's distance from the boundary
_LEAST_ROOM = 1.0  # bohr


def fit_into_mesh(model: Model, mesh: dolfinx.mesh.Mesh) -> Model:
    """Check a mesh, and confine the neutral atoms to it. Collective.

    A cloud that reached past the boundary would leave a charge there that nothing cancels.
    """
    if not (is_simplicial(mesh) and mesh.topology.dim == mesh.geometry.dim == model.dim):
        kinds = "tetrahedra" if len(model.ions) else "tetrahedra, or triangles in a plane"
        raise InputError(f"a Kohn-Sham problem needs a mesh of straight-sided {kinds}")
    cells = Cells(read_corners(mesh))
    radii: dict[str, float] = {}
    with shared_errors(mesh.comm):
        if np.any(cells.determinants <= 1e-12 * cells.radii**cells.dim):
            raise InputError("the mesh has a cell of no volume; remake it")
    mesh.topology.create_connectivity(model.dim - 1, model.dim)
    walls = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    for atom, (species, position) in enumerate(model.ions.items()):
        name = f"atom {atom + 1} ({species.symbol}) at {position.round(4).tolist()} bohr"
        if not mesh.comm.allreduce(len(cells.find_near(position, 1e-8))):
            raise InputError(f"{name} lies outside the mesh, whose unit is the bohr")
        nearest = np.abs(cells.corners - position).max(axis=2).min(initial=np.inf)
        if not species.pseudo and mesh.comm.allreduce(nearest, MPI.MIN) > 1e-6:
            raise InputError(
                f"{name} has all its electrons, so the mesh needs a vertex there; or give it a "
                "pseudopotential, with --pseudo gth"
            )
        squares = dolfinx.geometry.squared_distance(
            mesh, 2, walls, np.tile(position, (len(walls), 1))
        )
        distance = mesh.comm.allreduce(float(squares.min(initial=np.inf)), MPI.MIN) ** 0.5
        if distance < _LEAST_ROOM:
            raise InputError(
                f"{name} is only {distance:.2f} bohr from the boundary; take a larger mesh"
            )
        radii[species.symbol] = min(_ROOM * distance, radii.get(species.symbol, np.inf))
    return model.with_room(radii)
