"""The one-particle Schrödinger equation, −½ ∇·(∇ψ / m) + V ψ = E ψ, on the user's own mesh."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

# isort: split
import dolfinx
import ufl
from petsc4py import PETSc

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.errors import InputError
from fem_ks.fem import forms
from fem_ks.fem.space.halo import Halo
from fem_ks.fem.space.quadrature import UniformQuadrature
from fem_ks.fem.space.sampling import Field
from fem_ks.fem.space.spaces import choose_space, find_fixed_dofs, require_count
from fem_ks.fem.space.unknowns import Unknowns
from fem_ks.fem.ufl.assembly import (
    AssembledMatrix,
    assemble_load,
    assemble_matrix,
    require_symmetric,
)
from fem_ks.linalg.blocks.pencil import Pencil
from fem_ks.linalg.blocks.products import Columns, LowRank
from fem_ks.linalg.eigen.shift_invert import ShiftInvert
from fem_ks.one_particle.potentials import Nucleus, coulomb_flux, coulomb_potential, merge_nuclei
from fem_ks.one_particle.survey import weyl_energy
from fem_ks.runtime.abort import guard_solver

_WEYL_SAMPLES = 50_000  # plenty for a first guess at the energy


@dataclass(frozen=True)
class Projectors:
    """The low-rank operator Σᵢⱼ |βᵢ⟩ Dᵢⱼ ⟨βⱼ|, as in a separable pseudopotential.

    Attributes:
        functions: The k functions β, each given in any way that a potential can be.
        couplings: The symmetric matrix D, shape (k, k), or its diagonal, shape (k,).
    """

    functions: Sequence[Field]
    couplings: ArrayLike


@dataclass(frozen=True)
class Eigenstates:
    """The lowest solutions of H q = E M q.

    The matrices have no rows or columns for the dofs that a Dirichlet condition fixes. For a
    function ``u`` in the same space, this rank's part of q is ``u.x.array[free_dofs]``.

    Attributes:
        eigenvalues: E in Ha, ascending; the same on every rank.
        functions: The orthonormal states. The largest coefficient of each is positive.
        potential: V, nuclei included, at the quadrature points.
        hamiltonian: H; with projectors it is of PETSc's type ``lrc``.
        kinetic: The kinetic part of H.
        overlap: M.
        free_dofs: The local dof of each of this rank's rows.
    """

    eigenvalues: Array
    functions: tuple[dolfinx.fem.Function, ...]
    potential: dolfinx.fem.Function
    hamiltonian: PETSc.Mat
    kinetic: PETSc.Mat
    overlap: PETSc.Mat
    free_dofs: Indices

    @property
    def n_dofs(self) -> int:
        """The number of unknowns on all ranks together."""
        return self.overlap.getSize()[0]


@guard_solver()
def solve_schroedinger(
    domain: dolfinx.mesh.Mesh | dolfinx.fem.FunctionSpace,
    potential: Field = 0.0,
    states: int = 1,
    *,
    degree: int | None = None,
    nuclei: Sequence[Nucleus] = (),
    mass: Field | None = None,
    bcs: Sequence[dolfinx.fem.DirichletBC] | None = None,
    projectors: Projectors | None = None,
    extra_form: ufl.Form | None = None,
    quadrature_degree: int | None = None,
    ceiling: float | None = None,
    residual: float = 1e-8,
) -> Eigenstates:
    """Find the lowest states, with every degenerate one. Collective on the mesh's communicator.

    PETSc's ``-eps_*`` and ``-st_*`` options apply. Everything is in Hartree atomic units.

    Args:
        domain: A mesh, or a scalar continuous Lagrange space.
        potential: V, as a number, a UFL expression, a ``Function``, or a function that maps points
            of shape (3, n) to n values.
        states: How many states to find.
        degree: The element degree, if ``domain`` is a mesh; by default 2.
        nuclei: Point charges, whose potential is added to V. Best put at vertices of the mesh.
        mass: The effective mass m, given in any way that V can be; by default 1.
        bcs: Homogeneous Dirichlet conditions. Where there is none, ∂ψ/∂n = 0. By default ψ = 0 on
            the whole boundary.
        projectors: A low-rank operator to add.
        extra_form: A symmetric bilinear form on the space to add. One on the boundary, such as a
            Robin condition, needs ``bcs`` too, if only ``[]``.
        quadrature_degree: The degree of the rule for V; by default twice the element's, plus 2.
        ceiling: A guess at an energy just above the highest state. A good one saves time.
        residual: SLEPc's relative tolerance. An eigenvalue's error is about the square of it.

    Raises:
        InputError: An argument is unsuitable, a field is not finite, or there are fewer unknowns
            than states.
        ConvergenceError: The eigensolver did not find all the states.
    """
    V = choose_space(domain, degree)
    halo = Halo(V.mesh.comm, V.dofmap.index_map)
    unknowns = Unknowns(halo, find_fixed_dofs(V, bcs), halo.local)
    require_count(states, "the number of states")
    if states > (n_dofs := V.mesh.comm.allreduce(len(unknowns.rows))):
        raise InputError(
            f"{states} states were asked for, but there are only {n_dofs} unknowns; ask for "
            "fewer, refine the mesh or raise the degree"
        )
    nuclei = merge_nuclei(nuclei, V.mesh.geometry.dim)
    quadrature = UniformQuadrature(
        V.mesh, quadrature_degree or _choose_quadrature(V, potential, mass)
    )
    smooth = quadrature.sample(potential, "potential")
    total = smooth + coulomb_potential(nuclei, quadrature.x)
    masses = None if mass is None else _sample_mass(quadrature, mass)

    if nuclei and bcs is None and V.mesh.geometry.dim == V.mesh.topology.dim:
        # With ψ = 0 on the boundary, integration by parts rids the integrand of the singularity.
        flux = quadrature.create_function(coulomb_flux(nuclei, quadrature.x, V.mesh.geometry.dim))
        form = forms.potential_form(V, quadrature.create_function(smooth), flux)
    else:
        form = forms.potential_form(V, quadrature.create_function(total))
    if extra_form is not None:
        form += _check_extra_form(V, extra_form)
        if bcs is None and _is_on_boundary(extra_form):
            raise InputError(
                "the extra form acts on the boundary, where ψ = 0 by default; give bcs=[] too"
            )
    effective_mass = 1 if masses is None else quadrature.create_function(masses)
    kinetic = _assemble_free(forms.kinetic_form(V, effective_mass), V, unknowns)
    overlap = _assemble_free(forms.mass_form(V), V, unknowns)
    sparse = _assemble_free(form, V, unknowns).add(kinetic)
    update = LowRank(halo.comm, _assemble_projectors(projectors, V, quadrature))
    pencil = Pencil(unknowns, sparse, update, overlap)

    guess, spacing = _guess_ceiling(quadrature, total, masses, states)
    solver = ShiftInvert((guess if ceiling is None else ceiling, spacing))
    pairs = solver.solve(pencil, np.empty((halo.local, 0)), np.full(states, residual**2))
    return Eigenstates(
        eigenvalues=pairs.values,
        functions=tuple(_create_state(V, q, n + 1) for n, q in enumerate(pairs.vectors.T)),
        potential=quadrature.create_function(total),
        hamiltonian=pencil.matrices[0],
        kinetic=kinetic.petsc,
        overlap=overlap.petsc,
        free_dofs=unknowns.free_dofs,
    )


def _choose_quadrature(V: dolfinx.fem.FunctionSpace, *fields: Field | None) -> int:
    """A function that exists only at quadrature points dictates the rule."""
    for field in fields:
        if isinstance(field, ufl.core.expr.Expr):
            for function in ufl.algorithms.extract_coefficients(field):
                if function.ufl_element().is_quadrature:
                    return function.ufl_element().degree
    return 2 * V.ufl_element().degree + 2


def _sample_mass(quadrature: UniformQuadrature, mass: Field) -> Array:
    masses = quadrature.sample(mass, "mass")
    lightest = quadrature.mesh.comm.allreduce(masses.min(initial=1), MPI.MIN)
    if lightest <= 0:
        raise InputError(f"the mass falls to {lightest:g}; it must be positive everywhere")
    return masses


def _check_extra_form(V: dolfinx.fem.FunctionSpace, form: ufl.Form) -> ufl.Form:
    if [argument.ufl_function_space() for argument in form.arguments()] != [V, V]:
        raise InputError("the extra form must be bilinear on the space that is given as the domain")
    require_symmetric(assemble_matrix(form), "extra form")
    return form


def _is_on_boundary(form: ufl.Form) -> bool:
    """Whether it has boundary integrals alone, as a Robin condition has."""
    return all(each.integral_type() == "exterior_facet" for each in form.integrals())


def _assemble_free(
    form: ufl.Form, V: dolfinx.fem.FunctionSpace, unknowns: Unknowns
) -> AssembledMatrix:
    rows = unknowns.free_dofs.astype(PETSc.IntType) + V.dofmap.index_map.local_range[0]
    free = PETSc.IS().createGeneral(rows, comm=V.mesh.comm)
    full = assemble_matrix(form)
    matrix = full.createSubMatrix(free, free)
    full.destroy()
    return AssembledMatrix(unknowns, matrix)


def _assemble_projectors(
    projectors: Projectors | None, V: dolfinx.fem.FunctionSpace, quadrature: UniformQuadrature
) -> list[Columns]:
    if projectors is None or not len(projectors.functions):
        return []
    count, D = len(projectors.functions), np.asarray(projectors.couplings, dtype=float)
    D = np.diag(D) if D.ndim == 1 else D
    if D.shape != (count, count) or not np.isfinite(D).all() or not np.allclose(D, D.T):
        raise InputError(f"{count} projectors need a finite, symmetric {count} × {count} matrix")
    betas = (
        quadrature.create_function(quadrature.sample(f, "projector")) for f in projectors.functions
    )
    loads = np.transpose([assemble_load(forms.source_form(V, beta)) for beta in betas])
    return [Columns(np.arange(len(loads)), loads, D)]


def _guess_ceiling(
    quadrature: UniformQuadrature, potential: Array, masses: Array | None, states: int
) -> tuple[float, float]:
    """Give an energy that is likely above the states, and the distance to twice as many."""
    comm, dim = quadrature.mesh.comm, quadrature.mesh.topology.dim
    weights = quadrature.weights if masses is None else quadrature.weights * masses ** (dim / 2)
    share = min(1.0, _WEYL_SAMPLES / comm.allreduce(len(weights)))
    chosen = np.random.default_rng(0).random(len(weights)) < share
    values, weights = np.hstack(comm.allgather([potential[chosen], weights[chosen] / share]))
    guess, beyond = (weyl_energy(values, weights, dim, n * (1.3 * states + 2)) for n in (1, 2))
    return guess, max(beyond - guess, 1e-10 * abs(guess))


def _create_state(V: dolfinx.fem.FunctionSpace, vector: Array, number: int) -> dolfinx.fem.Function:
    state = dolfinx.fem.Function(V, name=f"state_{number:03d}")
    highest, deepest = (V.mesh.comm.allreduce(x.max(initial=0), MPI.MAX) for x in (vector, -vector))
    state.x.array[:] = vector if highest >= deepest else -vector
    return state
