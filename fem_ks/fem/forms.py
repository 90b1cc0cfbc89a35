"""The space and the weak forms of (K + V) q = E M q, and their assembly with DOLFINx."""

from typing import Any

import numpy as np
from mpi4py import MPI  # noqa: F401 (must be loaded before DOLFINx)

# isort: split
import basix.ufl
import dolfinx
import dolfinx.fem.petsc
import ufl
from petsc4py import PETSc

from fem_ks.core.arrays import Indices
from fem_ks.fem.compile import compile_form
from fem_ks.fem.garbage import collect_garbage


def create_space(mesh: dolfinx.mesh.Mesh, degree: int) -> dolfinx.fem.FunctionSpace:
    """Create the Lagrange space whose GLL-warped nodes suit high degrees. Collective."""
    variant = basix.LagrangeVariant.gll_warped
    element = basix.ufl.element("Lagrange", mesh.basix_cell(), degree, variant)
    return dolfinx.fem.functionspace(mesh, element)


def kinetic_form(V: dolfinx.fem.FunctionSpace, mass: Any = None) -> ufl.Form:
    """Return ∫ ∇u·∇v / 2m, the weak form of −½ ∇·(∇u / m).

    Args:
        V: The space of u and v.
        mass: The effective mass m, as a scalar UFL expression; by default 1.
    """
    integrand = 0.5 * ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V)))
    return (integrand if mass is None else integrand / mass) * ufl.dx(V.mesh)


def potential_form(
    V: dolfinx.fem.FunctionSpace, potential: Any, quadrature_degree: int | None = None
) -> ufl.Form:
    """Return ∫ potential u v.

    Args:
        V: The space of u and v.
        potential: A scalar UFL expression, in Ha. A function in a quadrature space brings its
            own rule.
        quadrature_degree: The degree that the rule integrates exactly; by default UFL's estimate.
    """
    integrand = potential * ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V))
    return integrand * ufl.dx(V.mesh, degree=quadrature_degree)


def flux_form(V: dolfinx.fem.FunctionSpace, flux: Any) -> ufl.Form:
    """Return ∫ F·∇(u v): for u and v that vanish on the boundary, the potential −∇·F."""
    return ufl.dot(flux, ufl.grad(ufl.TrialFunction(V) * ufl.TestFunction(V))) * ufl.dx(V.mesh)


def mass_form(V: dolfinx.fem.FunctionSpace) -> ufl.Form:
    """Return ∫ u v."""
    return ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx(V.mesh)


def assemble_matrix(form: ufl.Form) -> PETSc.Mat:
    """Compile and assemble a bilinear form, with no boundary conditions. Collective."""
    collect_garbage(form.ufl_domain())
    matrix = dolfinx.fem.petsc.assemble_matrix(compile_form(form))
    matrix.assemble()
    return matrix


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
