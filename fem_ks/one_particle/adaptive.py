"""The lowest states in a box, on a mesh that is refined until they meet a tolerance."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import factorial

import numpy as np
from mpi4py import MPI

# isort: split
import dolfinx

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.errors import InputError
from fem_ks.core.formula import Formula, parse_formula
from fem_ks.core.parallel import on_root, sum_over_ranks
from fem_ks.fem.space.sampling import evaluate_field
from fem_ks.fem.space.spaces import boundary_dofs, create_space, require_count
from fem_ks.mesh.distribute import distribute_mesh
from fem_ks.mesh.refine import refine_simplices
from fem_ks.one_particle import estimates, meshing
from fem_ks.one_particle.meshing import Potential, Problem, Simplices
from fem_ks.one_particle.potentials import Nucleus, merge_nuclei
from fem_ks.one_particle.solver import Eigenstates, solve_schroedinger
from fem_ks.runtime.abort import guard_solver

logger = logging.getLogger(__name__)

# Defaults by dimension. The degrees were the fastest at these tolerances; a problem at the limit
# of unknowns takes some tens of seconds on one core.
DEGREES = {1: 8, 2: 6, 3: 5}
TOLERANCES = {1: 1e-8, 2: 2e-7, 3: 1e-4}
MOST_DOFS = {1: 100_000, 2: 250_000, 3: 80_000}

_HIGHEST_DEGREES = {1: 20, 2: 12, 3: 8}  # beyond these, forms take minutes to compile
_WIDTHS = (1e-4, 1e9)  # bohr
_GROUND_STATE_PRIORITY = 2.0  # it is the number most often quoted, and the cheapest to improve
_SPARE_STATES = 2
_ROUNDING = 1e-11  # the relative error seen on meshes that are far finer than they need be
_MOST_PASSES = {1: 60, 2: 30, 3: 5}
_PATIENCE = 6  # passes in which the error must halve, or refinement is given up
_MOST_BOXES = 4  # each twice as wide as the last
_SQUEEZE_FOR_WARNING = 2.0  # in tolerances


@dataclass(frozen=True)
class AssessedStates:
    """Eigenstates, with estimates of their errors.

    Attributes:
        states: The solution.
        errors: The estimated error of each eigenvalue from the mesh, in Ha.
        wall_shifts: The estimated rise of each eigenvalue from the boundary, in Ha; 0 where the
            potential is constant, so that the walls are all there is.
        kinetic_energies: The kinetic energy of each state, in Ha.
        tolerance: The error aimed at, as a fraction of each state's kinetic energy.
        width: The edge of the box in bohr; None for the user's own mesh.
    """

    states: Eigenstates
    errors: Array
    wall_shifts: Array
    kinetic_energies: Array
    tolerance: float
    width: float | None

    @property
    def relative_error(self) -> float:
        """The largest estimated error from the mesh, on the scale of the tolerance."""
        return float(np.max(self.errors / self.kinetic_energies))

    @property
    def converged(self) -> bool:
        """Whether every state meets the tolerance."""
        return self.relative_error <= self.tolerance

    @property
    def squeezed(self) -> Indices:
        """The indices of the states that the walls raise by well over the tolerance."""
        limit = min(_SQUEEZE_FOR_WARNING * self.tolerance, 1e-2) * self.kinetic_energies
        return np.flatnonzero(self.wall_shifts > limit)

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt the eigenvalues."""
        warnings = []
        if not self.converged:
            cure = "refine the mesh or raise the degree"
            if self.width is not None:
                cure = "allow more unknowns or change the degree, and check V for singularities"
            warnings.append(
                f"the estimated error is up to {self.errors.max():.1e} Ha, or "
                f"{self.relative_error:.1e} of a state's kinetic energy, which is above the "
                f"tolerance of {self.tolerance:g}; {cure}"
            )
        if len(squeezed := self.squeezed):
            wall = (
                "the mesh's boundary" if self.width is None else f"the box of {self.width:g} bohr"
            )
            warnings.append(
                f"{wall} squeezes {_name_states(squeezed + 1)}, raising the energy by roughly "
                f"{self.wall_shifts[squeezed].max():.1e} Ha; unless the walls are meant, use a "
                "larger box (a state that is not bound is squeezed by any box)"
            )
        return warnings


