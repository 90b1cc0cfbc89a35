"""DOLFINx's Lagrange spaces, ours or the user's, and the dofs that a boundary fixes."""

from collections.abc import Sequence
from numbers import Integral

import basix.ufl
import dolfinx
import numpy as np
import ufl
from mpi4py import MPI

from fem_ks.core.arrays import Indices
from fem_ks.core.errors import InputError


def create_space(
    mesh: dolfinx.mesh.Mesh, degree: int, is_broken: bool = False
) -> dolfinx.fem.FunctionSpace:
    """Create the Lagrange space whose GLL-warped nodes suit high degrees. Collective."""
    variant = basix.LagrangeVariant.gll_warped
    element = basix.ufl.element(
        "Lagrange", mesh.basix_cell(), degree, variant, discontinuous=is_broken
    )
    return dolfinx.fem.functionspace(mesh, element)


def boundary_dofs(V: dolfinx.fem.FunctionSpace) -> Indices:
    """Find the local indices, ghosts included, of the dofs on the boundary. Collective."""
    topology = V.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    facets = dolfinx.mesh.exterior_facet_indices(topology)
    if topology.dim == 1:
        # Without ghost cells, DOLFINx takes a vertex between two ranks for an end of the interval.
        owned = topology.index_map(1).size_local
        cells_at_vertex = dolfinx.la.vector(topology.index_map(0))
        np.add.at(cells_at_vertex.array, topology.connectivity(1, 0).array[: 2 * owned], 1)
        cells_at_vertex.scatter_reverse(dolfinx.la.InsertMode.add)
        cells_at_vertex.scatter_forward()
        facets = np.flatnonzero(cells_at_vertex.array == 1).astype(np.int32)
    return np.sort(dolfinx.fem.locate_dofs_topological(V, topology.dim - 1, facets))


def require_count(value: object, name: str) -> None:
    """Raise InputError unless a value is a positive whole number."""
    if not isinstance(value, Integral) or value < 1:
        raise InputError(f"{name} must be a whole number, 1 or more, not {value!r}")


def find_fixed_dofs(
    V: dolfinx.fem.FunctionSpace, bcs: Sequence[dolfinx.fem.DirichletBC] | None = None
) -> Indices:
    """List the dofs that the conditions fix; by default, those on the boundary. Collective."""
    index_map = V.dofmap.index_map
    fixed = np.full(index_map.size_local + index_map.num_ghosts, np.nan)
    if bcs is None:
        fixed[boundary_dofs(V)] = 0.0
    for bc in list_conditions(V, bcs or ()):
        bc.set(fixed)
    if V.mesh.comm.allreduce(np.any(np.abs(fixed) > 0), MPI.LOR):
        raise InputError("an eigenvalue problem takes only homogeneous conditions; set them to 0")
    return np.flatnonzero(fixed == 0)


def list_conditions(
    V: dolfinx.fem.FunctionSpace, bcs: Sequence[dolfinx.fem.DirichletBC]
) -> list[dolfinx.fem.DirichletBC]:
    """Check that boundary conditions, or a single one, are on a space."""
    conditions = [bcs] if isinstance(bcs, dolfinx.fem.DirichletBC) else list(bcs)
    if not all(V._cpp_object.contains(bc.function_space) for bc in conditions):
        raise InputError("a boundary condition is on another space; pass its space as the domain")
    return conditions


def choose_space(
    domain: dolfinx.mesh.Mesh | dolfinx.fem.FunctionSpace, degree: int | None
) -> dolfinx.fem.FunctionSpace:
    """Give the user's own space, checked, or a space on their mesh. Collective."""
    if not isinstance(domain, dolfinx.mesh.Mesh | dolfinx.fem.FunctionSpace):
        raise InputError(f"give a DOLFINx mesh or function space, not a {type(domain).__name__}")
    mesh = domain if isinstance(domain, dolfinx.mesh.Mesh) else domain.mesh
    if mesh.geometry.x.dtype != np.float64:
        raise InputError("the mesh is in single precision; make it with dtype=np.float64")
    if isinstance(domain, dolfinx.mesh.Mesh):
        require_count(degree := 2 if degree is None else degree, "the degree")
        return create_space(domain, degree)
    if domain.value_shape or domain.ufl_element() not in ufl.H1:
        raise InputError("the space must be scalar and continuous, such as ('Lagrange', 3)")
    if degree not in (None, domain.ufl_element().degree):
        raise InputError("a function space has its own degree; leave out `degree`")
    return domain
