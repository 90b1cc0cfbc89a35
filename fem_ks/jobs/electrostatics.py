"""Poisson's equation, −∇²V = 4πρ, on the user's own mesh."""

from collections.abc import Sequence
from dataclasses import dataclass

import dolfinx
import dolfinx.fem.petsc
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fem_ks.core.errors import InputError
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.electrostatics.assembled_poisson import apply_options, require_converged
from fem_ks.electrostatics.poisson import Poisson
from fem_ks.fem import forms
from fem_ks.fem.space.compile import compile_form
from fem_ks.fem.space.lagrange import LagrangeSpace
from fem_ks.fem.space.quadrature import (
    Quadrature,
    UniformQuadrature,
    read_corners,
    require_tetrahedra,
)
from fem_ks.fem.space.rules import create_rule
from fem_ks.fem.space.sampling import Field
from fem_ks.fem.space.spaces import choose_space, list_conditions
from fem_ks.fem.ufl.assembly import assemble_matrix
from fem_ks.runtime.abort import guard_solver

_L_MAX = 6
_STRAY_CHARGE = 1e-3  # the share of the charge that may lie where the multipole series diverges


@dataclass(frozen=True)
class Electrostatics:
    """The solution of Poisson's equation, in Hartree atomic units.

    Attributes:
        potential: V.
        energy: ½ ∫ ρV; the same on every rank.
        matrix: That of ∫ ∇u·∇v on the potential's space, with no boundary conditions.
    """

    potential: dolfinx.fem.Function
    energy: float
    matrix: PETSc.Mat


@guard_solver()
def solve_poisson(
    domain: dolfinx.mesh.Mesh | dolfinx.fem.FunctionSpace,
    density: Field,
    *,
    degree: int | None = None,
    bcs: Sequence[dolfinx.fem.DirichletBC] | None = None,
    quadrature_degree: int | None = None,
) -> Electrostatics:
    """Find the potential of a charge density. Collective on the mesh's communicator.

    Args:
        domain: A mesh, or a scalar continuous Lagrange space.
        density: ρ, as a number, a UFL expression, a ``Function``, or a function that maps points
            of shape (3, n) to n values.
        degree: The element degree, if ``domain`` is a mesh; by default 2.
        bcs: Dirichlet conditions, in any dimension; elsewhere ∂V/∂n = 0. PETSc's options with the
            prefix ``poisson_`` then apply. By default the boundary is open: the mesh, of
            tetrahedra, lies in empty space, and V falls to 0 at infinity.
        quadrature_degree: The degree of the rule for ρ; by default twice the element's, plus 4.
    """
    V = choose_space(domain, degree)
    rule_degree = quadrature_degree or 2 * V.ufl_element().degree + 4
    if bcs is None:
        potential, energy = _solve_open(V, density, rule_degree)
    else:
        potential, energy = _solve_bounded(V, density, rule_degree, list_conditions(V, bcs))
    return Electrostatics(potential, energy, assemble_matrix(4 * np.pi * forms.poisson_form(V)))


def _solve_open(
    V: dolfinx.fem.FunctionSpace, density: Field, rule_degree: int
) -> tuple[dolfinx.fem.Function, float]:
    mesh, comm = V.mesh, V.mesh.comm
    require_tetrahedra(mesh, "an open boundary")
    corners = read_corners(mesh)
    quadrature = Quadrature(mesh, [create_rule(rule_degree)] * len(corners), corners)
    rho = quadrature.sample(density, "density")
    charges = abs(rho) * quadrature.weights + 1e-300
    total = float(sum_over_ranks(comm, charges.sum()))
    centre = sum_over_ranks(comm, quadrature.x @ charges) / total
    space = LagrangeSpace(quadrature, V.ufl_element().degree)
    surface = space.locate_nodes(quadrature)[:, space.boundary]
    radius = comm.allreduce(np.linalg.norm(surface.T - centre, axis=1).min(initial=np.inf), MPI.MIN)
    is_stray = np.linalg.norm(quadrature.x.T - centre, axis=1) > radius
    if (stray := float(sum_over_ranks(comm, charges[is_stray].sum())) / total) > _STRAY_CHARGE:
        raise InputError(
            f"{stray:.1%} of the charge lies farther from its centre than the boundary does, so an "
            "open boundary's multipoles do not hold; enlarge the mesh, or give boundary conditions"
        )
    solved = Poisson(space, quadrature, centre, _L_MAX).solve(rho, reduction=1e-7)
    own, potential = dolfinx.fem.Function(space.V), dolfinx.fem.Function(V, name="potential")
    own.x.array[:] = solved.nodal
    potential.interpolate(own)
    potential.x.scatter_forward()
    return potential, solved.energy


def _solve_bounded(
    V: dolfinx.fem.FunctionSpace,
    density: Field,
    rule_degree: int,
    bcs: list[dolfinx.fem.DirichletBC],
) -> tuple[dolfinx.fem.Function, float]:
    comm = V.mesh.comm
    if not comm.allreduce(sum(len(bc.dof_indices()[0]) for bc in bcs)):
        raise InputError("the boundary conditions fix no dof, so the potential is not determined")
    quadrature = UniformQuadrature(V.mesh, rule_degree)
    rho = quadrature.create_function(quadrature.sample(density, "density"))
    a = compile_form(4 * np.pi * forms.poisson_form(V))
    matrix = dolfinx.fem.petsc.assemble_matrix(a, bcs=bcs)
    matrix.assemble()
    functions = [dolfinx.fem.Function(V) for _ in range(2)]  # the owners of the vectors' arrays
    load, right = (function.x.petsc_vec for function in functions)
    dolfinx.fem.petsc.assemble_vector(load, compile_form(forms.source_form(V, rho)))
    with load.localForm() as source, right.localForm() as target:
        target.array[:] = 4 * np.pi * source.array_r
    dolfinx.fem.petsc.apply_lifting(right, [a], [bcs])
    for vector in (load, right):
        vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    dolfinx.fem.petsc.set_bc(right, bcs)

    solver = PETSc.KSP().create(comm)
    solver.setOperators(matrix)
    solver.setType("cg")
    solver.setTolerances(rtol=1e-10)
    solver.getPC().setType("gamg")
    apply_options(solver, "poisson_")
    potential = dolfinx.fem.Function(V, name="potential")
    solver.solve(right, potential.x.petsc_vec)
    require_converged(solver)
    potential.x.scatter_forward()
    return potential, load.dot(potential.x.petsc_vec) / 2