@guard_solver()
def solve_schroedinger_in_box(
    dim: int,
    potential: str | Potential = "0",
    states: int = 1,
    *,
    nuclei: Sequence[Nucleus] = (),
    width: float | None = None,
    degree: int | None = None,
    tolerance: float | None = None,
    most_dofs: int | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> AssessedStates:
    """Find the lowest states in [−A/2, A/2]^dim, with ψ = 0 on its boundary. Collective.

    The mesh is made for the states, and refined until their estimated errors meet the tolerance.
    Check ``converged`` and ``warnings`` on the result.

    Args:
        dim: 1, 2 or 3.
        potential: V in Ha: a formula in x, y, z and r, or a function that maps points of shape
            (3, n) to n values. The mesh follows the flat steps and kinks of a formula exactly.
        states: How many states to find.
        nuclei: Point charges, whose potential is added to V.
        width: A in bohr. By default it is wide enough for the states, if they are bound.
        degree: The element degree; by default 8, 6 or 5, for 1D, 2D or 3D.
        tolerance: The error allowed in each eigenvalue, as a fraction of the state's kinetic
            energy; by default 1e-8, 2e-7 or 1e-4. The ground state is held to half of it.
        most_dofs: Refinement stops at about this many unknowns.
        comm: The ranks that solve.
    """
    problem = _pose_problem(dim, potential, nuclei, states, degree, tolerance, most_dofs)
    if states * 4**dim > problem.most_dofs:
        raise InputError(
            f"{states} states need more than the limit of {problem.most_dofs} unknowns; ask for "
            "fewer states, or raise the limit"
        )
    if width is not None:
        return _solve_adaptively(comm, problem, width)
    width = on_root(comm, partial(meshing.choose_width, problem))
    # Below the potential far away, a state is bound, and a large enough box will not squeeze it.
    far_away = 1e3 * width * np.hstack([np.eye(3, dim), -np.eye(3, dim)])
    threshold = np.fmin.reduce(problem.evaluate(far_away))
    for _ in range(_MOST_BOXES):
        logger.info("Chose a box of %g bohr", width)
        result = _solve_adaptively(comm, problem, width)
        if not (
            result.converged and np.any(result.states.eigenvalues[result.squeezed] < threshold)
        ):
            break
        width *= 2
    return result


def _solve_adaptively(comm: MPI.Comm, problem: Problem, width: float) -> AssessedStates:
    _check_box(width, problem.nuclei)
    dim, states = problem.dim, problem.states
    simplices = on_root(comm, partial(meshing.create_first_mesh, problem, width))
    history: list[float] = []
    count, ceiling = states + _SPARE_STATES, None
    while True:
        simplices, solution = _solve_for(count, comm, problem, simplices, ceiling)
        energies, kinetic = solution.eigenvalues, estimates.measure_kinetic_energies(solution)
        errors = _gather_cells(solution, _estimate_errors(problem, solution))
        totals = errors.sum(axis=1)
        # A spare state counts if it may yet drop below one of those wanted, once it is resolved.
        is_rival = energies - totals <= energies[states - 1]
        excess = (errors / (problem.tolerance * kinetic[:, None]))[is_rival]
        excess[0] *= _GROUND_STATE_PRIORITY
        history.append(excess.sum(axis=1).max())
        logger.info(
            "Mesh %d: %d cells, %d unknowns, estimated relative error %.1e",
            *(len(history), errors.shape[1], solution.n_dofs, history[-1] * problem.tolerance),
        )
        if (
            history[-1] <= 1
            or solution.n_dofs > 0.6 * problem.most_dofs
            or _is_stalled(history, dim)
        ):
            break
        simplices = on_root(comm, partial(meshing.improve_mesh, problem, width, simplices, excess))
        count = int(np.flatnonzero(is_rival)[-1]) + 1
        ceiling = energies[count - 1] + 0.01 * kinetic[count - 1]  # a better mesh lowers them

    wanted = replace(solution, eigenvalues=energies[:states], functions=solution.functions[:states])
    return _assess(wanted, totals[:states], problem.tolerance, width)


def solve_on_mesh(
    mesh: dolfinx.mesh.Mesh,
    potential: str,
    states: int,
    nuclei: Sequence[Nucleus] = (),
    degree: int | None = None,
    tolerance: float | None = None,
) -> AssessedStates:
    """Solve once on a simplex mesh as it is, and estimate the errors. Collective.

    The default degree is that of `solve_schroedinger_in_box`, lowered if the mesh is large.
    """
    dim = mesh.topology.dim
    cells = mesh.topology.index_map(dim).size_global
    if degree is None:
        affordable = int((MOST_DOFS[dim] * factorial(dim) / cells) ** (1 / dim))
        degree = max(1, min(DEGREES[dim], affordable))
    problem = _pose_problem(dim, potential, nuclei, states, degree, tolerance, None)
    logger.info("Solving on %d cells of degree %d", cells, degree)
    solution = solve_schroedinger(mesh, problem.sample, states, degree=degree, nuclei=nuclei)
    errors = sum_over_ranks(mesh.comm, _estimate_errors(problem, solution).sum(axis=1))
    return _assess(solution, errors, problem.tolerance, None)


def _pose_problem(
    dim: int,
    potential: str | Potential,
    nuclei: Sequence[Nucleus],
    states: int,
    degree: int | None,
    tolerance: float | None,
    most_dofs: int | None,
) -> Problem:
    """Check the input, and fill in the defaults."""
    if dim not in DEGREES:
        raise InputError(f"the dimension must be 1, 2 or 3, not {dim!r}")
    require_count(states, "the number of states")
    if degree is not None and degree not in range(1, _HIGHEST_DEGREES[dim] + 1):
        raise InputError(f"the degree in {dim}D must be 1 to {_HIGHEST_DEGREES[dim]}, not {degree}")
    if tolerance is not None and not 1e-10 <= tolerance <= 0.1:
        raise InputError(f"the tolerance must be between 1e-10 and 0.1, not {tolerance:g}")
    if isinstance(potential, str):
        potential = parse_formula(potential)
        if absent := sorted(potential.variables & set("xyz"[dim:])):
            raise InputError(
                f"the formula uses {absent[0]}, which a {dim}D problem does not have; change the "
                "formula or the dimension"
            )
    elif not callable(potential) or hasattr(potential, "ufl_shape"):
        raise InputError("the potential in a box must be a formula, or a function of points")
    else:
        evaluate_field(potential, np.eye(3, 2) * [0.123, 0.456], "potential", must_be_finite=False)
    require_count(most_dofs := MOST_DOFS[dim] if most_dofs is None else most_dofs, "the dof limit")
    degree, tolerance = degree or DEGREES[dim], tolerance or TOLERANCES[dim]
    return Problem(dim, potential, merge_nuclei(nuclei, dim), states, degree, tolerance, most_dofs)


def _check_box(width: float, nuclei: Sequence[Nucleus]) -> None:
    if not _WIDTHS[0] <= width <= _WIDTHS[1]:
        raise InputError(
            f"the box must be {_WIDTHS[0]:g} to {_WIDTHS[1]:g} bohr wide, not {width:g}"
        )
    for nucleus in nuclei:
        if np.abs(nucleus.position).max() > width / 2:
            raise InputError(
                f"the nucleus at {nucleus.position} is outside the box, which reaches only "
                f"{width / 2:g} bohr from the origin; use a larger box"
            )


def _solve_for(
    count: int, comm: MPI.Comm, problem: Problem, simplices: Simplices, ceiling: float | None
) -> tuple[Simplices, Eigenstates]:
    """Solve for so many states, refining first if the mesh has no room for them."""
    while True:
        V = create_space(distribute_mesh(comm, *simplices), problem.degree)
        owned = V.dofmap.index_map.size_local
        if comm.allreduce(owned - np.sum(boundary_dofs(V) < owned)) >= 2 * count:
            break
        halves = np.full(len(simplices[1]), 2)
        simplices = on_root(comm, partial(refine_simplices, *simplices, halves))
    return simplices, solve_schroedinger(
        V,
        problem.sample,
        count,
        nuclei=problem.nuclei,
        ceiling=ceiling,
        residual=problem.tolerance / 10,
    )


def _estimate_errors(problem: Problem, solution: Eigenstates) -> Array:
    is_constant = isinstance(problem.potential, Formula) and not problem.potential.variables
    potential = None if is_constant else problem.sample
    return estimates.estimate_cell_errors(solution, problem.nuclei, potential)


def _gather_cells(solution: Eigenstates, local: Array) -> Array:
    """Give every rank the columns for all cells, in the order in which the mesh was made."""
    mesh = solution.potential.function_space.mesh
    order = np.concatenate(mesh.comm.allgather(mesh.topology.original_cell_index))
    return np.hstack(mesh.comm.allgather(local))[:, np.argsort(order)]


def _is_stalled(history: Sequence[float], dim: int) -> bool:
    """The estimate may rise for a while, as the mesh discovers a feature; it must then fall."""
    lately, before = history[-_PATIENCE:], history[-2 * _PATIENCE : -_PATIENCE]
    is_stuck = len(before) == _PATIENCE and min(lately) > max(before) / 2
    return is_stuck or len(history) >= _MOST_PASSES[dim]


def _assess(
    solution: Eigenstates, errors: Array, tolerance: float, width: float | None
) -> AssessedStates:
    comm, values = solution.potential.function_space.mesh.comm, solution.potential.x.array
    lowest = comm.allreduce(values.min(initial=np.inf), MPI.MIN)
    is_flat = lowest == comm.allreduce(values.max(initial=-np.inf), MPI.MAX)
    shifts = np.zeros_like(errors) if is_flat else estimates.estimate_wall_shifts(solution)
    kinetic = estimates.measure_kinetic_energies(solution)
    errors = np.maximum(errors, _ROUNDING * kinetic + 4 * np.spacing(np.abs(solution.eigenvalues)))
    return AssessedStates(solution, errors, shifts, kinetic, tolerance, width)


def _name_states(numbers: Indices) -> str:
    """Write ascending numbers as, for instance, ``states 2, 5 to 9``."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    names = [f"{run[0]} to {run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs]
    return f"state{'s' if len(numbers) > 1 else ''} {', '.join(names)}"
