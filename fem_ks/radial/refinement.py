"""The loop over meshes for an all-electron atom, and the verdict on where it ended."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.radial import mesh
from fem_ks.radial.basis import RadialBasis
from fem_ks.radial.equation import Level, RadialEquation
from fem_ks.radial.generalised import Filling, guess_orbitals, solve_generalised
from fem_ks.radial.orbitals import RadialOrbital
from fem_ks.radial.scf import SelfConsistentField, guess_screening, iterate_to_self_consistency
from fem_ks.radial.screening import Interaction, is_local

logger = logging.getLogger(__name__)

_RADIUS = 50.0  # bohr; enough for every neutral ground state, in which n ≤ 7
_ANION_RADIUS = 12.5  # small enough to hold an unbound electron on the atom, so that the loop ends
_LARGEST_RADIUS = 3000.0  # a few times the extent of hydrogen's n = 20
_MOST_MESHES = 12
_LARGEST_DENSE_BASIS = 400  # beyond it, splitting further takes minutes with dense matrices


@dataclass(frozen=True)
class Problem:
    """An atom to solve; ``filling`` maps each level to its electrons. See `solve_atom`."""

    z: int
    filling: dict[Level, float]
    interaction: Interaction
    speed_of_light: float
    accuracy: float
    mixer: str
    max_iterations: int
    radius: float | None
    zora_potential: Callable[[Array], Array] | None = None

    @property
    def occupations(self) -> Array:
        """The electrons in each level."""
        return np.array(list(self.filling.values()), dtype=float)

    @property
    def states(self) -> Filling:
        """The levels and their electrons, as arrays."""
        numbers = [(s.l, s.n - s.l - 1, s.spin == "down") for s in self.filling]
        ls, places, spins = np.array(numbers, dtype=int).T
        return Filling(ls, places, self.occupations, spins)

    @property
    def charge(self) -> float:
        """The net charge, free of the rounding error in the occupations."""
        return round(self.z - float(self.occupations.sum()), 12) + 0.0


@dataclass(frozen=True)
class Solution:
    """The atom on one mesh, with the estimated errors in Ha, by element and by state."""

    equation: RadialEquation
    scf: SelfConsistentField
    element_errors: Array
    wall_errors: Array


def solve_on_growing_meshes(problem: Problem) -> tuple[Solution, list[float]]:
    """Refine and extend the mesh until the estimated errors meet the accuracy.

    Returns:
        The last solution that means something, and the residuals of all steps.
    """
    accuracy, occupied = problem.accuracy, problem.occupations > 0
    # A level that is still above zero in a box that would hold it well in hydrogen is unbound.
    reaches = np.array([3 * (level.n + 3) ** 2 for level in problem.filling])
    basis = mesh.create_basis(problem.z, _choose_radius(problem), problem.speed_of_light, accuracy)
    solution = _solve_on_mesh(problem, basis, None)
    residuals = list(solution.scf.residuals)
    for _ in range(_MOST_MESHES):
        eigenvalues, wall_errors = solution.equation.eigenvalues, solution.wall_errors
        held = np.where(eigenvalues < 0, wall_errors > accuracy / 10, basis.radius < reaches)
        extend = problem.radius is None and bool(held.any()) and basis.radius < _LARGEST_RADIUS
        too_coarse = solution.element_errors > accuracy
        if not solution.scf.converged or not (extend or too_coarse.any()):
            break
        if basis.size > _LARGEST_DENSE_BASIS and not is_local(problem.interaction.functional):
            break
        # An anion's electron above zero sits behind a Coulomb barrier. In a larger box it would
        # hop in and out for ever, so that is tried only if the wall may be what lifts it.
        may_leak = extend and problem.charge < 0 and eigenvalues[occupied].max() >= 0
        if may_leak and (eigenvalues - 2 * wall_errors)[occupied].max() > 0:
            break
        basis = mesh.refine_basis(basis, too_coarse, extend)
        finer = _solve_on_mesh(problem, basis, solution)
        residuals += finer.scf.residuals
        if may_leak and not finer.scf.converged:
            break
        solution = finer
    return solution, residuals


def find_faults(
    problem: Problem, solution: Solution, orbitals: Sequence[RadialOrbital]
) -> tuple[list[str], list[str]]:
    """List what makes the result wrong, and what only touches a part of it."""
    scf, is_free = solution.scf, problem.radius is None
    wall = f"the wall at {solution.equation.basis.radius:g} bohr"
    escaping = [o for o in orbitals if is_free and o.occupation > 0 and not o.bound]
    if not scf.converged:
        cure = "allow more iterations, or try another mixer"
        if escaping:
            cure = f"the {escaping[-1].label} state ended unbound, so try fewer electrons"
        residual, steps = scf.residuals[-1], len(scf.residuals)
        return [f"not converged: the residual is {residual:.1e} Ha after {steps} steps; {cure}"], []
    unbound = {
        o: f"the {o.label} state is unbound: it lies at {o.eigenvalue:+.3g} Ha, held only by {wall}"
        for o in orbitals
        if not o.bound
    }
    if escaping:
        return [
            f"{unbound[o]}; the energies mean nothing, so remove electrons" for o in escaping
        ], []
    failures: list[str] = []
    warnings = list(unbound.values())
    for orbital, error in zip(orbitals, solution.wall_errors, strict=True):
        if is_free and orbital.bound and error > problem.accuracy:
            fault = (
                f"the {orbital.label} state is barely bound: {wall} may raise it by {error:.0e} Ha"
            )
            (failures if orbital.occupation > 0 else warnings).append(fault)
    if (error := solution.element_errors.max()) > problem.accuracy:
        failures.append(f"not converged: the mesh may leave an error of {error:.0e} Ha")
    return failures, warnings


def _choose_radius(problem: Problem) -> float:
    if problem.radius is not None:
        return problem.radius
    if problem.charge < 0:
        return _ANION_RADIUS
    highest = max(level.n for level, electrons in problem.filling.items() if electrons > 0)
    return _RADIUS if highest <= 7 else 4.0 * highest**2


def _solve_on_mesh(problem: Problem, basis: RadialBasis, coarser: Solution | None) -> Solution:
    fixed = problem.zora_potential(basis.r) if problem.zora_potential else None
    equation = RadialEquation(basis, list(problem.filling), problem.speed_of_light, fixed)
    iterate = _mix_potentials if is_local(problem.interaction.functional) else _mix_operators
    scf = iterate(problem, equation, coarser)
    logger.info(
        "%d unknowns out to %g bohr: %d steps, residual %.1e Ha",
        *(basis.size, basis.radius, len(scf.residuals), scf.residuals[-1]),
    )
    errors = mesh.estimate_element_errors(equation, -problem.z / basis.r)
    element_errors = np.maximum(problem.occupations @ errors, errors.max(axis=0))
    element_errors += mesh.estimate_quadrature_errors(basis, scf.screening.xc_per_bohr)
    return Solution(equation, scf, element_errors, mesh.estimate_wall_errors(equation))


def _mix_potentials(
    problem: Problem, equation: RadialEquation, coarser: Solution | None
) -> SelfConsistentField:
    """Make the equation's states self-consistent, for an LDA or a GGA."""
    basis, r, occupations = equation.basis, equation.basis.r, problem.occupations
    spins, filling = problem.states.spins, problem.states.by_spin

    def solve_orbitals(screening: Array) -> tuple[float, Array, Array]:
        equation.solve(screening[spins] - problem.z / r)
        density, slope = filling @ equation.compute_densities()
        return float(occupations @ equation.eigenvalues), density, slope

    electrons = problem.z - problem.charge
    if coarser is None:
        guess = np.tile(guess_screening(r, problem.z, electrons), (len(filling), 1))
    else:
        old = coarser.equation.basis
        inside = old.interpolate(old.r * coarser.scf.potential, r, degree=old.degree)
        guess = np.where(r > old.radius, electrons, inside) / r
    return iterate_to_self_consistency(
        basis,
        problem.interaction,
        solve_orbitals,
        guess,
        tolerance=problem.accuracy / 10,
        mixer=problem.mixer,
        max_iterations=problem.max_iterations,
    )


def _mix_operators(
    problem: Problem, equation: RadialEquation, coarser: Solution | None
) -> SelfConsistentField:
    """Make the equation's states self-consistent, with exact exchange or τ."""
    basis, r, states = equation.basis, equation.basis.r, problem.states

    def assemble(l: int, screening: Array | float = 0.0) -> Array:
        return basis.kinetic(l) + basis.potential_matrix(screening - problem.z / r)

    if coarser is None:
        screening = guess_screening(r, problem.z, problem.z - problem.charge)
        guess = guess_orbitals(basis, states, lambda l: assemble(l, screening))
    else:
        old = coarser.equation
        guess = np.linalg.solve(basis.mass, basis.load(old.basis.evaluate(old.coefficients, r)).T).T
    solution = solve_generalised(
        basis,
        problem.interaction,
        states,
        assemble,
        guess,
        tolerance=problem.accuracy / 10,
        mixer=problem.mixer,
        max_iterations=problem.max_iterations,
    )
    equation.adopt(solution.eigenvalues, solution.coefficients)
    return solution.scf
