"""Estimate how far eigenvalues are moved by the mesh and by the walls. All calls are collective.

These serve the solver's own meshes and mesh files: simplices, unit mass, ψ = 0 on the boundary.
"""

from collections.abc import Callable, Sequence

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.parallel import shared_errors, sum_over_ranks
from fem_ks.fem.space.compile import compile_form
from fem_ks.fem.space.sampling import evaluate_field, tabulate_cells
from fem_ks.fem.space.spaces import boundary_dofs
from fem_ks.one_particle.potentials import Nucleus, measure_nearest
from fem_ks.one_particle.solver import Eigenstates

# isort: split
import basix
import dolfinx
import ufl

# Eigenvalue error per unit of (h/p)² ‖residual‖²: the limit for large p in 1D. The true errors of
# wells, oscillators and atoms came to 0.3 to 1 times the estimate, in every dimension.
_ERROR_PER_RESIDUAL = 1 / 8
# Polynomials resolve more finely towards a vertex: at distance r from a nucleus, h² becomes c r h.
_CUSP_FACTOR = 2.0


def measure_kinetic_energies(states: Eigenstates) -> Array:
    """Give ⟨ψ|−½∇²|ψ⟩ for each state: its scale of energy, whatever the zero of V."""
    q, product = states.kinetic.createVecs()
    energies = []
    for function in states.functions:
        q.array[:] = function.x.array[states.free_dofs]
        states.kinetic.mult(q, product)
        energies.append(q.dot(product))
    return np.array(energies)


def estimate_cell_errors(
    states: Eigenstates, nuclei: Sequence[Nucleus], potential: Callable[[Array], Array] | None
) -> Array:
    """Give each cell's share of each eigenvalue's error, in Ha, shape (states, local cells).

    Args:
        states: A solution.
        nuclei: Its nuclei.
        potential: Its potential without the nuclei, if the quadrature of that is to be checked.
    """
    V = states.functions[0].function_space
    mesh, dim = V.mesh, V.mesh.topology.dim
    psi, energy = dolfinx.fem.Function(V), dolfinx.fem.Constant(mesh, 0.0)
    residual = (states.potential - energy) * psi - 0.5 * ufl.div(ufl.grad(psi))
    distance = dolfinx.fem.Function(states.potential.function_space)
    points = distance.function_space.tabulate_dof_coordinates().T
    distance.x.array[:] = measure_nearest(nuclei, points)
    size = ufl.sqrt(ufl.inner(ufl.Jacobian(mesh), ufl.Jacobian(mesh)) / dim)
    size_squared = size * ufl.min_value(size, _CUSP_FACTOR * distance)
    squares = _integrate_by_cell(size_squared * residual**2, ufl.dx, states, psi, energy)
    errors = _ERROR_PER_RESIDUAL / V.ufl_element().degree ** 2 * squares
    return errors if potential is None else errors + _estimate_quadrature_errors(states, potential)


def estimate_wall_shifts(states: Eigenstates) -> Array:
    """Estimate by how much the boundary raises each eigenvalue, in Ha.

    Moving the wall out changes E at the rate −½ ∮ (∂ψ/∂n)² (Hadamard's formula), and that rate
    dies away as exp(−2κL), with κ² = 2(V − E). So the whole change is ∮ (∂ψ/∂n)² / 4κ.
    """
    V = states.functions[0].function_space
    mesh = V.mesh
    psi, on_wall = dolfinx.fem.Function(V), dolfinx.fem.Function(V)
    on_wall.x.array[boundary_dofs(V)] = 1  # in 1D, ds also takes in the seams between ranks
    slope = ufl.dot(ufl.grad(psi), ufl.FacetNormal(mesh))
    measure = ufl.ds(degree=2 * V.ufl_element().degree - 2)
    fluxes = _integrate_by_cell(on_wall * slope**2, measure, states, psi)
    samples = states.potential.x.array[states.potential.function_space.dofmap.list]
    excess = np.median(samples, axis=1) - states.eigenvalues[:, None]
    # A state that does not decay at all feels the wall from across the whole domain.
    extent = max(mesh.comm.allgather(np.ptp(mesh.geometry.x, axis=0).max() if len(samples) else 0))
    rates = np.maximum(np.sqrt(2 * np.maximum(excess, 0)), 2 / extent)
    return sum_over_ranks(mesh.comm, np.sum(fluxes / (4 * rates), axis=1))


def _integrate_by_cell(
    integrand: ufl.core.expr.Expr,
    measure: ufl.Measure,
    states: Eigenstates,
    psi: dolfinx.fem.Function,
    energy: dolfinx.fem.Constant | None = None,
) -> Array:
    """Integrate with each state in turn in the place of ``psi``; shape (states, local cells)."""
    by_cell = dolfinx.fem.functionspace(psi.function_space.mesh, ("DG", 0))
    form = compile_form(integrand * ufl.TestFunction(by_cell) * measure)
    integrals = []
    for value, function in zip(states.eigenvalues, states.functions, strict=True):
        psi.x.array[:] = function.x.array
        if energy is not None:
            energy.value = value
        integrals.append(dolfinx.fem.assemble_vector(form).array[by_cell.dofmap.list[:, 0]])
    return np.array(integrals)


def _estimate_quadrature_errors(states: Eigenstates, potential: Callable[[Array], Array]) -> Array:
    """Compare ∫ V ψ² with a finer rule's. This finds curved steps, spikes and singularities."""
    mesh = states.functions[0].function_space.mesh
    dim, degree = mesh.topology.dim, states.potential.ufl_element().degree
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0]][:, : dim + 1, :dim]
    scales = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    differences = np.zeros((len(states.functions), len(corners)))
    rules = {
        -1: basix.make_quadrature(mesh.basix_cell(), degree),
        1: basix.make_quadrature(mesh.basix_cell(), degree + 4, basix.QuadratureType.gauss_jacobi),
    }
    for sign, (nodes, weights) in rules.items():
        points, sample = tabulate_cells(states.functions[0].function_space, nodes)
        with shared_errors(mesh.comm):
            values = evaluate_field(potential, points.T, "potential").reshape(-1, len(nodes))
        for row, function in zip(differences, states.functions, strict=True):
            row += sign * scales * ((values * sample(function) ** 2) @ weights)
    # The cells' errors differ in sign. Allow for their sum, and for the scatter about it.
    net, squares, gross = sum_over_ranks(
        mesh.comm, [part.sum(axis=1) for part in (differences, differences**2, np.abs(differences))]
    )
    share = (np.abs(net) + np.sqrt(squares)) / np.maximum(gross, 1e-300)
    return np.abs(differences) * share[:, None]
